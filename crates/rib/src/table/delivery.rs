//! Says which neighbours have a rule, and why each of the others does not.
//!
//! The Adj-RIBs-Out record only what was sent or withheld. The other reasons are worked out here,
//! on request, by the same checks that export uses.

use std::net::IpAddr;
use std::sync::Arc;

use floodwall_flowspec::{DeclaredComponent, Nlri, RuleAttributes};

use super::{LocalRule, Rib};
use crate::export::{Effect, NotSent, Recipient, UpdateBatch, check_audience, export_policy};
use crate::path_list::PathList;
use crate::peer::{PeerSession, PeerState};
use crate::rule_store::{RuleIndex, StoredRule};
use crate::{Exclusion, Path, Policy, PolicyRejection, PreparedPolicy, WithheldReason};

/// What has become of a rule at one neighbour.
#[derive(Clone, Debug, PartialEq)]
pub enum Delivery {
    /// The rule is advertised.
    Sent,
    /// The rule is advertised, but the export policy has removed its interface sets.
    SentWithoutInterfaceSet,
    /// The rule is advertised, but an exception to it in a block list waits for room.
    SentWithoutException,
    /// The rule, or a change to it, is about to be sent.
    Queued,
    /// The rule is not meant for the neighbour, or cannot reach it.
    Excluded(Exclusion),
    /// The neighbour's export policy rejects the rule.
    Rejected(Arc<Policy>, PolicyRejection),
    /// The rule is meant for the neighbour, but is withheld.
    Withheld(WithheldReason),
}

impl Delivery {
    /// Returns whether the neighbour has the rule, or is about to.
    pub fn is_delivered(&self) -> bool {
        !matches!(
            self,
            Self::Excluded(_) | Self::Rejected(..) | Self::Withheld(_)
        )
    }

    /// Returns whether the rule is withheld, or a term of the export policy rejects it.
    pub fn is_kept_back(&self) -> bool {
        matches!(self, Self::Rejected(..) | Self::Withheld(_))
    }

    /// Returns a word and a text for why the neighbour lacks the rule, or applies it differently.
    pub fn explain(&self, declared: &[DeclaredComponent]) -> Option<(&'static str, String)> {
        Some(match self {
            Self::Sent | Self::Queued => return None,
            Self::SentWithoutInterfaceSet => (
                "interface-set",
                "the export policy removes its interface sets, so it applies on every interface"
                    .into(),
            ),
            Self::SentWithoutException => (
                "exception",
                "an exception to it in a block list waits for room, so it may drop more than here"
                    .into(),
            ),
            Self::Excluded(why) => (why.cause(), why.to_string()),
            Self::Rejected(policy, why) => ("policy", policy.explain(*why)),
            Self::Withheld(why) => (why.cause(), why.explain(declared)),
        })
    }
}

/// A rule to ask about.
#[derive(Clone, Copy)]
struct Subject<'a> {
    stored: &'a StoredRule,
    /// The rule's index, if the RIB has a rule with this match.
    index: Option<RuleIndex>,
    /// Whether `stored` is only proposed, and so not what the Adj-RIBs-Out describe.
    is_proposed: bool,
}

impl Rib {
    /// Counts these rules by their delivery, for every neighbour or `only` for one.
    pub fn deliveries(
        &self,
        rules: &[Nlri],
        only: Option<IpAddr>,
    ) -> Vec<(IpAddr, Delivery, usize)> {
        let found = rules.iter().filter_map(|nlri| self.rules.find(nlri));
        let subjects = found.map(|rule| Subject {
            stored: &self.rules[rule],
            index: Some(rule),
            is_proposed: false,
        });
        self.tally(&Vec::from_iter(subjects), only)
    }

    /// Returns what [`deliveries`](Self::deliveries) would, if this local rule were added.
    pub fn predict_deliveries(&self, local: &LocalRule) -> Vec<(IpAddr, Delivery, usize)> {
        let stored = StoredRule {
            nlri: local.nlri.clone(),
            traits: local.nlri.encoding_summary(),
            paths: PathList::One(self.local_importer(local).import(local.nlri)),
            advertised_to: 0,
        };
        let subject = Subject {
            stored: &stored,
            index: self.rules.find(local.nlri),
            is_proposed: true,
        };
        self.tally(&[subject], None)
    }

    /// Returns the attributes that a neighbour's export policy gives a rule, if it accepts it.
    pub fn exported_attributes(&self, nlri: &Nlri, to: IpAddr) -> Option<RuleAttributes> {
        let settings = &self.peers[*self.peer_by_address.get(&to)?].settings;
        settings.export.as_ref()?;
        let path = self.rules[self.rules.find(nlri)?].exportable()?;
        let edited = export_policy(settings, &path.data)?.apply(nlri).ok()?;
        Some(edited.rule.clone())
    }

    fn tally(&self, subjects: &[Subject], only: Option<IpAddr>) -> Vec<(IpAddr, Delivery, usize)> {
        // Rules that share their attributes are kept from a neighbour together, which is quick.
        let data = |it: &Subject| it.stored.best().map(|path| Arc::as_ptr(&path.data));
        let runs = Vec::from_iter(subjects.chunk_by(|one, next| data(one) == data(next)));
        let addresses = (self.settings.neighbors.iter().map(|it| it.address))
            .take(if only.is_some() { 0 } else { usize::MAX })
            .chain(only);
        let mut counts: Vec<(IpAddr, Delivery, usize)> = Vec::new();
        for address in addresses {
            let Some(&peer) = self.peer_by_address.get(&address) else {
                continue;
            };
            let first = counts.len();
            let mut count = |delivery: Delivery, rules: usize| match counts[first..]
                .iter_mut()
                .find(|it| it.1 == delivery)
            {
                Some((.., known)) => *known += rules,
                None => counts.push((address, delivery, rules)),
            };
            for run in &runs {
                if let Err(why) = self.count_run(&self.peers[peer], run, &mut count) {
                    count(Delivery::Excluded(why), run.len());
                }
            }
        }
        counts
    }

    /// Counts the deliveries of rules that share their path, unless one reason excludes them all.
    fn count_run(
        &self,
        peer: &PeerState,
        run: &[Subject],
        count: &mut impl FnMut(Delivery, usize),
    ) -> Result<(), Exclusion> {
        let path = run[0].stored.best().ok_or(Exclusion::NotInUse)?;
        if path.is_observed() {
            return Err(Exclusion::Observed);
        }
        let settings = &*peer.settings;
        check_audience(settings, &path.data)?;
        let mut policy = export_policy(settings, &path.data);
        let (Some(neighbor), Some(session)) = (&peer.neighbor, &peer.session) else {
            if policy.is_none() && settings.accepts.is_none() {
                return Err(Exclusion::SessionDown);
            }
            // A reason that will outlast the outage is worth more than the outage.
            for Subject { stored, .. } in run {
                let lacking = (settings.accepts)
                    .and_then(|it| stored.nlri.components().difference(it).iter().next());
                let why = match (policy.as_mut().map(|it| it.apply(&stored.nlri)), lacking) {
                    (Some(Err(why)), _) => NotSent::Policy(why),
                    (_, Some(code)) => NotSent::Withheld(WithheldReason::NotAccepted(code)),
                    _ => NotSent::Excluded(Exclusion::SessionDown),
                };
                count(not_sent(peer, why), 1);
            }
            return Ok(());
        };
        let recipient = Recipient {
            speaker: &self.settings,
            neighbor,
            settings,
            negotiated: &session.negotiated,
        };
        recipient.check_allowed(&path.data)?;
        let mut scratch = UpdateBatch::default();
        for &subject in run {
            let delivery = match delivery(subject, path, session, &recipient, &mut scratch) {
                Ok(Delivery::Sent) if loses_interface_sets(subject, path, policy.as_mut()) => {
                    Delivery::SentWithoutInterfaceSet
                }
                Ok(delivery) => delivery,
                Err(why) => not_sent(peer, why),
            };
            count(delivery, 1);
        }
        Ok(())
    }
}

fn delivery(
    Subject {
        stored,
        index,
        is_proposed,
    }: Subject,
    path: &Path,
    PeerSession {
        adj_rib_out,
        negotiated,
        ..
    }: &PeerSession,
    recipient: &Recipient,
    scratch: &mut UpdateBatch,
) -> Result<Delivery, NotSent> {
    if !negotiated.families.contains(stored.nlri.family()) {
        return Err(NotSent::Excluded(Exclusion::Family));
    }
    let limit = adj_rib_out.limit.as_deref();
    if let Some(rule) = index.filter(|&rule| !is_proposed && !adj_rib_out.is_pending(rule)) {
        if let Some(why) = adj_rib_out.why_withheld(rule) {
            return Err(NotSent::Withheld(why));
        }
        if adj_rib_out.is_advertised(rule) {
            return Ok(
                match limit.is_some_and(|it| it.admission.lacks_listed_exception(rule)) {
                    true => Delivery::SentWithoutException,
                    false => Delivery::Sent,
                },
            );
        }
    }
    let group = scratch.find_group(recipient, stored, path)?;
    if !is_proposed {
        return Ok(Delivery::Queued);
    }
    let kind = (path.class(), Effect::of(&scratch.actions(group)));
    let full = limit.filter(|limit| {
        !index.is_some_and(|rule| limit.admission.is_admitted(rule))
            && !(limit.admission).would_admit(&stored.nlri, kind)
    });
    full.map_or(Ok(Delivery::Sent), |it| Err(NotSent::Withheld(it.reason())))
}

fn loses_interface_sets(
    subject: Subject,
    path: &Path,
    policy: Option<&mut PreparedPolicy>,
) -> bool {
    (policy.filter(|_| path.attributes().rule.has_interface_set()))
        .and_then(|policy| policy.apply(&subject.stored.nlri).ok())
        .is_some_and(|edited| !edited.rule.has_interface_set())
}

fn not_sent(peer: &PeerState, why: NotSent) -> Delivery {
    match (why, &peer.settings.export) {
        (NotSent::Excluded(why), _) => Delivery::Excluded(why),
        (NotSent::Withheld(why), _) => Delivery::Withheld(why),
        (NotSent::Policy(why), Some(policy)) => Delivery::Rejected(policy.clone(), why),
        (NotSent::Policy(_), None) => Delivery::Excluded(Exclusion::NoExportPolicy),
    }
}
