//! The daemon's numbers in Prometheus's text format. `docs/reference/monitoring.md` describes each.

use std::fmt;

use floodwall_dataplane::Counter as Traffic;
use floodwall_rib::{NeighborRuleCounts, PathState};
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::engine::FilterSummary;
use crate::service::Metrics;
use crate::speaker::NeighborStatus;

/// The media type of the text.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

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
        single(
            "rules_limit",
            "The most rules that the table takes",
            max_rules,
        );
        let help = "Whether the store needs no attention";
        single("store_healthy", help, daemon.is_store_healthy.into());
        scrape.sessions(&daemon.neighbors, daemon.unknown_connections);
        if let Some(filter) = daemon.filter {
            scrape.filter(filter);
        }
    }
    let counts =
        PathState::ALL.map(|state| (label("state", state), *metrics.counts.of(state) as u64));
    let help = "Rules in each state, counted once for each source";
    scrape.gauge("rules", help, counts);
    let busiest = (metrics.busiest.into_iter()).map(|rule| {
        (
            vec![("id", rule.id), ("match", rule.match_text)],
            rule.counter,
        )
    });
    scrape.traffic("rule", "that the busiest rules matched", busiest.collect());
    let mut text = String::new();
    prometheus_text::encode(&mut text, &scrape.0).map(|()| text)
}

/// The metrics that have been registered for one scrape.
struct Scrape(Registry);

impl Scrape {
    /// The sessions, and the connections that were no neighbour's.
    fn sessions(
        &mut self,
        neighbors: &[(NeighborStatus, NeighborRuleCounts)],
        unknown_connections: u64,
    ) {
        let each = |value: fn(&NeighborStatus, &NeighborRuleCounts) -> u64| {
            (neighbors.iter()).map(move |(status, counts)| {
                (label("neighbor", status.address), value(status, counts))
            })
        };
        self.gauge(
            "neighbor_up",
            "Whether the session is established",
            each(|status, _| status.session.is_some().into()),
        );
        self.counter(
            "neighbor_sessions",
            "Sessions that have come up",
            each(|status, _| status.times_up),
        );
        self.counter(
            "neighbor_updates_received",
            "UPDATEs from the neighbour",
            each(|status, _| status.traffic.received.updates),
        );
        self.counter(
            "neighbor_updates_sent",
            "UPDATEs to the neighbour",
            each(|status, _| status.traffic.sent.updates),
        );
        self.counter(
            "neighbor_malformed",
            "Malformed rules and UPDATEs from the neighbour",
            each(|status, _| status.malformed),
        );
        self.gauge(
            "neighbor_rules_received",
            "The neighbour's rules, in any state",
            each(|_, counts| counts.received as u64),
        );
        self.gauge(
            "neighbor_rules_accepted",
            "The neighbour's rules that are neither invalid nor refused",
            each(|_, counts| counts.accepted as u64),
        );
        self.gauge(
            "neighbor_rules_sent",
            "Rules that the neighbour has from us",
            each(|_, counts| counts.sent as u64),
        );
        self.gauge(
            "neighbor_rules_withheld",
            "Rules that are withheld from the neighbour",
            each(|_, counts| counts.withheld as u64),
        );
        self.gauge(
            "neighbor_rules_queued",
            "Changes that the neighbour has yet to be told",
            each(|_, counts| counts.queued as u64),
        );
        self.gauge(
            "neighbor_routes",
            "The neighbour's unicast routes",
            each(|_, counts| counts.routes as u64),
        );
        self.counter(
            "unknown_connections",
            "BGP connections from addresses that are no neighbour's",
            [(vec![], unknown_connections)],
        );
    }

    /// The filter's verdicts, its interfaces and its speed.
    fn filter(&mut self, filter: FilterSummary) {
        let totals = filter.totals;
        // The filter counts the limited among the dropped. Here the verdicts add up to all traffic.
        let verdicts = [
            ("pass", totals.passed),
            ("drop", totals.dropped.without(totals.limited)),
            ("limit", totals.limited),
        ];
        let verdicts = verdicts.map(|(name, traffic)| (label("verdict", name), traffic));
        self.traffic("filter", "that the filter has seen", verdicts.into());
        let unreadable = [("opaque", totals.opaque), ("truncated", totals.truncated)];
        let unreadable = unreadable.map(|(name, traffic)| (label("kind", name), traffic));
        self.traffic(
            "unreadable",
            "whose headers could not be followed",
            unreadable.into(),
        );
        self.counter(
            "lost_samples",
            "Samples that found the buffer full",
            [(vec![], totals.lost_samples)],
        );
        let hooked = (filter.interfaces.iter())
            .map(|each| (label("interface", &each.name), each.hook.is_some().into()));
        self.gauge(
            "interface_filtered",
            "Whether the filter is on the interface",
            hooked,
        );
        self.0.register(
            "update_to_kernel_seconds",
            "The time from reading an UPDATE with rules until the kernel follows it",
            filter.latency,
        );
    }

    fn traffic(&mut self, name: &str, which: &str, series: Vec<(Labels, Traffic)>) {
        let packets = series
            .iter()
            .map(|(labels, traffic)| (labels.clone(), traffic.packets));
        self.counter(
            &format!("{name}_packets"),
            &format!("Packets {which}"),
            packets,
        );
        let bytes = series
            .into_iter()
            .map(|(labels, traffic)| (labels, traffic.bytes));
        self.counter(
            &format!("{name}_bytes"),
            &format!("Bytes of the packets {which}"),
            bytes,
        );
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
