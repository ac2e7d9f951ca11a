//! Measures the detector's speed and memory, and its leak and loss in each scenario.

mod cost;
mod quality;
mod spread;

fn main() {
    // Each measurement of memory runs in a process of its own.
    if let Ok(hosts) = std::env::var(cost::MEMORY_VARIABLE) {
        return cost::print_own_memory(hosts.parse().expect("it is a number of hosts"));
    }
    cost::print_speed();
    cost::print_scaling();
    cost::print_memory();
    println!("<!-- bench: detect-scenarios -->");
    quality::print_tables();
}
