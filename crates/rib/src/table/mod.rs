//! The RIB itself: adds and removes paths, validates them, and keeps each rule's best path.

mod glimpse;
mod local;
mod reload;
mod sessions;
mod view;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use floodwall_bgp::{Announcement, Destination, Update};
use floodwall_flowspec::{Actions, Nlri};
use foldhash::HashMap;

use crate::export::{self, Outlet};
use crate::import::{Importer, Rejection, reject_if};
use crate::path::{Source, Tier, choose};
use crate::peer::Peer;
use crate::rules::{HeldRule, RuleIndex, Rules};
use crate::standing::Explainer;
use crate::validation::{self, Caveat};
use crate::{Path, Settings, Standing, Unicast, guard};
pub use glimpse::Glimpse;
pub use local::{LocalRule, NotOriginated};
pub use view::{Census, Delivery, NeighborCensus};

/// Every rule that is announced to us or by us, with its paths and the best of them.
///
/// After changing it, call [`revalidate`](Self::revalidate) and then [`export`](Self::export).
pub struct Rib {
    settings: Settings,
    peers: Vec<Peer>,
    places: HashMap<IpAddr, usize>,
    rules: Rules,
    unicast: Unicast,
    /// How many rules have a best path of each tier. The table's limit applies to these numbers.
    chosen: [usize; 2],
    /// For each tier, the rules with a path that is refused because of that limit.
    over_limit: [BTreeSet<RuleIndex>; 2],
    /// Rules to check again at the next `revalidate`.
    doubtful: Vec<RuleIndex>,
    /// When our End-of-RIB stops waiting for the awaited peers.
    deferral_ends: Option<Instant>,
    /// Whether local rules from before a restart may be missing.
    has_lost_rules: bool,
}

/// A change that the RIB reports to its owner.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// The filter must add or update the rule: with these actions, or only to count and sample it
    /// if the path [is observed](Path::is_observed).
    Enforce {
        /// The rule.
        nlri: &'a Nlri,
        /// The rule's best path.
        path: &'a Path,
        /// The path's actions.
        actions: &'a Actions,
    },
    /// The filter must remove the rule.
    Lift(&'a Nlri),
    /// A path has become invalid, refused or unenforced. It stays stored, to be listed.
    Unused {
        /// The rule.
        nlri: &'a Nlri,
        /// The path.
        path: &'a Path,
        /// Builds the path's status on demand.
        standing: &'a dyn Fn() -> Standing,
    },
    /// A neighbour's path was added, changed or removed. An unusable one gives only `Unusable`.
    Received {
        /// The rule.
        nlri: &'a Nlri,
        /// The path.
        path: &'a Path,
        /// What happened to the path.
        news: News,
    },
    /// This neighbour is so far past its limit that its new rules are discarded.
    Overflow(IpAddr),
    /// A neighbour exceeded its `max_routes`, so its session must be ended. Its routes and rules
    /// are removed, and what it sends is ignored until its next session.
    TooManyRoutes {
        /// The neighbour's address.
        neighbor: IpAddr,
        /// The neighbour's `max_routes`.
        limit: usize,
    },
}

/// What happened to a neighbour's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// The path is new.
    Added,
    /// The path has other actions or communities than before.
    Replaced,
    /// The path was invalid, refused or unenforced, and no longer is.
    Accepted,
    /// The path was withdrawn, or its session ended.
    Withdrawn,
}

/// A callback that receives the RIB's changes.
///
/// It is taken as `dyn`, so that the RIB is compiled once, at this crate's optimisation level.
pub trait Emit: FnMut(Change<'_>) {}

impl<F: FnMut(Change<'_>)> Emit for F {}

impl Rib {
    /// Creates an empty RIB.
    pub fn new(settings: Settings) -> Self {
        let mut rib = Self {
            unicast: Unicast::new(settings.asn, settings.router_id),
            settings: settings.clone(),
            peers: Vec::new(),
            places: HashMap::default(),
            rules: Rules::default(),
            chosen: [0; 2],
            over_limit: Default::default(),
            doubtful: Vec::new(),
            deferral_ends: None,
            has_lost_rules: false,
        };
        rib.reconfigure(settings, &mut |_: Change<'_>| {});
        rib
    }

    /// Revalidates the rules whose unicast routes changed, and admits rules that now have room.
    pub fn settle(&mut self, emit: &mut dyn Emit) {
        let mut doubtful = self.unicast.take_affected();
        doubtful.append(&mut self.doubtful);
        for rule in doubtful {
            self.reconsider(rule, emit);
        }
        self.fill_places(emit);
    }

    /// Gives each neighbour that has room what it has yet to be told.
    pub fn export(&mut self, outlet: &mut dyn Outlet) {
        let is_partial = self.has_lost_rules || self.peers.iter().any(|peer| peer.awaited);
        let deferring = self.deferral_ends.is_some() && is_partial;
        export::run(
            &self.settings,
            &mut self.peers,
            &mut self.rules,
            deferring,
            outlet,
        );
    }

    fn update(&mut self, peer: usize, update: Update, emit: &mut dyn Emit) {
        for nlri in &update.withdrawn {
            if let Some(rule) = self.rules.find(nlri) {
                self.withdraw(rule, Some(peer), emit);
            }
        }
        if let Some(announcement) = update.announced {
            // Paths that waited for room come before new ones.
            self.fill_places(emit);
            self.announce(peer, announcement, emit);
        }
    }

    fn announce(&mut self, peer: usize, announcement: Announcement, emit: &mut dyn Emit) {
        let Announcement { attributes, rules } = announcement;
        let sender = self.peers[peer].sender(peer);
        let (Some(sender), Some(session)) = (sender, &mut self.peers[peer].session) else {
            return;
        };
        let mut importer = (session.last_importer.take())
            .filter(|last| *last.received() == *attributes)
            .unwrap_or_else(|| Importer::new(&self.settings, Source::Neighbor(sender), attributes));
        let mut discarded = 0;
        for nlri in rules {
            let path = importer.import(&nlri);
            if !self.can_hold(peer, &nlri, &path) {
                // The discarded path still replaces the neighbour's earlier one.
                if let Some(rule) = self.rules.find(&nlri) {
                    self.withdraw(rule, Some(peer), emit);
                }
                discarded += 1;
                continue;
            }
            let rule = self.rules.find_or_add(nlri);
            self.edit(rule, emit, |rib, had_place, emit| {
                rib.put(rule, path, had_place, emit)
            });
        }
        let Peer {
            settings, session, ..
        } = &mut self.peers[peer];
        if let Some(session) = session {
            if discarded > 0 && session.discarded == 0 {
                emit(Change::Overflow(settings.address));
            }
            session.discarded += discarded;
            session.last_importer = Some(importer);
        }
    }

    /// Returns whether the neighbour's memory limits allow this path, replacing any earlier one.
    fn can_hold(&self, place: usize, nlri: &Nlri, path: &Path) -> bool {
        let (peer, octets) = (&self.peers[place], path.octets(nlri));
        if !peer.is_overflowing(self.settings.max_rules) && peer.has_room_for(octets) {
            return true;
        }
        let earlier = self.rules.find(nlri).and_then(|rule| {
            let held = &self.rules[rule];
            Some(&held.paths[held.position(Some(place))?])
        });
        earlier
            .is_some_and(|earlier| peer.has_room_for(octets.saturating_sub(earlier.octets(nlri))))
    }

    /// Removes the path from `peer`, or the local path. Returns whether there was one.
    fn withdraw(&mut self, rule: RuleIndex, peer: Option<usize>, emit: &mut dyn Emit) -> bool {
        let Some(position) = self.rules[rule].position(peer) else {
            return false;
        };
        self.edit(rule, emit, |rib, _, emit| {
            let path = rib.rules[rule].paths.swap_remove(position);
            rib.watch(rule, &path, Unicast::unwatch);
            rib.uncount(rule, &path);
            rib.tell_news(rule, &path, News::Withdrawn, emit);
        });
        true
    }

    /// Evaluates every path of a rule again.
    fn reconsider(&mut self, rule: RuleIndex, emit: &mut dyn Emit) {
        let count = self.rules.get(rule).map_or(0, |held| held.paths.len());
        if count == 0 {
            return;
        }
        self.edit(rule, emit, |rib, had_place, emit| {
            for position in 0..count {
                let old = rib.rules[rule].paths[position].clone();
                rib.uncount(rule, &old);
                let mut path = old.clone();
                rib.judge(rule, &mut path, old.is_eligible(), had_place);
                rib.count(rule, &path, Some(&old), emit);
                rib.rules[rule].paths[position] = path;
            }
        });
    }

    /// Admits paths that were refused because of a limit, while there is room.
    fn fill_places(&mut self, emit: &mut dyn Emit) {
        for peer in 0..self.peers.len() {
            while !self.peers[peer].is_at_limit()
                && let Some(rule) = self.peers[peer].over_limit.pop_first()
            {
                self.reconsider(rule, emit);
            }
        }
        for tier in Tier::ALL {
            while !self.is_full(tier)
                && let Some(rule) = self.over_limit[tier as usize].pop_first()
            {
                self.reconsider(rule, emit);
            }
        }
    }

    fn is_full(&self, tier: Tier) -> bool {
        self.chosen[tier as usize] >= self.settings.max_rules
    }

    /// Applies `change` to a rule's paths, reruns the decision process, and updates the filter and
    /// the Adj-RIBs-Out. `change` is given the tier of the rule's best path, if it had one.
    fn edit(
        &mut self,
        rule: RuleIndex,
        emit: &mut dyn Emit,
        change: impl FnOnce(&mut Self, Option<Tier>, &mut dyn Emit),
    ) {
        let before = self.rules[rule].chosen().cloned();
        let had_place = before.as_ref().map(Path::tier);
        change(self, had_place, emit);
        let held = &mut self.rules[rule];
        // Because of MEDs, even the loss of a backup path can change which path is best.
        if held.paths.len() > 1
            && let Some(best) = choose(&held.paths, |_, _| {})
        {
            held.paths.swap(0, best);
        }
        let after = held.chosen();
        let place = after.map(Path::tier);
        for tier in Tier::ALL {
            let (chosen, over_limit) = (
                &mut self.chosen[tier as usize],
                &mut self.over_limit[tier as usize],
            );
            *chosen =
                *chosen + usize::from(place == Some(tier)) - usize::from(had_place == Some(tier));
            let waits =
                |path: &Path| path.rejection == Some(Rejection::TableLimit) && path.tier() == tier;
            if held.paths.iter().any(waits) {
                over_limit.insert(rule);
                self.doubtful.extend((place >= Some(tier)).then_some(rule));
            } else if !over_limit.is_empty() {
                over_limit.remove(&rule);
            }
        }
        let unchanged = match (&before, after) {
            (Some(before), Some(after)) => before.repeats(after),
            (before, after) => before.is_none() && after.is_none(),
        };
        if !unchanged {
            tell_filter(held, before.as_ref(), emit);
            for session in self
                .peers
                .iter_mut()
                .filter_map(|peer| peer.session.as_mut())
            {
                session.exporter.note(rule, held);
            }
        }
        self.rules.release(rule);
    }

    /// Stores a newly imported path, replacing the earlier one from the same source.
    fn put(&mut self, rule: RuleIndex, path: Path, had_place: Option<Tier>, emit: &mut dyn Emit) {
        let position = self.rules[rule].position(path.peer());
        self.put_at(rule, position, path, had_place, emit);
    }

    fn put_at(
        &mut self,
        rule: RuleIndex,
        position: Option<usize>,
        mut path: Path,
        had_place: Option<Tier>,
        emit: &mut dyn Emit,
    ) {
        let old = position.map(|position| self.rules[rule].paths[position].clone());
        self.watch(rule, &path, Unicast::watch);
        if let Some(old) = &old {
            self.watch(rule, old, Unicast::unwatch);
            self.uncount(rule, old);
        }
        self.judge(
            rule,
            &mut path,
            old.as_ref().is_some_and(Path::is_eligible),
            had_place,
        );
        self.count(rule, &path, old.as_ref(), emit);
        match position {
            Some(position) => self.rules[rule].paths[position] = path,
            None => self.rules[rule].paths.push(path),
        }
    }

    /// Applies validation, the guard and the limits. A limit never evicts what it already counts.
    fn judge(
        &self,
        rule: RuleIndex,
        path: &mut Path,
        path_has_place: bool,
        rule_place: Option<Tier>,
    ) {
        if path.rejection.is_some_and(Rejection::is_settled) {
            return;
        }
        let (HeldRule { nlri, traits, .. }, shared) = (&self.rules[rule], &*path.shared);
        let verdict =
            validation::judge(&self.unicast, self.settings.asn, nlri, shared).and_then(|caveat| {
                let guarded = !self.settings.allow_broad && !shared.is_forced();
                let is_broad = |actions| guard::is_broad(nlri, actions);
                reject_if(
                    guarded && shared.actions.as_ref().is_ok_and(is_broad),
                    Rejection::Broad,
                )?;
                let at_limit = path
                    .peer()
                    .is_some_and(|peer| self.peers[peer].is_at_limit());
                reject_if(at_limit && !path_has_place, Rejection::NeighborLimit)?;
                reject_if(
                    self.is_full(path.tier()) && rule_place < Some(path.tier()),
                    Rejection::TableLimit,
                )?;
                let is_confined = shared.attributes.rule.has_interface_set();
                Ok((traits.opaque.then_some(Caveat::Opaque))
                    .or(is_confined.then_some(Caveat::InterfaceSet))
                    .or(caveat))
            });
        (path.rejection, path.caveat) = (verdict.err(), verdict.unwrap_or_default());
    }

    fn watch(&mut self, rule: RuleIndex, path: &Path, how: fn(&mut Unicast, Destination, u32)) {
        if !path.rejection.is_some_and(Rejection::is_settled) {
            for destination in validation::dependencies(&self.rules[rule].nlri, &path.shared) {
                how(&mut self.unicast, destination, rule);
            }
        }
    }

    /// Adds an evaluated path to its neighbour's counts, and reports how it differs from `old`.
    fn count(&mut self, rule: RuleIndex, path: &Path, old: Option<&Path>, emit: &mut dyn Emit) {
        if let Some(peer) = path.peer().map(|peer| &mut self.peers[peer]) {
            peer.held += 1;
            peer.octets += path.octets(&self.rules[rule].nlri);
            peer.eligible += usize::from(path.is_eligible());
            if path.rejection == Some(Rejection::NeighborLimit) {
                peer.over_limit.insert(rule);
            }
        }
        let fate = |path: &Path| (path.rejection, path.caveat);
        if fate(path) != (None, None) && old.map(fate) != Some(fate(path)) {
            let nlri = &self.rules[rule].nlri;
            let standing = &|| self.explainer().standing(nlri, path);
            emit(Change::Unused {
                nlri,
                path,
                standing,
            });
            return;
        }
        let news = match old {
            None => News::Added,
            Some(old) if fate(old) != fate(path) => News::Accepted,
            Some(old) if old.attributes().rule != path.attributes().rule => News::Replaced,
            Some(_) => return,
        };
        self.tell_news(rule, path, news, emit);
    }

    fn tell_news(&self, rule: RuleIndex, path: &Path, news: News, emit: &mut dyn Emit) {
        if path.peer().is_some() {
            let nlri = &self.rules[rule].nlri;
            emit(Change::Received { nlri, path, news });
        }
    }

    fn uncount(&mut self, rule: RuleIndex, path: &Path) {
        if let Some(peer) = path.peer().map(|peer| &mut self.peers[peer]) {
            peer.held -= 1;
            peer.octets -= path.octets(&self.rules[rule].nlri);
            peer.eligible -= usize::from(path.is_eligible());
            if path.rejection == Some(Rejection::NeighborLimit) {
                peer.over_limit.remove(&rule);
            }
        }
    }

    fn explainer(&self) -> Explainer<'_> {
        Explainer {
            settings: &self.settings,
            unicast: &self.unicast,
        }
    }
}

fn tell_filter(held: &HeldRule, before: Option<&Path>, emit: &mut dyn Emit) {
    let nlri = &held.nlri;
    match held
        .chosen()
        .and_then(|path| Some((path, path.enforceable()?)))
    {
        Some((path, actions)) => emit(Change::Enforce {
            nlri,
            path,
            actions,
        }),
        None if before.is_some_and(|path| path.enforceable().is_some()) => emit(Change::Lift(nlri)),
        None => {}
    }
}
