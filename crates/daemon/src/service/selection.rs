//! Filters, sorts and pages a listing of rules.

use std::cmp::Reverse;
use std::net::IpAddr;

use floodwall_api_types::RuleQuery;
use floodwall_flowspec::{Family, Nlri, ParseOptions, Prefix};
use floodwall_rib::{PathState, RuleSearch};

use super::{holds, visible_rules};
use crate::config::Config;
use crate::engine::RuleView;
use crate::model::{Actor, HoldFilter, Holds, RequestError, RuleMetadata, Time, time_span};

/// A query's filters and order, parsed.
#[derive(Clone)]
pub struct Selection {
    address: Option<Prefix>,
    /// Whether a rule with no destination passes the filter of the address.
    any_dst: bool,
    pub withheld_from: Option<IpAddr>,
    /// The wanted source of a path. `Some(None)` means local rules.
    from: Option<Option<IpAddr>>,
    holds: HoldFilter,
    /// The neighbours whose paths pass the filter of holds: those of the customer that it names.
    sessions: Vec<IpAddr>,
    states: Option<Vec<PathState>>,
    families: Option<Vec<Family>>,
    expires_by: Option<Time>,
    by_packets: bool,
}

/// A rule's sort key in a listing. It stays valid as a cursor after the rule has gone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListPosition {
    /// Zero for every rule if the listing is in order of precedence.
    packets: Reverse<u64>,
    pub nlri: Nlri,
}

impl Selection {
    /// Parses a query. The error names the value that is invalid.
    pub fn of(query: &RuleQuery, viewer: &Actor, config: &Config) -> Result<Self, String> {
        if query.any_dst && query.address.is_none() {
            return Err("any_dst needs an address".into());
        }
        let states = PathState::ALL.map(|state| (state.to_string(), state));
        let families = Family::ALL.map(|family| (family.to_string(), family));
        let orders = [("precedence".into(), false), ("packets".into(), true)];
        let order = (query.order.as_deref()).map(|word| choose("order", word, &orders));
        let holds = HoldFilter {
            owner: query.owner.clone(),
            customer: query.customer.clone(),
            file: query.file.clone(),
        };
        let may_know = |name: &&str| {
            !viewer.is_scoped() || viewer.customer_name().is_some_and(|own| **own == **name)
        };
        let customer = (holds.customer.as_deref().filter(may_know))
            .filter(|_| holds.owner.is_none() && holds.file.is_none());
        let sessions = (config.neighbors.iter())
            .filter(|neighbor| customer.is_some() && neighbor.customer.as_deref() == customer);
        Ok(Self {
            sessions: sessions.map(|neighbor| neighbor.address).collect(),
            holds,
            address: query.address.as_deref().map(address).transpose()?,
            any_dst: query.any_dst,
            withheld_from: query.withheld_from.map(|it| it.to_canonical()),
            from: query.from.as_deref().map(source).transpose()?,
            states: choose_several("state", &query.state, &states)?,
            families: choose_several("family", &query.family, &families)?,
            expires_by: query.expires_within.as_deref().map(deadline).transpose()?,
            by_packets: order.transpose()?.unwrap_or_default(),
        })
    }

    /// Returns a search that finds every rule that passes the filters and that `viewer` may see.
    pub fn search(&self, viewer: &Actor) -> RuleSearch {
        match self.address.filter(|_| !viewer.is_scoped()) {
            Some(address) if self.any_dst => RuleSearch::naming_or_any_destination(address),
            Some(address) => RuleSearch::naming(address),
            None => visible_rules(viewer),
        }
    }

    /// Returns a rule's position, if any of its paths passes the filters.
    pub fn position(&self, rule: &RuleView, viewer: &Actor) -> Option<ListPosition> {
        let nlri = rule.nlri();
        let is_kept_from = |neighbor| rule.delivery(neighbor).is_some_and(|it| it.is_kept_back());
        let is_selected = (self.families.as_ref())
            .is_none_or(|wanted| wanted.contains(&nlri.family()))
            && (self.address).is_none_or(|it| has_address(nlri, it, self.any_dst))
            && self.withheld_from.is_none_or(is_kept_from);
        let paths = is_selected.then(|| rule.paths(viewer))?;
        let needs_holds =
            viewer.customer.is_some() || self.expires_by.is_some() || !self.holds.is_empty();
        let paths = paths.filter_map(|(from, state)| match from.is_none() && needs_holds {
            true => Some((from, self.local_state(&rule.holds(), state, viewer)?)),
            false => Some((from, state)),
        });
        let is_counted = (paths.filter(|&(from, state)| self.has_path(from, state)))
            .map(|(_, state)| state.is_counted())
            .max()?;
        // Only an active or observed (count-only) path is shown with a count.
        let counter = (self.by_packets && is_counted).then(|| rule.counter());
        Some(ListPosition {
            packets: Reverse(counter.unwrap_or_default().packets),
            nlri: nlri.clone(),
        })
    }

    /// Returns the state that `viewer` sees of the local path, if its holds pass the filters.
    fn local_state(&self, holds: &Holds, state: PathState, viewer: &Actor) -> Option<PathState> {
        Some(holds::state_of(self.shown(holds, viewer)?, holds, state))
    }

    /// Returns the hold that the row of a local path describes: the best that passes the filters.
    pub fn shown<'a>(&self, holds: &'a Holds, viewer: &Actor) -> Option<&'a RuleMetadata> {
        let shown = match self.holds.is_empty() {
            true => holds.shown_to(viewer),
            false => {
                (holds.iter()).find(|hold| hold.is_readable_by(viewer) && self.holds.admits(hold))
            }
        };
        shown
            .map(|hold| &**hold)
            .filter(|hold| self.expires_by.is_none_or(|by| hold.has_expired(by)))
    }

    /// Whether a path from this neighbour, in this state, passes the filters.
    pub fn has_path(&self, from: Option<IpAddr>, state: PathState) -> bool {
        self.from.is_none_or(|wanted| wanted == from)
            && (self.expires_by.is_none() || from.is_none())
            && (self.holds.is_empty() || from.is_none_or(|it| self.sessions.contains(&it)))
            && (self.states.as_ref()).is_none_or(|wanted| wanted.contains(&state))
    }
}

impl ListPosition {
    /// Returns a rule's position in the order of precedence.
    pub fn of(nlri: Nlri) -> Self {
        let packets = Reverse(0);
        Self { packets, nlri }
    }

    /// Encodes the position as the value of the query's `after`.
    pub fn cursor(&self) -> String {
        let (Reverse(packets), nlri) = (self.packets, &self.nlri);
        let (family, octets) = (nlri.family(), hex::encode(nlri.as_bytes()));
        format!("{packets}.{family}.{octets}")
    }

    /// Reads what [`cursor`](Self::cursor) wrote.
    fn from_cursor(cursor: &str) -> Option<Self> {
        let (packets, rest) = cursor.split_once('.')?;
        let (family, octets) = rest.split_once('.')?;
        // The order does not depend on which component types are declared.
        let options = ParseOptions::relaying_unknown();
        let (family, octets) = (Family::from_name(family)?, hex::decode(octets).ok()?);
        Some(Self {
            packets: Reverse(packets.parse().ok()?),
            nlri: Nlri::parse_with(family, &octets, &options).ok()?,
        })
    }
}

/// Whether a rule's destination or source overlaps `address`, or with `any_dst`, it has no destination.
pub fn has_address(nlri: &Nlri, address: Prefix, any_dst: bool) -> bool {
    let overlaps = |prefix: Prefix| prefix.overlaps(&address);
    let applies_to_all = any_dst && nlri.family().version() == address.version();
    nlri.destination().map_or(applies_to_all, overlaps) || nlri.source().is_some_and(overlaps)
}

/// Parses a query's `after` and `limit`.
pub fn page_bounds(
    after: Option<&str>,
    limit: Option<usize>,
) -> Result<(Option<ListPosition>, usize), RequestError> {
    if limit == Some(0) {
        return Err(RequestError::invalid("limit must be 1 or more"));
    }
    let unreadable = || RequestError::invalid("after must be as a `Link` header gave it");
    let after = after.map(|text| ListPosition::from_cursor(text).ok_or_else(unreadable));
    Ok((after.transpose()?, limit.unwrap_or(usize::MAX)))
}

/// Returns the first `limit` positions beyond `after`, in order, and whether there are more.
pub fn cut_page(
    positions: Vec<ListPosition>,
    after: Option<&ListPosition>,
    limit: usize,
) -> (Vec<ListPosition>, bool) {
    // Once one position is known to be past the page, one comparison rules out most others.
    let (mut page, mut past) = (Vec::new(), None);
    let trim = |page: &mut Vec<ListPosition>| {
        let first_past = page.select_nth_unstable(limit).1.clone();
        page.truncate(limit);
        Some(first_past)
    };
    for position in positions {
        if past.as_ref().is_none_or(|past| position < *past) && Some(&position) > after {
            page.push(position);
            if page.len() / 2 > limit {
                past = trim(&mut page);
            }
        }
    }
    if page.len() > limit {
        past = trim(&mut page);
    }
    page.sort_by_cached_key(|position| (position.packets, precedence(&position.nlri)));
    page.dedup();
    (page, past.is_some())
}

/// Returns a key that sorts as `nlri` does, with the prefixes parsed once and not at each comparison.
pub fn precedence(nlri: &Nlri) -> impl Ord + use<> {
    let prefixes = [nlri.destination(), nlri.source()].map(|prefix| (prefix.is_none(), prefix));
    (nlri.family(), prefixes, nlri.clone())
}

pub fn address(text: &str) -> Result<Prefix, String> {
    floodwall_syntax::parse_prefix(text.trim())
        .map_err(|error| format!("address: {}", error.message()))
}

fn deadline(text: &str) -> Result<Time, String> {
    let span = time_span::parse(text).map_err(|cause| format!("expires_within: {cause}"))?;
    Ok(Time::now().after(span))
}

fn source(text: &str) -> Result<Option<IpAddr>, String> {
    match text.trim().parse::<IpAddr>() {
        Ok(address) => Ok(Some(address.to_canonical())),
        Err(_) if text.trim().eq_ignore_ascii_case("local") => Ok(None),
        Err(_) => Err(format!(
            "from is a neighbour's address or `local`, not {text:?}"
        )),
    }
}

fn choose<T: Copy>(key: &str, word: &str, choices: &[(String, T)]) -> Result<T, String> {
    let found = (choices.iter()).find(|(name, _)| name.eq_ignore_ascii_case(word.trim()));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names = Vec::from_iter(choices.iter().map(|(name, _)| name.as_str())).join(", ");
        format!("there is no {key} {word:?}: choose from {names}")
    })
}

fn choose_several<T: Copy>(
    key: &str,
    words: &Option<String>,
    choices: &[(String, T)],
) -> Result<Option<Vec<T>>, String> {
    let choose = |word| choose(key, word, choices);
    let chosen = words.as_deref().map(|words| words.split(',').map(choose));
    chosen.map(Iterator::collect).transpose()
}
