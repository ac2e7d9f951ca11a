//! The checks made once, when a path arrives: loops, the import policy and the actions.

use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{ActionError, Nlri, Redirect};

use crate::path::{Sender, Shared, Source};
use crate::{Clause, Path, Prepared, Refusal, Settings, validation};

/// The most addresses that a neighbour's rule may redirect to. Each is watched for each rule, so
/// without a bound the cost of one UPDATE could be quadratic in its length.
pub(crate) const MAX_TARGETS: usize = 32;

/// Why a path is excluded from the decision process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    Hindered,
    AsLoop,
    OriginatorLoop,
    ClusterLoop,
    FirstAs,
    Policy(Refusal),
    MalformedActions,
    InterferingActions,
    ExternalRedirect,
    ExternalMark,
    TooManyTargets,
    NoDestination,
    DestinationOffset,
    Clause(Clause),
    RedirectOrigin,
    Broad,
    NeighborLimit,
    TableLimit,
}

impl Rejection {
    /// Returns whether the reason holds whatever happens to unicast routes and other rules.
    pub fn is_settled(self) -> bool {
        !matches!(
            self,
            Self::Clause(_)
                | Self::RedirectOrigin
                | Self::Broad
                | Self::NeighborLimit
                | Self::TableLimit
        )
    }
}

/// Builds the paths of rules that arrived with the same attributes from the same source.
pub(crate) struct Importer {
    received: Arc<PathAttributes>,
    source: Source,
    looped: Result<(), Rejection>,
    policy: Option<Prepared>,
    /// The path data and the result of the action checks, for each result of the policy so far.
    variants: Vec<(Arc<Shared>, Result<(), Rejection>)>,
}

impl Importer {
    pub fn new(settings: &Settings, source: Source, received: Arc<PathAttributes>) -> Self {
        let (looped, policy) = match &source {
            Source::Local { hindrance, .. } => {
                (reject_if(hindrance.is_some(), Rejection::Hindered), None)
            }
            Source::Neighbor(sender) => (
                check_loops(settings, sender, &received),
                (sender.settings.import.as_ref())
                    .map(|policy| policy.prepare(Some(sender.neighbor.address), &received)),
            ),
        };
        Self {
            received,
            source,
            looped,
            policy,
            variants: Vec::new(),
        }
    }

    pub fn received(&self) -> &PathAttributes {
        &self.received
    }

    /// Returns the rule's path. Any reject reason in it is [permanent](RejectReason::is_permanent).
    pub fn import(&mut self, nlri: &Nlri) -> Path {
        let edited = self.looped.and_then(|()| {
            let outcome = self.policy.as_mut().map(|policy| policy.apply(nlri));
            outcome.transpose().map_err(Rejection::Policy)
        });
        let attributes = match &edited {
            Ok(Some(attributes)) => attributes,
            Ok(None) | Err(_) => &self.received,
        };
        let known = (self.variants.iter())
            .position(|(shared, _)| Arc::ptr_eq(&shared.attributes, attributes));
        let variant = known.unwrap_or_else(|| {
            let shared = share(self.source.clone(), &self.received, attributes);
            let verdict = check_actions(&shared);
            self.variants.push((Arc::new(shared), verdict));
            self.variants.len() - 1
        });
        let (shared, verdict) = &self.variants[variant];
        let verdict = (edited.and(*verdict)).and_then(|()| validation::first_clause(nlri, shared));
        Path {
            shared: shared.clone(),
            rejection: verdict.err(),
            caveat: None,
            stale: false,
        }
    }
}

fn share(
    source: Source,
    received: &Arc<PathAttributes>,
    attributes: &Arc<PathAttributes>,
) -> Shared {
    let (picks, targets) = match &source {
        Source::Local { .. } => (false, Vec::new()),
        Source::Neighbor(sender) => (
            sender.settings.pick_on_conflict,
            validation::targets(sender, received, attributes),
        ),
    };
    Shared {
        source,
        received: received.clone(),
        attributes: attributes.clone(),
        actions: if picks {
            attributes.rule.picked_actions()
        } else {
            attributes.rule.actions()
        },
        targets,
        octets: octets(received),
    }
}

fn octets(attributes: &PathAttributes) -> usize {
    let (rule, segments) = (&attributes.rule, &attributes.as_path.segments);
    let asns = segments
        .iter()
        .map(|segment| size_of_val(segment) + size_of_val(&*segment.asns));
    let unknown = attributes
        .unknown
        .iter()
        .map(|one| size_of_val(one) + one.value.len());
    asns.chain(unknown).sum::<usize>()
        + size_of_val(&*attributes.cluster_list)
        + size_of_val(&*rule.communities)
        + size_of_val(&*rule.large_communities)
        + size_of_val(&*rule.extended_communities)
}

fn check_loops(
    settings: &Settings,
    sender: &Sender,
    attributes: &PathAttributes,
) -> Result<(), Rejection> {
    let neighbor = &sender.neighbor;
    reject_if(attributes.as_path.contains(settings.asn), Rejection::AsLoop)?;
    reject_if(
        attributes.originator_id == Some(settings.router_id),
        Rejection::OriginatorLoop,
    )?;
    reject_if(
        attributes.cluster_list.contains(&settings.router_id),
        Rejection::ClusterLoop,
    )?;
    let checks_first_as = !neighbor.internal && sender.settings.enforce_first_as;
    reject_if(
        checks_first_as && attributes.as_path.first_asn() != Some(neighbor.asn),
        Rejection::FirstAs,
    )
}

fn check_actions(shared: &Shared) -> Result<(), Rejection> {
    let actions = shared.actions.as_ref().map_err(|error| match error {
        ActionError::RateNotANumber => Rejection::MalformedActions,
        ActionError::Interfering(_) => Rejection::InterferingActions,
    })?;
    let has_default_policy = (shared.sender())
        .is_some_and(|sender| !sender.neighbor.internal && sender.settings.import.is_none());
    reject_if(
        has_default_policy && actions.redirect.is_some(),
        Rejection::ExternalRedirect,
    )?;
    reject_if(
        has_default_policy && actions.mark.is_some(),
        Rejection::ExternalMark,
    )?;
    let targets = match &actions.redirect {
        Some(Redirect::Ip(targets)) if shared.sender().is_some() => targets.len(),
        _ => 0,
    };
    // Communities that the redirect attribute overrides are checked all the same.
    reject_if(
        targets.max(shared.targets.len()) > MAX_TARGETS,
        Rejection::TooManyTargets,
    )
}

pub(crate) fn reject_if(condition: bool, rejection: Rejection) -> Result<(), Rejection> {
    if condition { Err(rejection) } else { Ok(()) }
}
