//! Combines the actions of the rules that a packet matches.

use floodwall_flowspec::{Actions, Redirect};

/// A packet's walk through the rules so far.
#[derive(Clone, Copy, Default)]
pub struct WalkState<'a> {
    /// The rank of the rule that ended the walk.
    pub ended_by: Option<usize>,
    pub treatment: Treatment<'a>,
}

/// What happens to a packet. A limit includes its rule's rank, as each rule has its own policer.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Treatment<'a> {
    pub drop: bool,
    sample: bool,
    byte_limit: Option<(usize, f32)>,
    packet_limit: Option<(usize, f32)>,
    mark: Option<u8>,
    redirect: Option<&'a Redirect>,
}

impl<'a> WalkState<'a> {
    /// Adds a rule's actions unless the walk has ended. A drop wins, else the first of each kind.
    pub fn apply(&mut self, rank: usize, new: &'a Actions) {
        if self.ended_by.is_some() {
            return;
        }
        self.ended_by = (new.drop || !new.continues).then_some(rank);
        let (all, limit) = (&mut self.treatment, |rate| (rank, rate));
        let sample = all.sample || new.sample;
        all.byte_limit = all.byte_limit.or(new.byte_rate.map(limit));
        all.packet_limit = all.packet_limit.or(new.packet_rate.map(limit));
        all.mark = all.mark.or(new.mark);
        all.redirect = all.redirect.or(new.redirect.as_ref());
        if new.drop {
            *all = Treatment::default();
        }
        (all.drop, all.sample) = (new.drop, sample);
    }
}

impl Treatment<'_> {
    /// Describes the treatment, for example as "limited and marked".
    pub fn describe(&self) -> String {
        let is_limited = self.byte_limit.or(self.packet_limit).is_some();
        let actions = [
            (self.drop, "dropped"),
            (is_limited, "limited"),
            (self.mark.is_some(), "marked"),
            (self.redirect.is_some(), "redirected"),
            (self.sample, "sampled"),
        ];
        let done = actions.into_iter().filter(|(is_done, _)| *is_done);
        match Vec::from_iter(done.map(|(_, word)| word)).join(" and ") {
            words if words.is_empty() => "passed".into(),
            words => words,
        }
    }
}
