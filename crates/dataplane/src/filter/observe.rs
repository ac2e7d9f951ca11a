//! Observed rules, which count and sample but change no packet.

use floodwall_classifier::{Placement, Unenforced};
use floodwall_flowspec::{Actions, Nlri};

use super::Filter;
use crate::maps::samples::ObservedActions;

impl Filter {
    /// Stages a rule that only counts and samples, in place of any earlier form of it. Its samples
    /// tell what `actions` would have done. `placement` says where the rule applies.
    pub fn observe(
        &mut self,
        nlri: &Nlri,
        actions: &Actions,
        placement: &Placement,
    ) -> Result<(), Unenforced> {
        // The redirect's target is not resolved, so the classifier would reject it.
        let sampling = Actions {
            sample: true,
            redirect: None,
            ..actions.clone()
        };
        let placement = Placement {
            vrfs: placement.vrfs.clone(),
            members: placement.members.clone(),
            observed: true,
            is_detectors: placement.is_detectors,
            ..Placement::default()
        };
        self.stage(
            nlri,
            &sampling,
            &placement,
            Some(ObservedActions::of(actions)),
        )
    }
}
