//! A RIB with a model upstream, which replays our UPDATEs in order and fails past its limit.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use floodwall_bgp::{
    AddressFamily, FamilySet, Message, RestartCapability, SessionEvent, SessionInfo,
};
use floodwall_flowspec::Rule;
use floodwall_rib::{
    CustomerSettings, LocalRule, NeighborRuleCounts, Path, Rib, RibChange, RibSettings, RuleClass,
    SendQueues, WithheldReason,
};
use floodwall_syntax::parse_prefix;

use crate::*;

/// The upstream's end of the session.
#[derive(Default)]
pub struct Upstream {
    /// The rules that it holds, stale ones too.
    pub rules: BTreeSet<Nlri>,
    stale: BTreeSet<Nlri>,
    /// The stale rules that End-of-RIB has marked. As in BIRD, they go only a moment later.
    discarded: BTreeSet<Nlri>,
    /// The messages on their way, each with the limit that held when it was sent.
    in_flight: VecDeque<(Message, Option<usize>)>,
    limit: Option<usize>,
    pub is_stalled: bool,
    pub announcements: usize,
    pub withdrawals: usize,
}

impl SendQueues for Upstream {
    fn has_room(&self, _: IpAddr) -> bool {
        !self.is_stalled
    }

    fn send(&mut self, _: IpAddr, messages: Bytes) {
        let mut rest = &messages[..];
        while !rest.is_empty() {
            let (message, after) = Message::decode(rest).unwrap();
            self.in_flight.push_back((message, self.limit));
            rest = after;
        }
    }

    fn report_withheld(&mut self, _: IpAddr, _: &Nlri, _: &Path, _: WithheldReason) {}
}

impl Upstream {
    /// Reads at most `count` messages.
    pub fn read(&mut self, count: usize) {
        for _ in 0..count.min(self.in_flight.len()) {
            match self.in_flight.pop_front().unwrap() {
                (Message::Update(update), limit) => {
                    for nlri in update.announced.into_iter().flat_map(|it| it.rules) {
                        self.stale.remove(&nlri);
                        self.discarded.remove(&nlri);
                        self.announcements += 1;
                        if self.rules.insert(nlri) {
                            assert!(limit.is_none_or(|limit| self.rules.len() <= limit));
                        }
                    }
                    for nlri in update.withdrawn {
                        self.withdrawals += 1;
                        self.stale.remove(&nlri);
                        self.rules.remove(&nlri);
                    }
                }
                (Message::EndOfRib(AddressFamily::Flow(family)), _) => {
                    let of_family = self.stale.extract_if(.., |nlri| nlri.family() == family);
                    self.discarded.extend(of_family);
                }
                _ => {}
            }
        }
    }

    fn sweep(&mut self) {
        for nlri in std::mem::take(&mut self.discarded) {
            self.rules.remove(&nlri);
        }
    }

    /// Loses the connection, and with it the messages on their way (RFC 4724 4.2).
    fn lose_connection(&mut self, keeps_rules: bool) {
        self.in_flight.clear();
        self.discarded.append(&mut self.stale);
        self.sweep();
        self.rules.retain(|_| keeps_rules);
        self.stale = self.rules.clone();
    }
}

pub struct Provider {
    pub rib: Rib,
    pub upstream: Upstream,
    /// The local rules, as a store would have them.
    pub local: BTreeMap<Nlri, (Rule, RuleClass)>,
    settings: RibSettings,
    session: SessionInfo,
    now: Instant,
}

/// Returns the class of customer `number`, which has the `number`th /24 of 10.0.0.0/8.
pub fn customer(number: u32) -> RuleClass {
    RuleClass::Customer(format!("c{number}").into())
}

fn ignore(_: RibChange<'_>) {}

impl Provider {
    /// Returns a provider whose upstream is up, and past any pause for a graceful restart.
    pub fn new(limit: usize, customers: u32, is_graceful: bool) -> Self {
        let mut router = neighbor(2, 7).with(|settings| settings.max_rules_out = Some(limit));
        router.session.restart = is_graceful.then_some(RestartCapability {
            time: 120,
            restarting: false,
            families: FamilySet::ALL,
            forwarding_kept: FamilySet::ALL,
        });
        let mut settings = RibSettings::new(OUR_AS, host(1));
        settings.has_detector = true;
        settings.neighbors = vec![router.settings];
        settings.customers.extend((0..customers).map(|number| {
            let prefix = parse_prefix(&format!("10.{}.{}.0/24", number >> 8, number & 255));
            let prefixes = [prefix.unwrap()].into_iter().collect();
            Arc::new(CustomerSettings::new(&format!("c{number}"), prefixes))
        }));
        settings.customers.sort_by_key(|it| it.name.clone());
        let mut test = Self {
            rib: Rib::new(settings.clone()),
            upstream: Upstream::default(),
            local: BTreeMap::new(),
            settings,
            session: router.session,
            now: Instant::now(),
        };
        test.upstream.limit = Some(limit);
        test.connect();
        test.settle();
        test
    }

    pub fn limit(&self) -> usize {
        self.upstream.limit.unwrap_or(usize::MAX)
    }

    pub fn set_limit(&mut self, limit: Option<usize>) {
        (
            self.settings.neighbors[0].max_rules_out,
            self.upstream.limit,
        ) = (limit, limit);
        self.rib.reconfigure(self.settings.clone(), &mut ignore);
    }

    pub fn add(&mut self, text: &str, class: RuleClass) -> Nlri {
        let rule = parse_rule(text).unwrap();
        self.originate(&rule, &class);
        self.local.insert(rule.nlri.clone(), (rule.clone(), class));
        rule.nlri
    }

    pub fn originate(&mut self, rule: &Rule, class: &RuleClass) {
        self.rib.originate([local(rule, class)], &mut ignore);
    }

    pub fn delete(&mut self, nlri: &Nlri) {
        self.local.remove(nlri);
        self.rib.withdraw_local(nlri, &mut ignore);
    }

    pub fn handle(&mut self, event: SessionEvent) {
        self.rib
            .handle(self.now, host(2).into(), event, &mut ignore);
    }

    fn connect(&mut self) {
        self.handle(SessionEvent::Up(self.session));
        self.handle(SessionEvent::EndOfRib(FLOW4));
    }

    /// Breaks the session, runs `meanwhile`, and brings it up again.
    pub fn flap(&mut self, meanwhile: impl FnOnce(&mut Self)) {
        self.upstream
            .lose_connection(self.session.restart.is_some());
        self.handle(connection_lost());
        meanwhile(self);
        self.connect();
    }

    /// Replaces the RIB by a new one with the same local rules, as a restart of the daemon does.
    pub fn restart(&mut self) {
        self.rib = Rib::new(self.settings.clone());
        (self.rib).defer_end_of_rib(&[host(2).into()], self.now + Duration::from_secs(120));
        let rules = self
            .local
            .values()
            .rev()
            .map(|(rule, class)| local(rule, class));
        self.rib.originate(rules, &mut ignore);
    }

    /// Exports without letting the upstream read.
    pub fn export(&mut self) {
        self.rib.revalidate(&mut ignore);
        while self.rib.export(&mut self.upstream) {}
    }

    pub fn flush(&mut self) {
        self.export();
        self.upstream.read(usize::MAX);
    }

    pub fn wait(&mut self, seconds: u64) {
        self.flush();
        self.upstream.sweep();
        self.now += Duration::from_secs(seconds);
        self.rib.tick(self.now, &mut ignore);
        self.flush();
    }

    /// Lets everything arrive, and every timer that matters run out.
    pub fn settle(&mut self) {
        self.upstream.is_stalled = false;
        for seconds in [1, 120, 1] {
            self.wait(seconds);
        }
        assert_eq!(self.counts().queued, 0);
        assert_eq!(self.counts().sent, self.upstream.rules.len());
    }

    pub fn counts(&self) -> NeighborRuleCounts {
        self.rib.neighbor_counts(host(2).into())
    }
}

pub fn local<'a>(rule: &'a Rule, class: &RuleClass) -> LocalRule<'a> {
    LocalRule {
        nlri: &rule.nlri,
        attributes: &rule.attributes,
        forced: true,
        observed: false,
        refusal_reason: None,
        class: class.clone(),
        to: &[],
    }
}
