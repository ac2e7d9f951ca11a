//! The checks made once, when a path arrives: loops, the import policy and the actions.

use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::{ActionError, Nlri, Redirect};

use crate::customer::{ExclusiveActions, confine};
use crate::path::{PathData, PathSource, SourceNeighbor};
use crate::reject_reason::{RejectReason, reject_if};
use crate::{CustomerSettings, Path, PreparedPolicy, RibSettings, RuleClass, validation};

/// The most addresses that a neighbour's rule may redirect to. Each is watched for each rule, so
/// without a bound the cost of one UPDATE could be quadratic in its length.
pub(crate) const MAX_TARGETS: usize = 32;

/// Builds the paths of rules that arrived with the same attributes from the same source.
#[derive(Clone)]
pub(crate) struct Importer {
    received: Arc<PathAttributes>,
    source: PathSource,
    class: RuleClass,
    customer: Option<Arc<CustomerSettings>>,
    /// The result of the checks that look only at the received attributes.
    admitted: Result<(), RejectReason>,
    policy: Option<PreparedPolicy>,
    variants: Vec<Variant>,
}

/// One result of the import policy, with its path data and the result of the action checks.
#[derive(Clone)]
struct Variant {
    edited: Arc<PathAttributes>,
    data: Arc<PathData>,
    result: Result<(), RejectReason>,
}

impl Importer {
    pub fn new(settings: &RibSettings, source: PathSource, received: Arc<PathAttributes>) -> Self {
        let (looped, policy) = match &source {
            PathSource::Local { refusal_reason, .. } => (
                reject_if(refusal_reason.is_some(), RejectReason::RefusedByCaller),
                None,
            ),
            PathSource::Neighbor(sender) => (
                check_loops(settings, sender, &received),
                (sender.settings.import.as_ref())
                    .map(|policy| policy.prepare(Some(sender.neighbor.address), &received))
                    .map(|it| {
                        it.for_customer(sender.settings.customer.as_ref().map(|it| &it.name))
                    }),
            ),
        };
        let class = match &source {
            PathSource::Local { class, .. } => class.clone(),
            PathSource::Neighbor(sender) => (sender.settings.customer.as_ref())
                .map_or(RuleClass::Operator, |it| {
                    RuleClass::Customer(it.name.clone())
                }),
        };
        let customer = class.customer().map(|name| settings.customer(name));
        // The customer's own actions are checked, as those that our policy sets are trusted.
        let allowed = customer.map_or(Ok(()), |customer| {
            let customer = customer.ok_or(RejectReason::NoSuchCustomer)?;
            (customer.check_actions(&received.rule)).map_err(RejectReason::NotAllowed)
        });
        Self {
            received,
            source,
            customer: customer.flatten().cloned(),
            class,
            admitted: looped.and(allowed),
            policy,
            variants: Vec::new(),
        }
    }

    pub fn received(&self) -> &PathAttributes {
        &self.received
    }

    /// Returns the rule's path. Any reject reason in it is [permanent](RejectReason::is_permanent).
    pub fn import(&mut self, nlri: &Nlri) -> Path {
        let edited = self.admitted.and_then(|()| {
            if let Some(customer) = &self.customer {
                (customer.check_match(nlri)).map_err(RejectReason::NotAllowed)?;
            }
            let outcome = self.policy.as_mut().map(|policy| policy.apply(nlri));
            outcome.transpose().map_err(RejectReason::Policy)
        });
        let attributes = match &edited {
            Ok(Some(attributes)) => attributes,
            Ok(None) | Err(_) => &self.received,
        };
        let known = (self.variants.iter()).position(|it| Arc::ptr_eq(&it.edited, attributes));
        let variant = known.unwrap_or(self.variants.len());
        if known.is_none() {
            let data = self.path_data(attributes);
            self.variants.push(Variant {
                edited: attributes.clone(),
                result: check_actions(&data),
                data: Arc::new(data),
            });
        }
        let Variant { data, result, .. } = &self.variants[variant];
        let result = (edited.and(*result)).and_then(|()| validation::check_destination(nlri, data));
        Path {
            data: data.clone(),
            rejection: result.err(),
            relay_only: None,
            stale: false,
        }
    }

    fn path_data(&self, edited: &Arc<PathAttributes>) -> PathData {
        let received = &self.received;
        let is_confined = self.customer.is_some() || self.class == RuleClass::Detector;
        let attributes = match is_confined && self.admitted.is_ok() {
            true => confine(received, edited),
            false => edited.clone(),
        };
        let (picks, targets) = match &self.source {
            PathSource::Local { .. } => (false, Vec::new()),
            PathSource::Neighbor(sender) => (
                sender.settings.pick_on_conflict,
                validation::targets(sender, received, &attributes),
            ),
        };
        PathData {
            source: self.source.clone(),
            class: self.class.clone(),
            customer: self.customer.clone(),
            exclusive: ExclusiveActions::of(&attributes.rule),
            received: received.clone(),
            actions: if picks {
                attributes.rule.resolved_actions()
            } else {
                attributes.rule.actions()
            },
            attributes,
            targets,
            octets: octets(received),
        }
    }
}

fn octets(attributes: &PathAttributes) -> usize {
    let (rule, segments) = (&attributes.rule, &attributes.as_path.segments);
    let asns = (segments.iter()).map(|one| size_of_val(one) + size_of_val(&*one.asns));
    let unknown = (attributes.unknown.iter()).map(|one| size_of_val(one) + one.value.len());
    asns.chain(unknown).sum::<usize>()
        + size_of_val(&*attributes.cluster_list)
        + size_of_val(&*rule.communities)
        + size_of_val(&*rule.large_communities)
        + size_of_val(&*rule.extended_communities)
}

fn check_loops(
    settings: &RibSettings,
    sender: &SourceNeighbor,
    attributes: &PathAttributes,
) -> Result<(), RejectReason> {
    let (neighbor, as_path) = (&sender.neighbor, &attributes.as_path);
    reject_if(as_path.contains(settings.asn), RejectReason::AsLoop)?;
    let is_ours = attributes.originator_id == Some(settings.router_id);
    reject_if(is_ours, RejectReason::OriginatorLoop)?;
    let was_reflected = attributes.cluster_list.contains(&settings.router_id);
    reject_if(was_reflected, RejectReason::ClusterLoop)?;
    let checks_first_as = !neighbor.internal && sender.settings.enforce_first_as;
    let wrong_first_as = checks_first_as && as_path.first_asn() != Some(neighbor.asn);
    reject_if(wrong_first_as, RejectReason::FirstAs)
}

fn check_actions(data: &PathData) -> Result<(), RejectReason> {
    let actions = data.actions.as_ref().map_err(|error| match error {
        ActionError::RateNotANumber => RejectReason::MalformedActions,
        ActionError::Interfering(_) => RejectReason::InterferingActions,
    })?;
    // A customer's `allow-actions` replaces the default, as an import policy does.
    let has_default_policy = data.customer.is_none()
        && (data.sender())
            .is_some_and(|sender| !sender.neighbor.internal && sender.settings.import.is_none());
    if has_default_policy {
        reject_if(actions.redirect.is_some(), RejectReason::ExternalRedirect)?;
        reject_if(actions.mark.is_some(), RejectReason::ExternalMark)?;
    }
    let targets = match &actions.redirect {
        Some(Redirect::Ip(targets)) if data.sender().is_some() => targets.len(),
        _ => 0,
    };
    // Communities that the redirect attribute overrides are checked all the same.
    let count = targets.max(data.targets.len());
    reject_if(count > MAX_TARGETS, RejectReason::TooManyTargets)
}
