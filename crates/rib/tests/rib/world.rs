//! The test harness: a RIB with a model filter, and model neighbours that decode our UPDATEs.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use floodwall_bgp::{
    AddressFamily, Announcement, Destination, Encoding, Event, FamilySet, Message, Routes,
    SessionError, SessionInfo, Update,
};
use floodwall_flowspec::{Actions, RuleAttributes};
use floodwall_rib::{
    Change, Emit, LocalRule, NeighborCensus, NeighborSettings, NotOriginated, Outlet, Path, Rib,
    Settings, Standing, State, Validation, Withheld,
};
use floodwall_syntax::parse_prefix;

use crate::*;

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
            validation: Validation::Off,
            ..NeighborSettings::new(host(number).into())
        },
        session: SessionInfo {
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
            encoding: Encoding {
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
    pub fn with(mut self, edit: impl FnOnce(&mut NeighborSettings)) -> Self {
        edit(&mut self.settings);
        self
    }

    pub fn agreeing(mut self, edit: impl FnOnce(&mut SessionInfo)) -> Self {
        edit(&mut self.session);
        self
    }
}

/// What one neighbour has received in its current session.
#[derive(Default)]
pub struct Heard {
    pub rules: BTreeMap<Nlri, PathAttributes>,
    pub chunks: Vec<Bytes>,
    pub updates: usize,
    /// How many rules the neighbour had at each End-of-RIB.
    pub ends_of_rib: Vec<usize>,
    pub refreshes: usize,
    pub is_deaf: bool,
}

#[derive(Default)]
struct Network(BTreeMap<IpAddr, Heard>);

impl Outlet for Network {
    fn has_room(&self, neighbor: IpAddr) -> bool {
        !self.0[&neighbor].is_deaf
    }

    fn send(&mut self, neighbor: IpAddr, messages: Bytes) {
        let (heard, mut rest) = (self.0.get_mut(&neighbor).unwrap(), &messages[..]);
        while !rest.is_empty() {
            let (message, after) = Message::decode(rest).unwrap();
            rest = after;
            match message {
                Message::Update(Update {
                    withdrawn,
                    announced,
                    ..
                }) => {
                    heard.updates += 1;
                    withdrawn.iter().for_each(|nlri| {
                        assert!(
                            heard.rules.remove(nlri).is_some(),
                            "{nlri:?} was never sent"
                        )
                    });
                    if let Some(Announcement { attributes, rules }) = announced {
                        heard
                            .rules
                            .extend(rules.into_iter().map(|nlri| (nlri, (*attributes).clone())));
                    }
                }
                Message::EndOfRib(AddressFamily::Flow(Family::Flow4)) => {
                    heard.ends_of_rib.push(heard.rules.len())
                }
                Message::RouteRefresh(Some(AddressFamily::Flow(Family::Flow4))) => {
                    heard.refreshes += 1
                }
                _ => {}
            }
        }
        heard.chunks.push(messages);
    }

    fn withheld(&mut self, _: IpAddr, _: &Nlri, _: &Path, _: Withheld) {}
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
    fn follow(&mut self) -> impl Emit {
        |change: Change<'_>| match change {
            Change::Enforce {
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
            Change::Lift(nlri) => {
                self.changes += 1;
                assert!(
                    self.rules
                        .remove(nlri)
                        .xor(self.observed.remove(nlri))
                        .is_some()
                );
            }
            Change::Unused { standing, .. } => assert!(standing().reason.is_some()),
            Change::Received { path, .. } => assert!(path.neighbor().is_some()),
            Change::Overflow(_) => self.overflows += 1,
            Change::TooManyRoutes { limit, .. } => self.ceased.push(limit),
        }
    }
}

pub struct World {
    pub rib: Rib,
    pub filter: Filter,
    pub settings: Settings,
    pub now: Instant,
    network: Network,
}

impl World {
    /// Returns a harness with the sessions of all `routers` up.
    pub fn new(routers: &[Router]) -> Self {
        let mut world = Self::before_sessions(routers);
        routers.iter().for_each(|router| world.up(router));
        world
    }

    pub fn before_sessions(routers: &[Router]) -> Self {
        let neighbors = routers
            .iter()
            .map(|router| router.settings.clone())
            .collect();
        Self::under(Settings {
            neighbors,
            ..Settings::new(OUR_AS, host(1))
        })
    }

    pub fn under(settings: Settings) -> Self {
        Self {
            rib: Rib::new(settings.clone()),
            filter: Filter::default(),
            settings,
            now: Instant::now(),
            network: Network::default(),
        }
    }

    pub fn reload(&mut self, edit: impl FnOnce(&mut Settings)) {
        edit(&mut self.settings);
        self.rib
            .reconfigure(self.settings.clone(), &mut self.filter.follow());
        self.flush();
    }

    pub fn flush(&mut self) {
        self.rib.settle(&mut self.filter.follow());
        self.rib.export(&mut self.network);
    }

    pub fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.rib.tick(self.now, &mut self.filter.follow());
        self.flush();
    }

    /// Passes an event to the RIB, and leaves revalidation and export to a later flush.
    pub fn take(&mut self, from: u8, event: Event) {
        if matches!(event, Event::Up(_) | Event::Down(_)) {
            self.network.0.insert(host(from).into(), Heard::default());
        }
        self.rib.handle(
            self.now,
            host(from).into(),
            event,
            &mut self.filter.follow(),
        );
    }

    pub fn hear(&mut self, from: u8, event: Event) {
        self.take(from, event);
        self.flush();
    }

    pub fn up(&mut self, router: &Router) {
        self.hear(
            router.session.remote_id.octets()[3],
            Event::Up(router.session),
        );
    }

    /// Breaks the connection, with no NOTIFICATION.
    pub fn down(&mut self, number: u8) {
        self.hear(number, loss());
    }

    pub fn announce(&mut self, from: u8, nlri: &Nlri, path: &PathAttributes) {
        self.hear(from, announcement(vec![nlri.clone()], path));
    }

    pub fn withdraw(&mut self, from: u8, nlri: &Nlri) {
        self.hear(from, withdrawal(vec![nlri.clone()]));
    }

    pub fn route(&mut self, from: u8, prefix: &str, as_path: &[u32]) {
        self.hear(
            from,
            route(destination(prefix), Some(&doing(as_path, "accept"))),
        );
    }

    /// Checks a local rule and then originates it, as the store thread does.
    pub fn add(&mut self, text: &str, forced: bool) -> Result<(), NotOriginated> {
        let rule = parse_rule(text).unwrap();
        NotOriginated::check(&rule, forced || self.settings.allow_broad)?;
        self.hold(&rule.nlri, &rule.attributes, forced, false);
        Ok(())
    }

    pub fn observe(&mut self, text: &str) {
        let rule = parse_rule(text).unwrap();
        self.hold(&rule.nlri, &rule.attributes, false, true);
    }

    pub fn hold(&mut self, nlri: &Nlri, attributes: &RuleAttributes, forced: bool, observed: bool) {
        let rule = LocalRule {
            nlri,
            attributes,
            forced,
            observed,
            hindrance: None,
        };
        self.rib.hold([rule], &mut self.filter.follow());
        self.flush();
    }

    pub fn delete(&mut self, nlri: &Nlri) -> bool {
        let found = self.rib.retract(nlri, &mut self.filter.follow());
        self.flush();
        found
    }

    pub fn heard(&mut self, number: u8) -> &mut Heard {
        self.network.0.entry(host(number).into()).or_default()
    }

    /// Returns the neighbours that have received a rule from us.
    pub fn holders(&self, nlri: &Nlri) -> Vec<u8> {
        let has = |number: &u8| {
            self.network
                .0
                .get(&host(*number).into())
                .is_some_and(|heard| heard.rules.contains_key(nlri))
        };
        (2..20).filter(has).collect()
    }

    pub fn census(&self, number: u8) -> NeighborCensus {
        self.rib.neighbor_census(host(number).into())
    }

    /// Returns every path, in the order of a listing. A local path has our own address.
    pub fn listing(&self) -> Vec<(Nlri, IpAddr, Standing)> {
        let mut entries: Vec<_> = self.rib.entries().collect();
        assert!(self.rib.keys().eq(entries.iter().map(|entry| &entry.nlri)));
        entries.sort_by(|a, b| a.nlri.cmp(&b.nlri));
        let mut rows = Vec::new();
        for entry in &entries {
            for (path, standing) in entry.standings(None) {
                let from = path
                    .neighbor()
                    .map_or(host(1).into(), |neighbor| neighbor.address);
                rows.push((entry.nlri.clone(), from, standing));
            }
        }
        rows
    }

    /// Returns the status of a rule's best path as `state: reason`, or `gone`.
    pub fn fate(&self, nlri: &Nlri) -> String {
        let Some(entry) = self.rib.entry(nlri) else {
            assert!(!self.filter.rules.contains_key(nlri));
            return "gone".into();
        };
        let (_, Standing { state, reason }) = entry.standings(None).pop().unwrap();
        assert_eq!(self.filter.rules.contains_key(nlri), state == State::Active);
        assert_eq!(
            self.filter.observed.contains_key(nlri),
            state == State::Observed
        );
        format!("{state}: {}", reason.unwrap_or_default())
    }

    #[track_caller]
    pub fn expect(&self, nlri: &Nlri, start: &str) {
        let fate = self.fate(nlri);
        assert!(fate.starts_with(start), "{nlri:?} is {fate}");
    }
}

pub fn loss() -> Event {
    Event::Down(SessionError::Transport("reset".into()))
}

pub fn announcement(rules: Vec<Nlri>, path: &PathAttributes) -> Event {
    let announced = Some(Announcement {
        attributes: Arc::new(path.clone()),
        rules,
    });
    Event::Update(Update {
        announced,
        ..Update::default()
    })
}

pub fn withdrawal(withdrawn: Vec<Nlri>) -> Event {
    Event::Update(Update {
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
pub fn route(destination: Destination, path: Option<&PathAttributes>) -> Event {
    Event::Routes(match path {
        Some(path) => Routes {
            announced: vec![destination],
            attributes: Some(Arc::new(path.clone())),
            ..Routes::default()
        },
        None => Routes {
            withdrawn: vec![destination],
            ..Routes::default()
        },
    })
}
