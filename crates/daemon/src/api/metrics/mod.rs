//! The daemon's metrics in Prometheus's text format. `docs/reference/monitoring.md` describes each.

mod fleet;
mod flows;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use floodwall_api_types::{
    AttackRuleState, Blackhole, BlackholeState, SflowCollector, SflowExport,
};
use floodwall_dataplane::Counter as Traffic;
use floodwall_rib::{NeighborRuleCounts, PathState};
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::attacks::{AttackCounts, DetectorStatus};
use crate::config;
use crate::engine::FilterSummary;
use crate::notify::NotifyCounts;
use crate::service::{Metrics, Quota, QuotaUse, describe_end};
use crate::speaker::NeighborStatus;

/// The media type of the text.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// How many blackholes get series of their own.
const BLACKHOLES: usize = 100;

type Labels = Vec<(&'static str, String)>;

/// Returns the text for one scrape.
pub fn encode(mut metrics: Metrics) -> Result<String, fmt::Error> {
    let mut scrape = Scrape(Registry::with_prefix("floodwall"));
    let version = label("version", env!("CARGO_PKG_VERSION"));
    scrape.gauge("build_info", "The version that is running", [(version, 1)]);
    if let Some(daemon) = metrics.daemon {
        let mut single = |name, help, value| scrape.gauge(name, help, [(vec![], value)]);
        let (started, max_rules) = (daemon.started.as_secs(), daemon.max_rules as u64);
        single("start_time_seconds", "When the daemon started", started);
        let help = "The most rules that the table takes";
        single("rules_limit", help, max_rules);
        let help = "Whether the store needs no attention";
        single("store_healthy", help, daemon.is_store_healthy.into());
        let help = "Lines of the log that could not be written to standard error";
        let dropped = [(vec![], daemon.dropped_log_lines)];
        scrape.counter("dropped_log_lines", help, dropped);
        scrape.sessions(&daemon.neighbors);
        scrape.neighbor_keys(&daemon.neighbor_keys);
        scrape.flows(&daemon.flows);
        scrape.members(&daemon.members);
        scrape.quotas(&daemon.quotas);
        scrape.notifications(&daemon.notifications);
        let help = "BGP connections from addresses that are no neighbour's";
        let unknown = [(vec![], daemon.unknown_connections)];
        scrape.counter("unknown_connections", help, unknown);
        if let Some(filter) = daemon.filter {
            scrape.filter(filter);
        }
        if let Some(export) = &daemon.sflow_export {
            scrape.sflow_export(export);
        }
        if let Some((status, totals)) = daemon.detector {
            for group in &status.groups {
                metrics.attacks.under_way.entry(group.clone()).or_default();
            }
            scrape.detector(&status, &totals);
        }
    }
    let counts =
        PathState::ALL.map(|state| (label("state", state), *metrics.counts.of(state) as u64));
    let help = "Rules in each state, counted once for each source";
    scrape.gauge("rules", help, counts);
    let busiest = (metrics.busiest.into_iter()).map(|rule| {
        let labels = vec![("id", rule.id), ("match", rule.match_text)];
        (labels, rule.counter)
    });
    scrape.traffic("rule", "that the busiest rules matched", busiest.collect());
    scrape.blackholes(metrics.blackholes);
    scrape.attacks(&metrics.attacks);
    let mut text = String::new();
    prometheus_text::encode(&mut text, &scrape.0).map(|()| text)
}

/// The metrics that have been registered for one scrape.
struct Scrape(Registry);

impl Scrape {
    /// Adds each neighbour's metrics.
    fn sessions(&mut self, neighbors: &[(NeighborStatus, NeighborRuleCounts)]) {
        let per_neighbor = |value: fn(&NeighborStatus, &NeighborRuleCounts) -> u64| {
            (neighbors.iter()).map(move |(status, counts)| {
                (label("neighbor", status.address), value(status, counts))
            })
        };
        self.gauge(
            "neighbor_up",
            "Whether the session is established",
            per_neighbor(|status, _| status.session.is_some().into()),
        );
        self.gauge(
            "neighbor_disabled",
            "Whether an operator has disabled the neighbour",
            per_neighbor(|status, _| status.disabled.is_some().into()),
        );
        let ends = neighbors.iter().map(|(status, _)| {
            let end = status.last_down.as_ref().map(describe_end);
            let (cause, notification) = end
                .map(|it| (it.cause, it.notification))
                .unwrap_or_default();
            let labels = vec![
                ("neighbor", status.address.to_string()),
                ("cause", cause),
                ("notification", notification.unwrap_or_default()),
            ];
            let time = status.last_down.as_ref().map_or(0, |(time, _)| time.0);
            (labels, time.unsigned_abs() / 1000)
        });
        let help = "When and why the last session ended";
        self.gauge("neighbor_last_down_time_seconds", help, ends);
        self.counter(
            "neighbor_sessions",
            "Sessions that have come up",
            per_neighbor(|status, _| status.times_up),
        );
        self.counter(
            "neighbor_updates_received",
            "UPDATEs from the neighbour",
            per_neighbor(|status, _| status.stats.received.updates),
        );
        self.counter(
            "neighbor_updates_sent",
            "UPDATEs to the neighbour",
            per_neighbor(|status, _| status.stats.sent.updates),
        );
        self.counter(
            "neighbor_malformed",
            "Malformed rules and UPDATEs from the neighbour",
            per_neighbor(|status, _| status.malformed),
        );
        self.gauge(
            "neighbor_rules_received",
            "The neighbour's rules, in any state",
            per_neighbor(|_, counts| counts.received as u64),
        );
        self.gauge(
            "neighbor_rules_accepted",
            "The neighbour's rules that are neither invalid nor refused",
            per_neighbor(|_, counts| counts.accepted as u64),
        );
        self.gauge(
            "neighbor_rules_sent",
            "Rules that the neighbour has from us",
            per_neighbor(|_, counts| counts.sent as u64),
        );
        self.gauge(
            "neighbor_rules_withheld",
            "Rules that are withheld from the neighbour",
            per_neighbor(|_, counts| counts.withheld as u64),
        );
        self.gauge(
            "neighbor_rules_waiting",
            "Withheld rules that wait for room under the neighbour's max-rules-out",
            per_neighbor(|_, counts| counts.waiting as u64),
        );
        self.gauge(
            "neighbor_rules_queued",
            "Changes that the neighbour has yet to be told",
            per_neighbor(|_, counts| counts.queued as u64),
        );
        self.gauge(
            "neighbor_routes",
            "The neighbour's unicast routes",
            per_neighbor(|_, counts| counts.routes as u64),
        );
    }

    /// Adds the numbers of blackholes, and the traffic of the busiest.
    fn blackholes(&mut self, mut all: Vec<Blackhole>) {
        let count = |state| all.iter().filter(|each| each.state == state).count() as u64;
        let counts = BlackholeState::ALL.map(|state| (label("state", state), count(state)));
        self.gauge("blackholes", "Blackholed prefixes in each state", counts);
        let mut sent = BTreeMap::<_, u64>::new();
        for route in all.iter().flat_map(|each| &each.neighbors) {
            *sent.entry(route.neighbor).or_default() += u64::from(route.sent);
        }
        let sent = (sent.into_iter()).map(|(address, count)| (label("neighbor", address), count));
        let help = "Blackhole routes that the neighbour has from us";
        self.gauge("neighbor_blackholes_sent", help, sent);
        all.retain(|each| each.packets > 0);
        all.sort_by_key(|each| Reverse(each.packets));
        let busiest = all.iter().take(BLACKHOLES).map(|each| {
            let (packets, bytes) = (each.packets, each.bytes);
            (label("prefix", &each.prefix), Traffic { packets, bytes })
        });
        let which = "that the busiest blackholes matched";
        self.traffic("blackhole", which, busiest.collect());
    }

    /// Adds the numbers of attacks under way and of their rules, if any group is to be shown.
    fn attacks(&mut self, counts: &AttackCounts) {
        let under_way = &counts.under_way;
        if under_way.is_empty() {
            return;
        }
        let groups = (under_way.iter()).map(|(group, count)| (label("group", group), *count));
        self.gauge("attacks_under_way", "Attacks that have not ended", groups);
        let help = "Attacks that have lifted a rule or blackhole, to see if the flood returns";
        self.gauge("attacks_probing", help, [(vec![], counts.probing)]);
        let by_state = |states: &[AttackRuleState]| {
            let count = |state| states.iter().filter(|it| **it == state).count() as u64;
            AttackRuleState::ALL.map(|state| (label("state", state), count(state)))
        };
        let help = "The rules against the attacks under way, in each state";
        self.gauge("detector_rules", help, by_state(&counts.rules));
        let help = "The blackholes against the attacks under way, in each state";
        self.gauge("detector_blackholes", help, by_state(&counts.blackholes));
    }

    fn detector(&mut self, status: &DetectorStatus, totals: &BTreeMap<String, u64>) {
        let total = |group| totals.get(group).copied().unwrap_or_default();
        let groups = (status.groups.iter()).map(|group| (label("group", group), total(group)));
        self.counter("attacks", "Attacks that have started", groups);
        let mut counter = |name, help, value| self.counter(name, help, [(vec![], value)]);
        let help = "Samples that the detector has read";
        counter("detector_samples", help, status.samples);
        let help = "Samples that were lost before the detector could read them";
        counter("detector_lost_samples", help, status.lost_samples);
        let help = "Possible victims that the detector had no room to look at";
        counter("detector_overlooked", help, status.overlooked);
        let mut gauge = |name, help, value| self.gauge(name, help, [(vec![], value)]);
        let help = "One packet in this many is sampled";
        gauge("detector_sample_rate", help, status.sample_rate.into());
        gauge("detector_hosts", "Hosts that have a baseline", status.hosts);
    }

    /// Adds what this host has exported as sFlow.
    fn sflow_export(&mut self, export: &SflowExport) {
        let mut counter = |name, help, value| self.counter(name, help, [(vec![], value)]);
        let help = "Samples that were put in sFlow datagrams";
        counter("sflow_export_samples", help, export.samples);
        let help = "Samples that the daemon was too late to export";
        counter("sflow_export_lost_samples", help, export.lost_samples);
        let help = "One packet in this many is exported";
        let rate = [(vec![], export.sample_rate.into())];
        self.gauge("sflow_export_sample_rate", help, rate);
        let per_collector = |value: fn(&SflowCollector) -> u64| {
            (export.collectors.iter()).map(move |it| (label("collector", it.address), value(it)))
        };
        let help = "Datagrams that were sent to the collector";
        self.counter(
            "sflow_export_datagrams",
            help,
            per_collector(|it| it.datagrams),
        );
        let help = "Datagrams that could not be sent, or for which an ICMP error came back";
        self.counter("sflow_export_errors", help, per_collector(|it| it.errors));
    }

    /// Adds the keys that say who each neighbour is, as labels that a query can join on.
    fn neighbor_keys(&mut self, neighbors: &[config::Neighbor]) {
        let series = neighbors.iter().map(|keys| {
            let labels = vec![
                ("neighbor", keys.address.to_string()),
                ("asn", keys.asn.to_string()),
                ("description", keys.description.clone().unwrap_or_default()),
                ("groups", keys.groups.join(",")),
                ("customer", keys.customer.clone().unwrap_or_default()),
            ];
            (labels, 1)
        });
        self.gauge("neighbor_info", "Who the neighbour is", series);
    }

    /// Adds each token's use of its quotas.
    fn quotas(&mut self, quotas: &[(String, Quota, QuotaUse)]) {
        let per_quota = |value: fn(&QuotaUse) -> u64| {
            quotas.iter().map(move |(token, quota, used)| {
                let labels = [label("token", token), label("quota", quota.name())];
                (labels.concat(), value(used))
            })
        };
        let help = "Requests or changes that a token's quota admitted";
        self.counter("token_quota_used", help, per_quota(|used| used.admitted));
        let help = "How often a token's quota had no room";
        self.counter(
            "token_quota_exceeded",
            help,
            per_quota(|used| used.exceeded),
        );
    }

    /// Adds what has become of each target's notifications.
    fn notifications(&mut self, targets: &[(String, NotifyCounts)]) {
        let outcomes = targets.iter().flat_map(|(name, counts)| {
            let outcomes = [
                ("delivered", counts.delivered),
                ("failed", counts.failed),
                ("left-out", counts.left_out),
            ];
            outcomes.map(|(it, n)| ([label("target", name), label("outcome", it)].concat(), n))
        });
        let help = "Notifications, by what became of them";
        self.counter("notifications", help, outcomes);
        let per_target = |value: fn(&NotifyCounts) -> u64| {
            (targets.iter()).map(move |(name, counts)| (label("target", name), value(counts)))
        };
        let help = "Attempts to deliver a notification that failed";
        let failures = per_target(|counts| counts.failed_attempts);
        self.counter("notification_errors", help, failures);
        let help = "Notifications that are still to be delivered";
        self.gauge("notifications_queued", help, per_target(|it| it.queued));
    }

    /// Adds the filter's verdict counters, its interfaces and its update latency.
    fn filter(&mut self, filter: FilterSummary) {
        let totals = filter.totals;
        // The filter's `dropped` includes `limited`. Subtracting it makes the verdicts disjoint.
        let dropped = totals.dropped.without(totals.limited);
        let verdicts = vec![
            (label("verdict", "pass"), totals.passed),
            (label("verdict", "drop"), dropped),
            (label("verdict", "limit"), totals.limited),
        ];
        self.traffic("filter", "that the filter has seen", verdicts);
        let kinds = vec![
            (label("kind", "opaque"), totals.opaque),
            (label("kind", "truncated"), totals.truncated),
        ];
        self.traffic("unreadable", "whose headers could not be followed", kinds);
        let help = "Samples that found the buffer full";
        self.counter("lost_samples", help, [(vec![], totals.lost_samples)]);
        let attached = (filter.interfaces.iter())
            .map(|each| (label("interface", &each.name), each.hook.is_some().into()));
        let help = "Whether the filter is on the interface";
        self.gauge("interface_filtered", help, attached);
        self.0.register(
            "update_to_kernel_seconds",
            "The time from reading an UPDATE with rules until the kernel follows it",
            filter.latency,
        );
    }

    /// Adds a packet counter and a byte counter. `which` ends the help text of both.
    fn traffic(&mut self, name: &str, which: &str, series: Vec<(Labels, Traffic)>) {
        let mut add = |unit, noun, value: fn(&Traffic) -> u64| {
            let values = (series.iter()).map(|(labels, traffic)| (labels.clone(), value(traffic)));
            let help = format!("{noun} {which}");
            self.counter(&format!("{name}_{unit}"), &help, values);
        };
        add("packets", "Packets", |traffic| traffic.packets);
        add("bytes", "Bytes of the packets", |traffic| traffic.bytes);
    }

    fn gauge(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Gauge>::default();
        for (labels, value) in series {
            (family.get_or_create(&labels)).set(value.try_into().unwrap_or(i64::MAX));
        }
        self.0.register(name, help, family);
    }

    fn counter(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Counter>::default();
        for (labels, value) in series {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }
}

fn label(name: &'static str, value: impl ToString) -> Labels {
    vec![(name, value.to_string())]
}
