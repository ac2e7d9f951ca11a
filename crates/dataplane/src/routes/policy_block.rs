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
use netlink_packet_route::rule::RuleAction::{Blackhole, Nop, Unreachable};

use super::RouteSettings;
use super::marks::top_bit;
use super::policy_rule::{PolicyAction, PolicyRule};
use crate::netlink::Netlink;

/// The unused user id of our probes. A route query cannot name a table, only a mark and a user.
pub const PROBING_USER: u32 = u32::MAX - 1;

// Each kind of rule's offset from the block's first priority.
const PROBE: u32 = 0;
const PROBE_MISS: u32 = 1;
const SKIP: u32 = 2;
const STEER: u32 = 3;
const BLACKHOLE: u32 = 4;
const END: u32 = 5;

#[derive(Default)]
pub struct PolicyBlock {
    mask: u32,
    /// The block's first priority.
    first: u32,
    foreign: Vec<PolicyRule>,
    /// The rules in the kernel that have our tag.
    present: HashSet<PolicyRule>,
    /// The rules that were asked for in this refresh.
    wanted: HashSet<PolicyRule>,
    /// The rules that an earlier daemon's filter may still need.
    leftovers: HashSet<PolicyRule>,
    /// Whether any rule has been asked for since the block last moved.
    is_in_use: bool,
}

impl PolicyBlock {
    pub fn read(netlink: &mut Netlink, settings: RouteSettings) -> io::Result<Self> {
        let mut policy = Self {
            mask: settings.mark_mask,
            first: settings.priority,
            ..Self::default()
        };
        policy.reload(netlink)?;
        policy.leftovers = policy.present.clone();
        policy.leftovers.retain(|rule| !is_dispensable(rule));
        Ok(policy)
    }

    /// Rereads the kernel's rules, and moves the block past any that are in its way.
    pub fn reload(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        let (ours, foreign): (Vec<_>, _) =
            (PolicyRule::list(netlink)?.into_iter()).partition(|rule| rule.is_ours);
        (self.present, self.foreign) = (ours.into_iter().collect(), foreign);
        while self.has_conflict() && self.priority(END) < u32::MAX {
            self.first += 1;
            self.is_in_use = false;
            self.wanted.retain(|rule| !is_dispensable(rule));
        }
        Ok(())
    }

    /// Lets [`prune`](Self::prune) remove every rule that is not asked for again.
    pub fn clear_wanted(&mut self) {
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
        let rule = |offset, action| PolicyRule::new(version, self.priority(offset), action);
        let marked = |offset, action| PolicyRule {
            mark,
            mask: self.mask,
            ..rule(offset, action)
        };
        let skip = rule(SKIP, PolicyAction::Goto(self.priority(END)));
        let flag = top_bit(self.mask);
        let all_have_flag =
            (self.leftovers.iter()).all(|old| old.mask == 0 || old.mark & flag != 0);
        let rules = [
            Some(rule(END, PolicyAction::Plain(Nop.into()))),
            // A tunnel's outer packet keeps the inner one's mark, and would loop into the tunnel.
            Some(PolicyRule {
                from_host: true,
                ..skip
            }),
            all_have_flag.then_some(PolicyRule {
                mark: flag,
                mask: flag,
                inverted: true,
                ..skip
            }),
            table.map(|table| marked(STEER, PolicyAction::Lookup(table))),
            Some(marked(BLACKHOLE, PolicyAction::Plain(Blackhole.into()))),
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
        let rule = |offset, action| PolicyRule {
            from_host: true,
            user: Some(PROBING_USER),
            ..PolicyRule::new(version, self.priority(offset), action)
        };
        let probe = PolicyRule {
            mark: table,
            mask: u32::MAX,
            ..rule(PROBE, PolicyAction::Lookup(table))
        };
        let miss = rule(PROBE_MISS, PolicyAction::Plain(Unreachable.into()));
        self.ensure(netlink, vec![probe, miss])
    }

    /// Removes our rules that are neither wanted nor leftovers, and returns how many.
    pub fn prune(&mut self, netlink: &mut Netlink) -> io::Result<usize> {
        self.remove_unwanted(netlink, |_| true)
    }

    /// Returns whether no other rule uses this mark, and no leftover rule would match it.
    pub fn is_mark_free(&self, mark: u32) -> bool {
        let catches = |old: &PolicyRule| old.mask != 0 && mark & old.mask == old.mark;
        !(self.foreign.iter().chain(&self.leftovers)).any(|rule| rule.mark & self.mask == mark)
            && !self.leftovers.iter().any(catches)
    }

    /// Returns the tables that our rules and leftovers lead to.
    pub fn tagged_tables(&self) -> impl Iterator<Item = u32> {
        self.present.iter().filter_map(PolicyRule::table)
    }

    pub fn foreign_tables(&self) -> impl Iterator<Item = u32> {
        self.foreign.iter().filter_map(PolicyRule::table)
    }

    /// Returns other programs' rules that the kernel tries before ours.
    pub fn ahead(&self) -> impl Iterator<Item = &PolicyRule> {
        (self.foreign.iter()).filter(|rule| rule.priority < self.first)
    }

    /// Returns whether our gotos would skip a foreign rule, or an older block's would skip ours.
    fn has_conflict(&self) -> bool {
        let (first, end) = (self.first, self.priority(END));
        let overlaps = |old: &PolicyRule| match old.action {
            PolicyAction::Goto(to) => to != end && to >= first && old.priority <= end,
            _ => false,
        };
        (self.foreign.iter()).any(|rule| (first..=end).contains(&rule.priority))
            || self.present.iter().any(overlaps)
    }

    fn priority(&self, offset: u32) -> u32 {
        self.first.saturating_add(offset)
    }

    fn ensure(&mut self, netlink: &mut Netlink, rules: Vec<PolicyRule>) -> io::Result<()> {
        self.wanted.extend(&rules);
        if !self.is_in_use {
            // Rules from a block with another priority or mask would interfere with this block.
            self.remove_unwanted(netlink, is_dispensable)?;
            self.is_in_use = true;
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
        chosen: impl Fn(&PolicyRule) -> bool,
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
fn is_dispensable(rule: &PolicyRule) -> bool {
    rule.user.is_some() || rule.inverted
}
