//! The last hour's traffic, and the rules that are busy now.
//!
//! All times here are spans since the recorder started, by the monotonic clock.

mod history;
mod meters;
mod record;
mod recorder;
#[cfg(test)]
mod tests;
mod token_traffic;

use std::time::Duration;

use floodwall_dataplane::Counter;

pub use record::RuleTraffic;
pub use recorder::Recorder;

/// The time between points.
const STEP: Duration = Duration::from_secs(2);
/// How long points are kept.
const HOUR: Duration = Duration::from_secs(3600);
/// How long a rule counts as busy after its last packet.
const RECENT: Duration = Duration::from_secs(300);

/// Packets and bits per second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rate {
    pub packets: f32,
    /// Counted from the IP header on.
    pub bits: f32,
}

impl Rate {
    fn of(count: Counter, span: Duration) -> Self {
        let seconds = span.as_secs_f32().max(f32::EPSILON);
        Self {
            packets: count.packets as f32 / seconds,
            bits: 8.0 * count.bytes as f32 / seconds,
        }
    }
}

/// Returns how much a counter has risen. A counter that fell was reset to zero in between.
fn increase(before: Counter, now: Counter) -> Counter {
    match now.packets < before.packets || now.bytes < before.bytes {
        true => now,
        false => now - before,
    }
}
