//! The test harness: a RIB with a model filter, and model neighbours that decode our UPDATEs.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use floodwall_bgp::{
    AddressFamily, Announcement, Destination, FamilySet, Message, SessionError, SessionEvent,
    SessionInfo, UnicastUpdate, Update, UpdateEncoding,
};
use floodwall_flowspec::{Actions, RuleAttributes};
use floodwall_rib::{
    ChangeSink, LocalRule, NeighborRuleCounts, NeighborSettings, OriginateError, Path, PathState,
    PathStatus, Rib, RibChange, RibSettings, SendQueues, ValidationMode, WithheldReason,
};
use floodwall_syntax::parse_prefix;

use crate::*;

pub const FLOW4: AddressFamily = AddressFamily::Flow(Family::Flow4);

/// A neighbour as it is configured, and the session that it brings up.
#[derive(Clone, Debug)]
pub struct Router {
    pub settings: NeighborSettings,
    pub session: SessionInfo,
}

/// Returns a neighbour with every family, whose rules are not validated.
pub fn neighbor(number: u8, asn: u32) -> Router {
    let internal = asn == OUR_AS;
    Router {
        settings: NeighborSettings {
            validation: ValidationMode::Off,
            ..NeighborSettings::new(host(number).into())
        },
        session: SessionInfo {
            local_address: None,
            remote_asn: asn,
            remote_id: host(number),
            internal,
            families: FamilySet::ALL,
            hold_time: 90,
            four_octet_as: true,
            route_refresh: true,
            extended_messages: false,
            components: None,
            restart: None,
            encoding: UpdateEncoding {
                internal,
                four_octet_as: true,
                extended_messages: false,
                redirect_attribute: Some(255),
            },
        },
    }
}

pub fn client(number: u8) -> Router {
    neighbor(number, OUR_AS).with(|settings| settings.reflector_client = true)
}

impl Router {
    pub fn number(&self) -> u8 {
        self.session.remote_id.octets()[3]
    }

    pub fn with(mut self, edit: impl FnOnce(&mut NeighborSettings)) -> Self {
        edit(&mut self.settings);
        self
    }

    pub fn with_session(mut self, edit: impl FnOnce(&mut SessionInfo)) -> Self {
        edit(&mut self.session);
        self
    }
}

/// What one neighbour has received in its current session.
#[derive(Default)]
pub struct Received {
    pub rules: BTreeMap<Nlri, PathAttributes>,
    pub chunks: Vec<Bytes>,
    pub updates: usize,
    /// How many rules the neighbour had at each End-of-RIB.
    pub ends_of_rib: Vec<usize>,
    pub refreshes: usize,
    pub is_stalled: bool,
}

#[derive(Default)]
struct Network(BTreeMap<IpAddr, Received>);

impl SendQueues for Network {
    fn has_room(&self, neighbor: IpAddr) -> bool {
        !self.0[&neighbor].is_stalled
    }

    fn send(&mut self, neighbor: IpAddr, messages: Bytes) {
        let (received, mut rest) = (self.0.get_mut(&neighbor).unwrap(), &messages[..]);
        while !rest.is_empty() {
            let (message, after) = Message::decode(rest).unwrap();
            rest = after;
            match message {
                Message::Update(update) => {
                    received.updates += 1;
                    for nlri in update.withdrawn {
                        let removed = received.rules.remove(&nlri);
                        assert!(removed.is_some(), "{nlri:?} was never sent");
                    }
                    if let Some(Announcement { attributes, rules }) = update.announced {
                        let paths = rules.into_iter().map(|nlri| (nlri, (*attributes).clone()));
                        received.rules.extend(paths);
                    }
                }
                Message::EndOfRib(FLOW4) => received.ends_of_rib.push(received.rules.len()),
                Message::RouteRefresh(Some(FLOW4)) => received.refreshes += 1,
                _ => {}
            }
        }
        received.chunks.push(messages);
    }

    fn report_withheld(&mut self, _: IpAddr, _: &Nlri, _: &Path, _: WithheldReason) {}
}

/// What the RIB has asked of the filter.
#[derive(Default)]
pub struct Filter {
    pub rules: BTreeMap<Nlri, Actions>,
    /// The rules that the filter only counts and samples.
    pub observed: BTreeMap<Nlri, Actions>,
    pub changes: usize,
    pub overflows: usize,
    /// The limit of each session that was ended for having too many routes.
    pub ceased: Vec<usize>,
}

impl Filter {
    pub fn sink(&mut self) -> impl ChangeSink {
        |change: RibChange<'_>| match change {
            RibChange::Enforce {
                nlri,
                path,
                actions,
            } => {
                self.changes += 1;
                let (to, from) = match path.is_observed() {
                    true => (&mut self.observed, &mut self.rules),
                    false => (&mut self.rules, &mut self.observed),
                };
                from.remove(nlri);
                to.insert(nlri.clone(), actions.clone());
            }
            RibChange::Remove(nlri) => {
                self.changes += 1;
                let removed = self.rules.remove(nlri).xor(self.observed.remove(nlri));
                assert!(removed.is_some());
            }
            RibChange::Unusable { status, .. } => assert!(status().reason.is_some()),
            RibChange::Received { path, .. } => assert!(path.neighbor().is_some()),
            RibChange::Overflow(_) => self.overflows += 1,
            RibChange::TooManyRoutes { limit, .. } => self.ceased.push(limit),
        }
    }
}

pub struct Harness {
    pub rib: Rib,
    pub filter: Filter,
    pub settings: RibSettings,
    pub now: Instant,
    network: Network,
}

impl Harness {
    /// Returns a harness with the sessions of all `routers` up.
    pub fn new(routers: &[Router]) -> Self {
        let mut test = Self::before_sessions(routers);
        routers.iter().for_each(|router| test.up(router));
        test
    }

    pub fn before_sessions(routers: &[Router]) -> Self {
        let mut settings = RibSettings::new(OUR_AS, host(1));
        settings.neighbors = routers.iter().map(|each| each.settings.clone()).collect();
        Self::with_settings(settings)
    }

    pub fn with_settings(settings: RibSettings) -> Self {
        Self {
            rib: Rib::new(settings.clone()),
            filter: Filter::default(),
            settings,
            now: Instant::now(),
            network: Network::default(),
        }
    }

    pub fn reload(&mut self, edit: impl FnOnce(&mut RibSettings)) {
        edit(&mut self.settings);
        self.rib
            .reconfigure(self.settings.clone(), &mut self.filter.sink());
        self.flush();
    }

    pub fn flush(&mut self) {
        self.rib.revalidate(&mut self.filter.sink());
        while self.rib.export(&mut self.network) {}
    }

    pub fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.rib.tick(self.now, &mut self.filter.sink());
        self.flush();
    }

    /// Passes an event to the RIB, and leaves revalidation and export to a later flush.
    pub fn enqueue(&mut self, from: u8, event: SessionEvent) {
        if matches!(event, SessionEvent::Up(_) | SessionEvent::Down(_)) {
            *self.received(from) = Received::default();
        }
        self.rib
            .handle(self.now, host(from).into(), event, &mut self.filter.sink());
    }

    pub fn handle(&mut self, from: u8, event: SessionEvent) {
        self.enqueue(from, event);
        self.flush();
    }

    pub fn up(&mut self, router: &Router) {
        self.handle(router.number(), SessionEvent::Up(router.session));
    }

    /// Breaks the connection, with no NOTIFICATION.
    pub fn down(&mut self, number: u8) {
        self.handle(number, connection_lost());
    }

    pub fn announce(&mut self, from: u8, nlri: &Nlri, path: &PathAttributes) {
        self.announce_all(from, vec![nlri.clone()], path);
    }

    pub fn announce_all(&mut self, from: u8, rules: Vec<Nlri>, path: &PathAttributes) {
        self.handle(from, announcement(rules, path));
    }

    pub fn withdraw(&mut self, from: u8, nlri: &Nlri) {
        self.handle(from, withdrawal(vec![nlri.clone()]));
    }

    pub fn route(&mut self, from: u8, prefix: &str, as_path: &[u32]) {
        let path = path_with(as_path, "accept");
        self.handle(from, route(destination(prefix), Some(&path)));
    }

    /// Checks a local rule and then originates it, as the store thread does.
    pub fn add(&mut self, text: &str, forced: bool) -> Result<(), OriginateError> {
        let rule = parse_rule(text).unwrap();
        OriginateError::check(&rule, forced || self.settings.allow_broad)?;
        self.originate(&rule.nlri, &rule.attributes, forced, false);
        Ok(())
    }

    pub fn observe(&mut self, text: &str) {
        let rule = parse_rule(text).unwrap();
        self.originate(&rule.nlri, &rule.attributes, false, true);
    }

    pub fn originate(
        &mut self,
        nlri: &Nlri,
        attributes: &RuleAttributes,
        forced: bool,
        observed: bool,
    ) {
        let rule = LocalRule {
            nlri,
            attributes,
            forced,
            observed,
            refusal_reason: None,
            class: floodwall_rib::RuleClass::Operator,
            to: &[],
        };
        self.rib.originate([rule], &mut self.filter.sink());
        self.flush();
    }

    pub fn delete(&mut self, nlri: &Nlri) -> bool {
        let found = self.rib.withdraw_local(nlri, &mut self.filter.sink());
        self.flush();
        found
    }

    pub fn received(&mut self, number: u8) -> &mut Received {
        self.network.0.entry(host(number).into()).or_default()
    }

    /// Returns the neighbours that have received a rule from us.
    pub fn holders(&self, nlri: &Nlri) -> Vec<u8> {
        let has = |number: &u8| {
            let received = self.network.0.get(&host(*number).into());
            received.is_some_and(|received| received.rules.contains_key(nlri))
        };
        (2..20).filter(has).collect()
    }

    pub fn counts(&self, number: u8) -> NeighborRuleCounts {
        self.rib.neighbor_counts(host(number).into())
    }

    /// Returns every path, in the order of a listing. A local path has our own address.
    pub fn listing(&self) -> Vec<(Nlri, IpAddr, PathStatus)> {
        let mut snapshots: Vec<_> = self.rib.snapshots().collect();
        assert!(
            self.rib
                .keys()
                .eq(snapshots.iter().map(|snapshot| &snapshot.nlri))
        );
        snapshots.sort_by(|a, b| a.nlri.cmp(&b.nlri));
        let mut rows = Vec::new();
        for snapshot in &snapshots {
            for (path, status) in snapshot.statuses(None) {
                let from = path.neighbor().map_or(host(1).into(), |from| from.address);
                rows.push((snapshot.nlri.clone(), from, status));
            }
        }
        rows
    }

    /// Returns the status of a rule's best path as `state: reason`, or `gone`.
    pub fn status(&self, nlri: &Nlri) -> String {
        let Some(snapshot) = self.rib.snapshot(nlri) else {
            assert!(!self.filter.rules.contains_key(nlri));
            return "gone".into();
        };
        let (_, PathStatus { state, reason }) = snapshot.statuses(None).pop().unwrap();
        let (enforced, observed) = (&self.filter.rules, &self.filter.observed);
        assert_eq!(enforced.contains_key(nlri), state == PathState::Active);
        assert_eq!(observed.contains_key(nlri), state == PathState::Observed);
        format!("{state}: {}", reason.unwrap_or_default())
    }

    #[track_caller]
    pub fn expect(&self, nlri: &Nlri, start: &str) {
        let status = self.status(nlri);
        assert!(status.starts_with(start), "{nlri:?} is {status}");
    }
}

pub fn connection_lost() -> SessionEvent {
    SessionEvent::Down(SessionError::Transport("reset".into()))
}

pub fn announcement(rules: Vec<Nlri>, path: &PathAttributes) -> SessionEvent {
    let announced = Some(Announcement {
        attributes: Arc::new(path.clone()),
        rules,
    });
    SessionEvent::Update(Update {
        announced,
        ..Update::default()
    })
}

pub fn withdrawal(withdrawn: Vec<Nlri>) -> SessionEvent {
    SessionEvent::Update(Update {
        withdrawn,
        ..Update::default()
    })
}

pub fn destination(prefix: &str) -> Destination {
    Destination {
        route_distinguisher: None,
        prefix: parse_prefix(prefix).unwrap(),
    }
}

/// Returns the event that announces a unicast route, or with no path withdraws it.
pub fn route(destination: Destination, path: Option<&PathAttributes>) -> SessionEvent {
    let mut routes = UnicastUpdate {
        attributes: path.cloned().map(Arc::new),
        ..UnicastUpdate::default()
    };
    match path {
        Some(_) => routes.announced.push(destination),
        None => routes.withdrawn.push(destination),
    }
    SessionEvent::Routes(routes)
}
