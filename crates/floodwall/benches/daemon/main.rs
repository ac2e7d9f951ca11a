//! Benchmarks the whole daemon beside other programs. Needs root, and what `scripts/bench`
//! installs.
//!
//! `cargo bench --bench daemon`, and after `--` the name of one part, or `--plot=FILE`.

mod memory;
mod nftables;
mod packets;
mod peer;
mod plot;
mod programs;
mod rules;
mod scale;
mod speaker;
mod veth;

use floodwall_testkit::e2e::in_new_thread;
use floodwall_testkit::host::isolate;

const PARTS: [(&str, fn()); 3] = [
    ("packets", packets::compare),
    ("speaker", speaker::compare),
    ("scale", scale::measure),
];

fn main() {
    let wanted = std::env::args().skip(1).find(|word| !word.starts_with('-'));
    for (name, run) in PARTS {
        if wanted.as_ref().is_none_or(|wanted| wanted == name) {
            println!("<!-- bench: {name} -->");
            run();
        }
    }
}

/// Runs `work` in new namespaces, so that it finds nothing that earlier work left in the kernel.
fn on_new_host<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    in_new_thread(|| {
        assert!(isolate(), "this needs root");
        work()
    })
}
