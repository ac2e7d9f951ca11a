//! Maintains our block of policy rules among those of other programs. With the default settings:
//!
//! ```text
//! 50: fwmark 666 iif lo uidrange U-U lookup 666   probes: our own lookups within a table,
//! 51: iif lo uidrange U-U unreachable             which go no further
//! 52: iif lo goto 55                              what this host sends is never steered,
//! 52: not fwmark 0x2000/0x2000 goto 55            and unmarked packets skip the rest
//! 53: fwmark 0x30ff/0x30ff lookup 89550000        one for each reachable target
//! 54: fwmark 0x30ff/0x30ff blackhole              one for each mark
//! 55: nop
//! ```

use std::cmp::Reverse;
use std::collections::HashSet;
use std::io;

use floodwall_flowspec::IpVersion;
use netlink_packet_route::rule::RuleAction;

use super::RouteSettings;
use super::marks::flag;
use super::rule::{Action, Rule};
use crate::netlink::Netlink;

/// The unused user id of our probes. A route query cannot name a table, only a mark and a user.
pub const PROBING_USER: u32 = u32::MAX - 1;

const PROBE: u32 = 0;
const PROBE_MISS: u32 = 1;
const SKIP: u32 = 2;
const STEER: u32 = 3;
const BLACKHOLE: u32 = 4;
const END: u32 = 5;

pub struct Policy {
    mask: u32,
    /// The block's first priority.
    first: u32,
    foreign: Vec<Rule>,
    /// The rules in the kernel that have our tag.
    present: HashSet<Rule>,
    /// The rules that were asked for in this refresh.
    wanted: HashSet<Rule>,
    /// The rules that an earlier daemon's filter may still need.
    leftovers: HashSet<Rule>,
    /// Whether any rule has been asked for since the block last moved.
    has_begun: bool,
}

impl Policy {
    pub fn read(netlink: &mut Netlink, settings: RouteSettings) -> io::Result<Self> {
        let mut policy = Self {
            mask: settings.mark_mask,
            first: settings.priority,
            foreign: Vec::new(),
            present: HashSet::new(),
            wanted: HashSet::new(),
            leftovers: HashSet::new(),
            has_begun: false,
        };
        policy.survey(netlink)?;
        policy.leftovers = policy.present.clone();
        policy.leftovers.retain(|rule| !is_dispensable(rule));
        Ok(policy)
    }

    /// Rereads the kernel's rules, and moves the block past any that are in its way.
    pub fn survey(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let (ours, foreign): (Vec<_>, _) =
            (Rule::list(netlink)?.into_iter()).partition(|rule| rule.is_ours);
        (self.present, self.foreign) = (ours.into_iter().collect(), foreign);
        while self.is_crowded() && self.at(END) < u32::MAX {
            self.first += 1;
            self.has_begun = false;
            self.wanted.retain(|rule| !is_dispensable(rule));
        }
        Ok(())
    }

    /// Lets [`prune`](Self::prune) remove every rule that is not asked for again.
    pub fn want_nothing(&mut self) {
        self.wanted.clear();
    }

    pub fn forget_leftovers(&mut self) {
        self.leftovers.clear();
    }

    /// Sends forwarded packets with this mark to `table`, and drops any that it does not route.
    pub fn steer(
        &mut self,
        netlink: &mut Netlink,
        version: IpVersion,
        mark: u32,
        table: Option<u32>,
    ) -> io::Result<()> {
        let rule = |place, action| Rule::new(version, self.at(place), action);
        let marked = |place, action| Rule {
            mark,
            mask: self.mask,
            ..rule(place, action)
        };
        let (skip, flag) = (rule(SKIP, Action::Goto(self.at(END))), flag(self.mask));
        let all_have_flag =
            (self.leftovers.iter()).all(|old| old.mask == 0 || old.mark & flag != 0);
        let rules = [
            Some(rule(END, Action::Plain(RuleAction::Nop.into()))),
            // A tunnel routes its outer packet by the inner one's mark, and would be sent into itself.
            Some(Rule {
                from_host: true,
                ..skip
            }),
            all_have_flag.then_some(Rule {
                mark: flag,
                mask: flag,
                inverted: true,
                ..skip
            }),
            table.map(|table| marked(STEER, Action::Lookup(table))),
            Some(marked(
                BLACKHOLE,
                Action::Plain(RuleAction::Blackhole.into()),
            )),
        ];
        self.ensure(netlink, rules.into_iter().flatten().collect())
    }

    /// Confines the lookups of [`PROBING_USER`] to `table` when their mark is its number.
    pub fn allow_probes(
        &mut self,
        netlink: &mut Netlink,
        version: IpVersion,
        table: u32,
    ) -> io::Result<()> {
        let rule = |place, action| Rule {
            from_host: true,
            user: Some(PROBING_USER),
            ..Rule::new(version, self.at(place), action)
        };
        let probe = Rule {
            mark: table,
            mask: u32::MAX,
            ..rule(PROBE, Action::Lookup(table))
        };
        let miss = rule(PROBE_MISS, Action::Plain(RuleAction::Unreachable.into()));
        self.ensure(netlink, vec![probe, miss])
    }

    /// Removes our rules that are neither wanted nor leftovers, and returns how many.
    pub fn prune(&mut self, netlink: &mut Netlink) -> io::Result<usize> {
        self.remove_unwanted(netlink, |_| true)
    }

    /// Returns whether no other rule uses this mark, and no leftover rule would match it.
    pub fn is_mark_free(&self, mark: u32) -> bool {
        let catches = |old: &Rule| old.mask != 0 && mark & old.mask == old.mark;
        !(self.foreign.iter().chain(&self.leftovers)).any(|rule| rule.mark & self.mask == mark)
            && !self.leftovers.iter().any(catches)
    }

    /// Returns the tables that our rules and leftovers lead to.
    pub fn tagged_tables(&self) -> impl Iterator<Item = u32> {
        self.present.iter().filter_map(Rule::table)
    }

    pub fn foreign_tables(&self) -> impl Iterator<Item = u32> {
        self.foreign.iter().filter_map(Rule::table)
    }

    /// Returns other programs' rules that the kernel tries before ours.
    pub fn ahead(&self) -> impl Iterator<Item = &Rule> {
        (self.foreign.iter()).filter(|rule| rule.priority < self.first)
    }

    /// Returns whether our gotos would skip a foreign rule, or an older block's would skip ours.
    fn is_crowded(&self) -> bool {
        let (first, end) = (self.first, self.at(END));
        let overlaps = |old: &Rule| match old.action {
            Action::Goto(to) => to != end && to >= first && old.priority <= end,
            _ => false,
        };
        (self.foreign.iter()).any(|rule| (first..=end).contains(&rule.priority))
            || self.present.iter().any(overlaps)
    }

    fn at(&self, place: u32) -> u32 {
        self.first.saturating_add(place)
    }

    fn ensure(&mut self, netlink: &mut Netlink, rules: Vec<Rule>) -> io::Result<()> {
        self.wanted.extend(&rules);
        if !self.has_begun {
            // Rules from a block with another priority or mask would interfere with this block.
            self.remove_unwanted(netlink, is_dispensable)?;
            self.has_begun = true;
        }
        for rule in rules {
            if !self.present.contains(&rule) {
                rule.add(netlink)?;
                self.present.insert(rule);
            }
        }
        Ok(())
    }

    fn remove_unwanted(
        &mut self,
        netlink: &mut Netlink,
        chosen: impl Fn(&Rule) -> bool,
    ) -> io::Result<usize> {
        let mut unwanted: Vec<_> = self.present.difference(&self.wanted).copied().collect();
        unwanted.retain(|rule| !self.leftovers.contains(rule) && chosen(rule));
        // When the block moves, an old blackhole must not outlast the old lookup before it.
        unwanted.sort_by_key(|rule| Reverse(rule.priority));
        for rule in &unwanted {
            rule.remove(netlink)?;
            self.present.remove(rule);
        }
        Ok(unwanted.len())
    }
}

/// Returns whether the rule is a probe or the shortcut for unmarked packets: neither steers.
fn is_dispensable(rule: &Rule) -> bool {
    rule.user.is_some() || rule.inverted
}
