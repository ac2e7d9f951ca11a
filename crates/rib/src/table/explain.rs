//! The text that explains why a path is rejected or stays out of the filter.

use floodwall_flowspec::Nlri;

use super::Rib;
use crate::import::MAX_TARGETS;
use crate::path::PathSource;
use crate::reject_reason::{RejectReason, RelayOnlyReason};
use crate::{Path, PathState, PathStatus, RuleClass, WEAKENS, guard, validation};

impl Rib {
    /// Returns the status of a path that is rejected or relay-only.
    pub(super) fn unusable_status(&self, nlri: &Nlri, path: &Path) -> PathStatus {
        let reason = match (path.rejection, path.relay_only) {
            (Some(rejection), _) => self.explain(rejection, nlri, path),
            (None, Some(RelayOnlyReason::Opaque)) => {
                Some("it has a component of an unknown type, so it is only relayed".into())
            }
            (None, Some(RelayOnlyReason::InterfaceSet)) => {
                let groups = &self.settings.interface_groups;
                (groups.why_unenforced(&path.data.attributes.rule)).map(String::from)
            }
            (None, Some(RelayOnlyReason::RedirectOrigin)) => {
                self.explain(RejectReason::RedirectOrigin, nlri, path)
            }
            (None, None) => None,
        };
        let state = (path.rejection).map_or(PathState::Unenforced, RejectReason::state);
        PathStatus { state, reason }
    }

    fn explain(&self, rejection: RejectReason, nlri: &Nlri, path: &Path) -> Option<String> {
        const RELAX: &str = "validation = \"relaxed\" allows that";
        const POLICY: &str = "an `import` policy can allow that";
        use RejectReason::*;
        let data = &*path.data;
        Some(match rejection {
            RefusedByCaller => match &data.source {
                PathSource::Local { refusal_reason, .. } => refusal_reason.clone()?,
                PathSource::Neighbor(_) => return None,
            },
            AsLoop => "it has looped: its AS path holds our own AS".into(),
            OriginatorLoop => "it has looped: its ORIGINATOR_ID is our router ID".into(),
            ClusterLoop => "it has looped: its CLUSTER_LIST holds our router ID".into(),
            FirstAs => format!(
                "its AS path does not begin with the neighbour's AS {} \
                 (enforce-first-as = false allows that)",
                path.neighbor()?.asn
            ),
            NoSuchCustomer => format!("there is no [[customer]] {}", path.class().customer()?),
            NotAllowed(cause) => data.customer.as_ref()?.explain(cause, nlri),
            Inherited if data.class == RuleClass::Detector => {
                "the filter has inherited someone else's rule with the same match, and keeps it \
                 until it is announced again or the takeover ends"
                    .into()
            }
            Inherited => "the filter has inherited a rule with the same match that is no \
                customer's, and keeps it until the takeover ends"
                .into(),
            Weakens if data.class == RuleClass::Detector => {
                "it would override the limit of a rule that is not the detector's".into()
            }
            Weakens => WEAKENS.into(),
            CustomerLimit => {
                let customer = data.customer.as_ref()?;
                let (name, limit) = (&customer.name, customer.max_rules);
                format!("customer {name} is at its max-rules of {limit}")
            }
            Policy(rejection) => data.sender()?.settings.import.as_ref()?.explain(rejection),
            MalformedActions => data.actions.as_ref().err()?.to_string(),
            InterferingActions => format!(
                "{} (on-conflict = \"pick\" allows that)",
                data.actions.as_ref().err()?
            ),
            ExternalRedirect => {
                format!("an external neighbour may not redirect or mirror ({POLICY})")
            }
            ExternalMark => format!("an external neighbour may not mark ({POLICY})"),
            TooManyTargets => {
                format!("it redirects to more than {MAX_TARGETS} addresses")
            }
            NoDestination => {
                format!("validation clause 1: it has no destination ({RELAX})")
            }
            DestinationOffset => {
                format!("validation clause 1: its destination has an offset ({RELAX})")
            }
            Validation(_) => {
                let (destination, origin) = validation::destination_and_origin(nlri, data)?;
                self.unicast.explain(destination, origin)?
            }
            RedirectOrigin => validation::explain_target(&self.unicast, self.settings.asn, data)?,
            Broad => format!(
                "it is broad: {} ([guard] allow-broad = true allows that)",
                guard::explain(nlri)
            ),
            NeighborLimit => format!(
                "its neighbour is at its max-rules of {}",
                data.sender()?.settings.max_rules?
            ),
            TableLimit => format!(
                "the table is at its [limits] rules of {}",
                self.settings.max_rules
            ),
        })
    }
}
