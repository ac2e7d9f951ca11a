//! Keeps the records of attacks.
//!
//! The detector's thread reports to an [`Attacks`] handle, which only notes the news in memory.

mod history;
mod tracked;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use floodwall_api_types::EndCause;
use floodwall_detect::{Attack, AttackId};
use floodwall_flowspec::Nlri;

pub use tracked::RuleOutcome;
use tracked::TrackedAttack;

/// The detector's own figures, for the metrics.
#[derive(Clone, Debug, Default)]
pub struct DetectorStatus {
    /// The names of the `[[detect]]` groups.
    pub groups: Vec<String>,
    /// The samples that the detector has read.
    pub samples: u64,
    /// The samples that were taken, and lost before the detector could read them.
    pub lost_samples: u64,
    /// One packet in this many is sampled.
    pub sample_rate: u32,
    /// The hosts that have a baseline.
    pub hosts: u64,
    /// The suspects that there was no room to look at.
    pub overlooked: u64,
}

/// A request that the detector end an attack.
pub struct EndRequest {
    pub id: AttackId,
    pub learn: bool,
}

/// A handle to the records of attacks. Clones share them.
///
/// The detector's methods never wait for I/O. They take one lock, which others hold only to copy
/// pointers.
#[derive(Clone)]
pub struct Attacks(Arc<Shared>);

struct Shared {
    first_id: AttackId,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    attacks: BTreeMap<AttackId, Arc<TrackedAttack>>,
    end_requests: Vec<EndRequest>,
    detector: Option<DetectorStatus>,
}

impl Attacks {
    pub fn new(first_id: AttackId) -> Self {
        let state = Mutex::default();
        Self(Arc::new(Shared { first_id, state }))
    }

    /// Returns the lowest id that no attack has had, for a new detector.
    pub fn next_id(&self) -> AttackId {
        let newest = self.state().attacks.keys().next_back().copied();
        newest.map_or(self.0.first_id, |id| id + 1)
    }

    /// Notes an attack that has started, changed or ended. For its rates, call this about once a
    /// second with each attack under way too. `now` is the time on the detector's clock.
    pub fn update(&self, attack: Attack, now: Duration) {
        self.update_with_cause(attack, now, EndCause::Over);
    }

    /// As [`update`](Self::update), for what the detector reports when it is reconfigured. An
    /// attack that ends then is no longer watched, though its flood may go on.
    pub fn update_after_reload(&self, attack: Attack, now: Duration) {
        self.update_with_cause(attack, now, EndCause::Unwatched);
    }

    fn update_with_cause(&self, attack: Attack, now: Duration, cause: EndCause) {
        let mut state = self.state();
        let tracked = (state.attacks.entry(attack.id))
            .or_insert_with(|| Arc::new(TrackedAttack::new(&attack, now)));
        Arc::make_mut(tracked).update(attack, now, cause);
    }

    /// Notes what became of the newest rule with this match. A rule that the detector wants
    /// enforced counts as enforced until this says otherwise.
    pub fn set_outcome(&self, id: AttackId, nlri: &Nlri, outcome: RuleOutcome) {
        if let Some(tracked) = self.state().attacks.get_mut(&id) {
            Arc::make_mut(tracked).set_outcome(nlri, outcome);
        }
    }

    /// Offers a sample for an attack's capture, which keeps only a few. `octets` begin at the IP
    /// header, `length` is that of the whole IP packet, and `time` is on the detector's clock.
    pub fn offer_packet(&self, id: AttackId, time: Duration, octets: &[u8], length: u32) {
        if let Some(tracked) = self.state().attacks.get_mut(&id)
            && tracked.wants_packet()
        {
            Arc::make_mut(tracked).add_packet(time, octets, length);
        }
    }

    /// Takes the requests to end attacks. Each is answered by the `update` that ends its attack.
    pub fn take_end_requests(&self) -> Vec<EndRequest> {
        std::mem::take(&mut self.state().end_requests)
    }

    /// Sets the detector's figures, or `None` once nothing is watched.
    pub fn set_detector_status(&self, status: Option<DetectorStatus>) {
        self.state().detector = status;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
