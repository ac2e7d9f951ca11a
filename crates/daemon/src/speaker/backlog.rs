//! A neighbour's events for the engine, split into batches of bounded memory.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Instant;

use floodwall_bgp::{
    Announcement, PathAttributes, SessionEvent, SessionInfo, UnicastUpdate, Update,
};
use floodwall_flowspec::Nlri;

use super::outbox::Outbox;

/// The approximate memory limit of a batch. Only a single long AS path can go far past it.
const MAX_BATCH_BYTES: usize = 32 * 1024;
/// The most rules or routes in one list. An extended message can hold over a hundred times as many.
const MAX_LIST_LENGTH: usize = 512;
/// The bytes that an allocation takes besides its contents, including an `Arc`'s counts.
const OVERHEAD: usize = 32;

/// One or more events from one neighbour, in order.
#[derive(Debug)]
pub struct EventBatch {
    pub neighbor: IpAddr,
    pub events: Vec<NeighborEvent>,
    /// When the events began to wait for the engine.
    pub since: Instant,
}

/// An event that a neighbour's task sends to the engine.
#[derive(Debug)]
pub enum NeighborEvent {
    /// A session is established. The engine sends its UPDATEs through this outbox.
    Up(SessionInfo, Outbox),
    /// The session's outbox was full, and has room again.
    OutboxReady,
    /// The neighbour has no session and is disabled, so nothing should wait for it.
    Disabled,
    /// Any session event but `Up`. An UPDATE's errors have been logged and removed.
    Session(SessionEvent),
}

/// The events that are waiting for room in the engine's queue.
#[derive(Default)]
pub struct Backlog {
    events: VecDeque<NeighborEvent>,
    /// When the backlog was last empty. No socket is read since, so all events are about this old.
    since: Option<Instant>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub fn push(&mut self, event: NeighborEvent) {
        if self.is_empty() {
            self.since = Some(Instant::now());
        }
        match event {
            NeighborEvent::Session(SessionEvent::Update(update)) => self.push_rules(update),
            NeighborEvent::Session(SessionEvent::Routes(routes)) => self.push_routes(routes),
            other => self.events.push_back(other),
        }
    }

    /// Takes the next batch, which has at least one event unless the backlog is empty.
    pub fn take(&mut self, neighbor: IpAddr) -> EventBatch {
        let mut total = 0;
        let count = (self.events.iter()).take_while(|event| {
            total += event_bytes(event);
            total <= MAX_BATCH_BYTES
        });
        let count = count.count().max(1).min(self.events.len());
        EventBatch {
            neighbor,
            since: self.since.unwrap_or_else(Instant::now),
            events: self.events.drain(..count).collect(),
        }
    }

    fn push_rules(&mut self, update: Update) {
        let mut push = |withdrawn, announced| {
            self.push_unsplit(SessionEvent::Update(Update {
                withdrawn,
                announced,
                // The errors are already logged, and can take a hundred times their message's size.
                errors: Vec::new(),
            }));
        };
        split(update.withdrawn, |rules| push(rules, None));
        if let Some(Announcement { attributes, rules }) = update.announced {
            split(rules, |rules| {
                let attributes = attributes.clone();
                push(Vec::new(), Some(Announcement { attributes, rules }));
            });
        }
    }

    fn push_routes(&mut self, routes: UnicastUpdate) {
        if routes.withdrawn.len() + routes.announced.len() <= MAX_LIST_LENGTH {
            return self.push_unsplit(SessionEvent::Routes(routes));
        }
        let mut push = |withdrawn, announced, attributes| {
            self.push_unsplit(SessionEvent::Routes(UnicastUpdate {
                withdrawn,
                announced,
                attributes,
            }));
        };
        split(routes.withdrawn, |list| push(list, Vec::new(), None));
        split(routes.announced, |list| {
            push(Vec::new(), list, routes.attributes.clone());
        });
    }

    fn push_unsplit(&mut self, event: SessionEvent) {
        self.events.push_back(NeighborEvent::Session(event));
    }
}

/// Passes `list` to `emit` in order, in pieces of 1 to [`MAX_LIST_LENGTH`] items.
fn split<T>(list: Vec<T>, mut emit: impl FnMut(Vec<T>)) {
    if !list.is_empty() && list.capacity() <= MAX_LIST_LENGTH {
        return emit(list);
    }
    let mut rest = list.into_iter();
    while rest.len() > 0 {
        emit(rest.by_ref().take(MAX_LIST_LENGTH).collect());
    }
}

/// Estimates the heap memory that an event holds.
fn event_bytes(event: &NeighborEvent) -> usize {
    let heap = match event {
        NeighborEvent::Session(SessionEvent::Update(update)) => {
            let announced = (update.announced.as_ref())
                .map_or(0, |it| rules_bytes(&it.rules) + path_bytes(&it.attributes));
            rules_bytes(&update.withdrawn) + announced
        }
        NeighborEvent::Session(SessionEvent::Routes(routes)) => {
            let path = routes.attributes.as_deref().map_or(0, path_bytes);
            list_bytes(&routes.withdrawn) + list_bytes(&routes.announced) + path
        }
        _ => 0,
    };
    size_of::<NeighborEvent>() + heap
}

fn list_bytes<T>(list: &Vec<T>) -> usize {
    match list.capacity() {
        0 => 0,
        capacity => OVERHEAD + capacity * size_of::<T>(),
    }
}

fn rules_bytes(rules: &Vec<Nlri>) -> usize {
    let each = rules.iter().map(|rule| OVERHEAD + rule.as_bytes().len());
    list_bytes(rules) + each.sum::<usize>()
}

fn path_bytes(path: &PathAttributes) -> usize {
    let segments = (path.as_path.segments.iter()).map(|one| list_bytes(&one.asns));
    let unknown = path.unknown.iter().map(|one| list_bytes(&one.value));
    let lists = [
        list_bytes(&path.as_path.segments),
        list_bytes(&path.cluster_list),
        list_bytes(&path.unknown),
        list_bytes(&path.rule.communities),
        list_bytes(&path.rule.large_communities),
        list_bytes(&path.rule.extended_communities),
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
    fn batches_are_small_and_keep_the_order() {
        let route = |number: u32| Destination {
            route_distinguisher: None,
            prefix: Prefix::new(number.to_be_bytes().into(), 0, 32).unwrap(),
        };
        let sent: Vec<_> = (0..70_000).map(route).collect();
        let (huge, small) = sent.split_at(60_000);
        let mut backlog = Backlog::default();
        for routes in [huge].into_iter().chain(small.chunks(7)) {
            let (withdrawn, announced) = routes.split_at(routes.len() / 2);
            let routes = UnicastUpdate {
                withdrawn: withdrawn.to_vec(),
                announced: announced.to_vec(),
                attributes: Some(Arc::default()),
            };
            backlog.push(NeighborEvent::Session(SessionEvent::Routes(routes)));
        }
        let mut received = Vec::new();
        while !backlog.is_empty() {
            let (events, before) = (backlog.take([0; 4].into()).events, received.len());
            let paths = events.len() * size_of::<PathAttributes>();
            for event in events {
                let NeighborEvent::Session(SessionEvent::Routes(routes)) = event else {
                    panic!("{event:?}");
                };
                assert_eq!(routes.attributes.is_none(), routes.announced.is_empty());
                received.extend([routes.withdrawn, routes.announced].concat());
            }
            assert!(paths + size_of_val(&received[before..]) <= MAX_BATCH_BYTES);
        }
        assert!(received == sent);
    }
}
