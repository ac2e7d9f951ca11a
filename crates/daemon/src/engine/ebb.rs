//! Telling when so much has been freed that it is worth giving back to the system.

/// The loss of fewer rules and routes than this frees too little.
const WORTHWHILE: usize = 10_000;

/// Follows how many rules and routes are held.
#[derive(Default)]
pub struct Ebb {
    /// The most since memory was last given back.
    highest: usize,
    at_last_tick: usize,
}

impl Ebb {
    /// Notes how many there are between ticks.
    pub fn note(&mut self, held: usize) {
        self.highest = self.highest.max(held);
    }

    /// True once, when a quarter or more have gone and no more are going.
    pub fn tick(&mut self, held: usize) -> bool {
        self.note(held);
        let is_falling = held < std::mem::replace(&mut self.at_last_tick, held);
        let is_due = !is_falling && self.highest - held >= WORTHWHILE.max(self.highest / 4);
        if is_due {
            self.highest = held;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_loss_counts_and_only_when_it_is_over() {
        let mut ebb = Ebb::default();
        let thousands = [9, 0, 0, 100, 80, 80, 50, 20, 20, 20];
        let due = thousands.map(|held| ebb.tick(held * 1000));
        assert_eq!(Vec::from_iter((0..10).filter(|&tick| due[tick])), [8]);
        ebb.note(90_000);
        assert!(ebb.tick(20_000));
    }
}
