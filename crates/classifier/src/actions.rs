//! Compiles a rule's actions into the action record that the BPF program reads.

use floodwall_flowspec::{Actions, Ranges};
use floodwall_layout::words;

use crate::layout::*;

/// At this cost one packet passes every two weeks, and the clock is far from overflowing.
const MAX_PACKET_COST: f64 = (1_u64 << 54) as f64;
/// The highest cost of a byte is lower, since one packet can have half a million bytes.
const MAX_BYTE_COST: f64 = (1_u64 << 42) as f64;

/// The settings of a rule that depend on this host: its VRFs, interfaces, packet marks and mode.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    /// For a VPN rule, the VRFs that it applies in.
    pub vrfs: Vec<VrfScope>,
    /// For a rule with an interface set, the member numbers of the interfaces that it applies on:
    /// above [`NO_MEMBER`] and below [`MEMBERS`]. Those interfaces must be in the rule's VRFs.
    pub members: Option<Ranges>,
    /// The packet marks that select the routes to its redirect targets. Flows are spread over them.
    pub redirect: Vec<u32>,
    /// The packet marks for its mirror targets.
    pub mirror: Vec<u32>,
    /// Whether the rule only counts, samples and tests its limits, and affects no packet.
    pub observed: bool,
    /// Whether the rule is a customer's, which may use only part of the lookup-cost limit.
    pub is_customers: bool,
    /// Whether the rule is the detector's, which lapses sooner than others once the daemon is gone.
    pub is_detectors: bool,
}

/// An update to a counter's action slot, which links the counter to its rule's action record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ActionSlotUpdate {
    /// The counter whose slot changes.
    pub counter: u32,
    /// The rule's own counter, which has its policers.
    pub rule_counter: u32,
    /// Whether the rule or its rates are new, so that the policers start afresh.
    pub resets_policers: bool,
    /// Whether the rule continues, which selects one of the slot's two links.
    pub continues: bool,
    /// The link to the action record.
    pub action_record: u32,
}

/// Returns a rule's result, for counter 0, and the words of its action record if it needs one.
pub fn compile(actions: &Actions, placement: &Placement) -> (MatchResult, Vec<u32>) {
    let Actions {
        drop,
        byte_rate,
        packet_rate,
        mark,
        sample,
        continues,
        ref redirect,
    } = *actions;
    let observed = placement.observed;
    // No later rule can undo a drop, so a rule that drops needs no action but sampling.
    let (enforces, observes) = (!drop && !observed, !drop && observed);
    let bit = |kind: ActionKind, has: bool| u8::from(has) << kind as u8;
    let limits = bit(ActionKind::ByteLimit, byte_rate.is_some())
        | bit(ActionKind::PacketLimit, packet_rate.is_some());
    let others = bit(ActionKind::Mark, mark.is_some()) | bit(ActionKind::Steer, redirect.is_some());
    let mut kinds = ACTION_SAMPLE * u8::from(sample || observed);
    if enforces {
        kinds |= limits | others;
    } else if observes && limits != 0 {
        kinds |= (ACTION_OBSERVED_LIMIT * limits) | (ACTION_WOULD_CONTINUE * u8::from(continues));
    }
    let bits = RESULT_MATCHED
        | (RESULT_DROPS * u32::from(drop && !observed))
        | (RESULT_CONTINUES * u32::from(continues && !drop || observed));
    if kinds == 0 {
        return (MatchResult(bits), Vec::new());
    }
    // No BGP message has room for more targets than this.
    let [redirects, mirrors] = [&placement.redirect, &placement.mirror]
        .map(|marks| &marks[..marks.len().min(u16::MAX.into())]);
    let record = ActionRecord {
        word_count: words::<ActionRecord>() + (redirects.len() + mirrors.len()) as u32,
        kinds,
        dscp: mark.unwrap_or(0) & 0x3f,
        redirect_count: redirects.len() as u16,
        costs: [
            policer_cost(byte_rate, MAX_BYTE_COST),
            policer_cost(packet_rate, MAX_PACKET_COST),
        ],
    };
    let words = [bytemuck::cast_slice(&[record]), redirects, mirrors].concat();
    (MatchResult(bits | RESULT_HAS_ACTIONS), words)
}

/// Returns a record's policer costs, and whether they only count (observe). If either changes,
/// the policers are reset.
pub fn policer_config(record: &[u32]) -> Option<([PolicerCost; LIMIT_KINDS], bool)> {
    let words = record.get(..words::<ActionRecord>() as usize)?;
    let ActionRecord { costs, kinds, .. } = bytemuck::cast_slice(words)[0];
    let observed_limits = ACTION_OBSERVED_LIMIT * ((1 << LIMIT_KINDS) - 1);
    Some((costs, kinds & observed_limits != 0))
}

/// Returns the time that one byte or packet takes at `rate`.
fn policer_cost(rate: Option<f32>, max: f64) -> PolicerCost {
    let second = 1e9 * f64::from(TIME_PER_NS);
    let time = rate.map_or(0.0, |rate| (second / f64::from(rate)).min(max));
    PolicerCost {
        whole_low: time as u64 as u32,
        whole_high: (time as u64 >> 32) as u32,
        fraction: (time.fract() * (1_u64 << 32) as f64) as u32,
    }
}
