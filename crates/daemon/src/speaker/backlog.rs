//! What a neighbour has to tell the engine, cut into batches of bounded memory.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Instant;

use floodwall_bgp::{
    Announcement, PathAttributes, SessionEvent, SessionInfo, UnicastUpdate, Update,
};
use floodwall_flowspec::Nlri;

use super::Outbox;

/// About the most memory that a batch holds. Only one long AS path can take it far past this.
const BATCH_WEIGHT: usize = 32 * 1024;
/// The most rules or routes in one list. An extended message can hold over a hundred times as many.
const LIST_LENGTH: usize = 512;
/// What an allocation takes besides its contents, with an `Arc`'s counts.
const OVERHEAD: usize = 32;

/// What one neighbour has to report, in order.
#[derive(Debug)]
pub struct EventBatch {
    /// Its address.
    pub neighbor: IpAddr,
    /// One or more reports.
    pub reports: Vec<Report>,
    /// When they began to wait for the engine.
    pub since: Instant,
}

/// One thing that happened to a neighbour.
#[derive(Debug)]
pub enum Report {
    /// A session is up, and this is the way to it.
    Up(SessionInfo, Outbox),
    /// Its outbox was full, and has room again.
    Room,
    /// Any event but `Up`. Faults have been logged, counted and taken out.
    SessionEvent(SessionEvent),
}

/// The reports that the engine's queue has had no room for.
#[derive(Default)]
pub struct Backlog {
    reports: VecDeque<Report>,
    /// When it was last empty. Nothing is read while it is not, so that is about the age of all in it.
    since: Option<Instant>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.reports.is_empty()
    }

    pub fn push(&mut self, report: Report) {
        if self.is_empty() {
            self.since = Some(Instant::now());
        }
        match report {
            Report::SessionEvent(SessionEvent::Update(update)) => self.push_rules(update),
            Report::SessionEvent(SessionEvent::Routes(routes)) => self.push_routes(routes),
            other => self.reports.push_back(other),
        }
    }

    /// The next batch, which has a report unless the backlog is empty.
    pub fn take(&mut self, neighbor: IpAddr) -> EventBatch {
        let mut total = 0;
        let count = (self.reports.iter()).take_while(|report| {
            total += weight(report);
            total <= BATCH_WEIGHT
        });
        let count = count.count().max(1).min(self.reports.len());
        EventBatch {
            neighbor,
            since: self.since.unwrap_or_else(Instant::now),
            reports: self.reports.drain(..count).collect(),
        }
    }

    fn push_rules(&mut self, update: Update) {
        let mut push = |withdrawn, announced| {
            self.reports
                .push_back(Report::SessionEvent(SessionEvent::Update(Update {
                    withdrawn,
                    announced,
                    // They are logged and counted, and can take a hundred times their message's room.
                    errors: Vec::new(),
                })));
        };
        cut(update.withdrawn, |rules| push(rules, None));
        if let Some(Announcement { attributes, rules }) = update.announced {
            cut(rules, |rules| {
                let attributes = attributes.clone();
                push(Vec::new(), Some(Announcement { attributes, rules }));
            });
        }
    }

    fn push_routes(&mut self, routes: UnicastUpdate) {
        let mut push = |routes| {
            self.reports
                .push_back(Report::SessionEvent(SessionEvent::Routes(routes)))
        };
        if routes.withdrawn.len() + routes.announced.len() <= LIST_LENGTH {
            return push(routes);
        }
        cut(routes.withdrawn, |withdrawn| {
            push(UnicastUpdate {
                withdrawn,
                ..UnicastUpdate::default()
            });
        });
        cut(routes.announced, |announced| {
            push(UnicastUpdate {
                withdrawn: Vec::new(),
                announced,
                attributes: routes.attributes.clone(),
            });
        });
    }
}

/// Hands on `list` in order, in pieces that are neither empty nor too long.
fn cut<T>(list: Vec<T>, mut take: impl FnMut(Vec<T>)) {
    if !list.is_empty() && list.capacity() <= LIST_LENGTH {
        return take(list);
    }
    let mut rest = list.into_iter();
    while rest.len() > 0 {
        take(rest.by_ref().take(LIST_LENGTH).collect());
    }
}

fn weight(report: &Report) -> usize {
    let held = match report {
        Report::SessionEvent(SessionEvent::Update(update)) => {
            let announced = (update.announced.as_ref()).map_or(0, |some| {
                rules_weight(&some.rules) + path_weight(&some.attributes)
            });
            rules_weight(&update.withdrawn) + announced
        }
        Report::SessionEvent(SessionEvent::Routes(routes)) => {
            let path = routes.attributes.as_deref().map_or(0, path_weight);
            list_weight(&routes.withdrawn) + list_weight(&routes.announced) + path
        }
        _ => 0,
    };
    size_of::<Report>() + held
}

fn list_weight<T>(list: &Vec<T>) -> usize {
    match list.capacity() {
        0 => 0,
        capacity => OVERHEAD + capacity * size_of::<T>(),
    }
}

fn rules_weight(rules: &Vec<Nlri>) -> usize {
    let each = rules.iter().map(|rule| OVERHEAD + rule.as_bytes().len());
    list_weight(rules) + each.sum::<usize>()
}

fn path_weight(path: &PathAttributes) -> usize {
    let segments = path
        .as_path
        .segments
        .iter()
        .map(|one| list_weight(&one.asns));
    let unknown = path.unknown.iter().map(|one| list_weight(&one.value));
    let lists = [
        list_weight(&path.as_path.segments),
        list_weight(&path.cluster_list),
        list_weight(&path.unknown),
        list_weight(&path.rule.communities),
        list_weight(&path.rule.large_communities),
        list_weight(&path.rule.extended_communities),
    ];
    OVERHEAD + size_of_val(path) + segments.chain(unknown).chain(lists).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use floodwall_bgp::Destination;
    use floodwall_flowspec::Prefix;

    use super::*;

    #[test]
    fn batches_are_light_and_keep_the_order() {
        let route = |number: u32| Destination {
            route_distinguisher: None,
            prefix: Prefix::new(number.to_be_bytes().into(), 0, 32).unwrap(),
        };
        let sent: Vec<_> = (0..70_000).map(route).collect();
        let (huge, small) = sent.split_at(60_000);
        let mut backlog = Backlog::default();
        for routes in [huge].into_iter().chain(small.chunks(7)) {
            let (withdrawn, announced) = routes.split_at(routes.len() / 2);
            backlog.push(Report::SessionEvent(SessionEvent::Routes(UnicastUpdate {
                withdrawn: withdrawn.to_vec(),
                announced: announced.to_vec(),
                attributes: Some(Arc::default()),
            })));
        }
        let mut received = Vec::new();
        while !backlog.is_empty() {
            let (reports, before) = (backlog.take([0; 4].into()).reports, received.len());
            let paths = reports.len() * size_of::<PathAttributes>();
            for report in reports {
                let Report::SessionEvent(SessionEvent::Routes(routes)) = report else {
                    panic!("{report:?}");
                };
                assert_eq!(routes.attributes.is_none(), routes.announced.is_empty());
                received.extend([routes.withdrawn, routes.announced].concat());
            }
            assert!(paths + size_of_val(&received[before..]) <= BATCH_WEIGHT);
        }
        assert!(received == sent);
    }
}
