//! Decides when the RIB has shrunk enough to make returning heap memory to the system worthwhile.

/// Removing fewer rules and routes than this frees too little memory.
const MIN_DROP: usize = 10_000;

/// Tracks the size of the RIB, in rules and routes.
#[derive(Default)]
pub struct TrimTrigger {
    /// The largest size since the last trim.
    peak: usize,
    at_last_tick: usize,
}

impl TrimTrigger {
    /// Records the size between ticks, so that a short peak is not missed.
    pub fn record(&mut self, size: usize) {
        self.peak = self.peak.max(size);
    }

    /// Returns true, once, when the RIB has shrunk by a quarter or more and has stopped shrinking.
    pub fn tick(&mut self, size: usize) -> bool {
        self.record(size);
        let is_falling = size < std::mem::replace(&mut self.at_last_tick, size);
        let is_due = !is_falling && self.peak - size >= MIN_DROP.max(self.peak / 4);
        if is_due {
            self.peak = size;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trim_is_due_only_once_a_large_drop_has_ended() {
        let mut trigger = TrimTrigger::default();
        let thousands = [9, 0, 0, 100, 80, 80, 50, 20, 20, 20];
        let due = thousands.map(|size| trigger.tick(size * 1000));
        assert_eq!(Vec::from_iter((0..10).filter(|&tick| due[tick])), [8]);
        trigger.record(90_000);
        assert!(trigger.tick(20_000));
    }
}
