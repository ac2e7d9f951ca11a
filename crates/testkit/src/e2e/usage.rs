//! Reads what a running process has used.

use std::fs;
use std::time::Duration;

/// The unit of the times in `/proc/PID/stat`.
const TICK: Duration = Duration::from_millis(10);

/// Returns the time that all threads of a process have run, in user space and in the kernel.
pub fn cpu_time(id: u32) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap();
    let times = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11);
    TICK * times.take(2).flat_map(str::parse::<u32>).sum::<u32>()
}

/// Returns the peak resident memory of a process, in MB of 2^20 octets.
pub fn peak_memory(id: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
    let mut words = status.split_once("VmHWM:").unwrap().1.split_whitespace();
    words.next().unwrap().parse::<f64>().unwrap() / 1024.0
}
