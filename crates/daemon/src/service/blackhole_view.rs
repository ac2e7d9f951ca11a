//! Describes a blackhole as one actor may see it.

use std::net::IpAddr;

use floodwall_api_types::{Blackhole, BlackholeHolder, BlackholeRoute, BlackholeState};
use floodwall_rib::{BlackholeDelivery, BlackholeHold, BlackholeParty};

use crate::engine::BlackholeInfo;
use crate::model::{Actor, StoredBlackhole};

/// Whether the actor may know of a hold within its prefixes. A customer sees only its own. Another
/// token with prefixes sees what is in effect there, as it sees the rules.
pub fn may_see(actor: &Actor, hold: &BlackholeHold) -> bool {
    match actor.blackhole_party() {
        BlackholeParty::Operator | BlackholeParty::Detector => true,
        party @ BlackholeParty::Customer(_) => hold.holder.party == party,
        party @ BlackholeParty::Token(_) => hold.holder.party == party || hold.is_accepted(),
    }
}

/// Returns what the actor may see of a blackhole, if anything. Neighbours' routes that are refused
/// are left out unless `all` is set.
pub fn describe(mut info: BlackholeInfo, actor: &Actor, all: bool) -> Option<Blackhole> {
    let is_listed = |hold: &BlackholeHold, is_stored| all || is_stored || hold.is_accepted();
    (info.holds).retain(|(hold, stored)| may_see(actor, hold) && is_listed(hold, stored.is_some()));
    info.holds.sort_by_key(|(hold, _)| !hold.is_accepted());
    let is_in_effect = info.is_in_effect();
    let mut holders = info.holds.into_iter().map(|it| holder(it, actor));
    let holder = holders.next()?;
    let (state, reason) = match info.unenforced {
        _ if !is_in_effect => (BlackholeState::Refused, holder.refused.clone()),
        Some(why) => (
            BlackholeState::Unenforced,
            (!actor.is_scoped()).then(|| why.to_string()),
        ),
        None if info.only_observed => {
            let reason = "every interface has mode = \"observe\"";
            (BlackholeState::Observed, Some(reason.into()))
        }
        None => (BlackholeState::Active, None),
    };
    let counter = if is_in_effect {
        info.counter
    } else {
        Default::default()
    };
    let deliveries = info.deliveries.into_iter().filter(|_| !actor.is_scoped());
    Some(Blackhole {
        prefix: info.prefix.to_string(),
        state,
        reason,
        packets: counter.packets,
        bytes: counter.bytes,
        holder,
        other_holders: holders.collect(),
        neighbors: deliveries.map(route).collect(),
    })
}

fn holder(
    (hold, stored): (BlackholeHold, Option<StoredBlackhole>),
    actor: &Actor,
) -> BlackholeHolder {
    let mut holder = BlackholeHolder {
        from: "other".into(),
        held_by: "other".into(),
        ..BlackholeHolder::default()
    };
    if actor.is_scoped() && hold.holder.party != actor.blackhole_party() {
        return holder;
    }
    holder.from = hold.holder.source.to_string();
    holder.held_by = hold.holder.party.to_string();
    holder.customer = hold.holder.party.customer().map(ToString::to_string);
    holder.refused = hold.refusal.map(|why| why.to_string());
    if let Some(stored) = stored {
        holder.expires = stored.expires.map(|time| time.to_string());
        (holder.owner, holder.comment) = (Some(stored.owner), stored.comment);
        (holder.forced, holder.attack) = (stored.forced, stored.attack);
    }
    holder
}

fn route((neighbor, delivery): (IpAddr, BlackholeDelivery)) -> BlackholeRoute {
    let (next_hop, reason) = match delivery {
        BlackholeDelivery::Sent(next_hop) => (Some(next_hop), None),
        BlackholeDelivery::Queued => (
            None,
            Some("it is queued until the neighbour has read what it was sent".into()),
        ),
        BlackholeDelivery::Withheld(why) => (None, Some(why.to_string())),
    };
    BlackholeRoute {
        neighbor,
        sent: next_hop.is_some(),
        next_hop,
        reason,
    }
}

/// Returns the ways in which a new blackhole may not do what its author expects.
pub fn add_warnings(blackhole: &Blackhole, actor: &Actor) -> Vec<String> {
    let mut warnings = Vec::new();
    if blackhole.state != BlackholeState::Active {
        let reason = blackhole.reason.as_ref().map(|why| format!(": {why}"));
        warnings.push(format!(
            "the blackhole drops nothing here{}",
            reason.unwrap_or_default()
        ));
    }
    if blackhole.neighbors.is_empty() && !actor.is_scoped() {
        warnings.push("the blackhole is not announced: no [[neighbor]] has `blackhole`".into());
    }
    for BlackholeRoute {
        neighbor,
        next_hop,
        reason,
        ..
    } in &blackhole.neighbors
    {
        warnings.extend(
            reason
                .as_ref()
                .map(|why| format!("the blackhole is not sent to {neighbor}: {why}")),
        );
        if let Some(mapped) = next_hop.filter(|it| it.to_canonical() != *it) {
            warnings.push(format!(
                "the next hop for {neighbor} is {mapped}, and some routers ignore a route with an \
                 IPv4-mapped one: `next-hop6` sets another"
            ));
        }
    }
    warnings
}

/// Warns if a renewal takes away the end of the `old` hold, or gives it one.
pub fn expiry_warning(old: &StoredBlackhole, new: &Blackhole) -> Option<String> {
    match (old.expires, &new.holder.expires) {
        (Some(time), None) => Some(format!(
            "the blackhole was to end at {time}, and now lasts until it is deleted: --for gives it an end again"
        )),
        (None, Some(time)) => Some(format!("the blackhole had no end, and now ends at {time}")),
        _ => None,
    }
}

/// Says who keeps a deleted prefix blackholed, given the blackholes that still cover it.
pub fn delete_warnings(covering: Vec<BlackholeInfo>, actor: &Actor) -> Vec<String> {
    let visible = covering.iter().filter(|it| actor.covers(Some(it.prefix)));
    let holds = visible.flat_map(|it| it.holds.iter().map(|(hold, _)| (it.prefix, hold)));
    let left = holds.filter(|(_, hold)| hold.is_accepted() && may_see(actor, hold));
    let warning = |(prefix, hold): (_, &BlackholeHold)| {
        let (party, source) = (&hold.holder.party, &hold.holder.source);
        match actor.is_scoped() && *party != actor.blackhole_party() {
            true => format!("{prefix} stays blackholed, as someone else holds it"),
            false => format!("{prefix} stays blackholed, as {party} holds it (from {source})"),
        }
    };
    left.map(warning).collect()
}
