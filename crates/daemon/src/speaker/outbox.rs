//! The queue of encoded messages from the engine to one session, with back-pressure.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use tokio::sync::Notify;

/// An outbox is full at this many octets, and has room again at half.
const CAPACITY: usize = 256 * 1024;
/// Small chunks are joined up to this size, since a copy costs less than a system call for each.
const JOINED_SIZE: usize = 16 * 1024;

/// The engine's end of the queue. Once the session has ended, it has no room and drops messages.
#[derive(Clone, Debug)]
pub struct Outbox(Arc<Shared>);

/// The session's end of an [`Outbox`].
pub struct OutboxReceiver(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    contents: Mutex<Contents>,
    notify: Notify,
}

#[derive(Debug, Default)]
struct Contents {
    chunks: VecDeque<Bytes>,
    octets: usize,
    is_full: bool,
    is_closed: bool,
    exceeded_max_routes: Option<usize>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn open() -> (Outbox, OutboxReceiver) {
    let shared = Arc::<Shared>::default();
    (Outbox(shared.clone()), OutboxReceiver(shared))
}

impl Outbox {
    /// Whether to send more. If not, an `OutboxReady` or `Down` event will follow.
    pub fn has_room(&self) -> bool {
        let contents = self.0.lock();
        !contents.is_full && !contents.is_closed
    }

    /// Queues whole messages, even if there is no room.
    pub fn send(&self, messages: Bytes) {
        let mut contents = self.0.lock();
        if !contents.is_closed && !messages.is_empty() {
            contents.octets += messages.len();
            contents.is_full |= contents.octets >= CAPACITY;
            contents.chunks.push_back(messages);
            drop(contents);
            self.0.notify.notify_one();
        }
    }

    /// Asks the session to end for passing `limit` routes. Returns false if it has ended already.
    pub fn cease_for_max_routes(&self, limit: usize) -> bool {
        let mut contents = self.0.lock();
        contents.exceeded_max_routes = Some(limit);
        self.0.notify.notify_one();
        !contents.is_closed
    }
}

impl OutboxReceiver {
    /// Waits until something may have been sent.
    pub async fn notified(&self) {
        self.0.notify.notified().await;
    }

    /// The `max-routes` limit that the engine found exceeded, if any.
    pub fn exceeded_max_routes(&self) -> Option<usize> {
        self.0.lock().exceeded_max_routes
    }

    /// Returns the next messages, and whether taking them made room in a full outbox.
    pub fn take(&self) -> Option<(Bytes, bool)> {
        let mut contents = self.0.lock();
        let mut messages = contents.chunks.pop_front()?;
        let fits = |length: usize, next: &Bytes| length + next.len() <= JOINED_SIZE;
        if (contents.chunks.front()).is_some_and(|next| fits(messages.len(), next)) {
            let mut joined = messages.to_vec();
            let chunks = &mut contents.chunks;
            while let Some(next) = chunks.pop_front_if(|next| fits(joined.len(), next)) {
                joined.extend_from_slice(&next);
            }
            messages = joined.into();
        }
        contents.octets -= messages.len();
        let made_room = contents.is_full && contents.octets <= CAPACITY / 2;
        contents.is_full &= !made_room;
        Some((messages, made_room))
    }
}

impl Drop for OutboxReceiver {
    fn drop(&mut self) {
        *self.0.lock() = Contents {
            is_closed: true,
            ..Contents::default()
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_chunks_are_shared_and_small_ones_joined() {
        let (outbox, receiver) = open();
        let large = Bytes::from(vec![7; JOINED_SIZE]);
        for chunk in ["a".into(), "b".into(), large.clone(), "c".into()] {
            outbox.send(chunk);
        }
        let taken: Vec<_> = std::iter::from_fn(|| Some(receiver.take()?.0)).collect();
        assert_eq!(taken, [&b"ab"[..], &large, b"c"]);
        assert_eq!(taken[1].as_ptr(), large.as_ptr());
    }

    #[test]
    fn room_is_reported_once_and_ends_with_the_session() {
        let (outbox, receiver) = open();
        while outbox.has_room() {
            outbox.send(vec![0; CAPACITY / 4].into());
        }
        let take = || Some((receiver.take()?.1, outbox.has_room()));
        let steps: Vec<_> = std::iter::from_fn(take).collect();
        assert_eq!(
            steps,
            [(false, false), (true, true), (false, true), (false, true)]
        );
        drop(receiver);
        outbox.send("late".into());
        assert!(!outbox.has_room() && outbox.0.lock().chunks.is_empty());
    }
}
