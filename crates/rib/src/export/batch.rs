//! Groups the rules of one neighbour's export turn into UPDATEs.

use std::sync::Arc;

use bytes::Bytes;
use floodwall_bgp::{Encoding, Packer, PathAttributes};
use floodwall_flowspec::{Actions, Family};
use foldhash::HashMap;

use super::offer::{Recipient, Withheld};
use crate::path::Shared;
use crate::rules::{HeldRule, RuleIndex, Rules};
use crate::{Path, Prepared, guard};

/// The content of a run of UPDATEs. With no attributes, the rules are withdrawn.
type Content = (
    Encoding,
    Family,
    Option<Arc<PathAttributes>>,
    Vec<RuleIndex>,
);

/// The UPDATEs encoded in this round, for reuse by other neighbours that get the same content.
pub(super) type Encoded = HashMap<Content, Bytes>;

#[derive(Default)]
pub(super) struct Batch {
    withdrawn: [Vec<RuleIndex>; Family::ALL.len()],
    groups: Vec<Group>,
    /// Rules that arrived in different UPDATEs share a group if their attributes are equal.
    group_of: HashMap<(Family, Arc<PathAttributes>), usize>,
    offers: Vec<Offer>,
    offer_of: HashMap<*const Shared, usize>,
    /// The last index used in `exports`. Most rules arrived in the same UPDATE as the one before.
    last_offer: usize,
}

/// Rules that are announced with the same attributes.
struct Group {
    family: Family,
    attributes: Arc<PathAttributes>,
    packer: Packer,
    rules: Vec<RuleIndex>,
}

/// The export work that is done once for all paths that share their [`PathData`].
struct Offer {
    shared: Arc<Shared>,
    is_meant: bool,
    policy: Option<Prepared>,
    variants: Vec<Variant>,
}

/// One result of applying the export policy to those paths.
struct Variant {
    family: Family,
    edited: Arc<PathAttributes>,
    /// Actions that the policy set, and that the guard has therefore not checked.
    unguarded: Option<Actions>,
    group: usize,
}

impl Batch {
    /// Adds a rule if it is to be advertised to the recipient, and returns whether it is.
    pub fn offer(
        &mut self,
        recipient: &Recipient,
        rule: RuleIndex,
        held: &HeldRule,
        path: &Path,
    ) -> Result<bool, Withheld> {
        let (place, family) = (self.find_offer(recipient, &path.shared), held.nlri.family());
        let offer = &mut self.offers[place];
        if !offer.is_meant {
            return Ok(false);
        }
        let Ok(edited) = offer
            .policy
            .as_mut()
            .map(|policy| policy.apply(&held.nlri))
            .transpose()
        else {
            return Ok(false);
        };
        recipient.can_take(held, &path.shared)?;
        let edited = edited.as_ref().unwrap_or(&path.shared.attributes);
        let known = (offer.variants.iter())
            .position(|variant| variant.family == family && Arc::ptr_eq(&variant.edited, edited));
        let variant = known.unwrap_or_else(|| self.add_variant(recipient, place, family, edited));
        let Variant {
            unguarded, group, ..
        } = &self.offers[place].variants[variant];
        if unguarded
            .as_ref()
            .is_some_and(|actions| guard::is_broad(&held.nlri, actions))
        {
            return Err(Withheld::Broad);
        }
        let group = &mut self.groups[*group];
        if !group.packer.fits(&held.nlri) {
            return Err(Withheld::TooLong);
        }
        group.rules.push(rule);
        Ok(true)
    }

    pub fn withdraw(&mut self, rule: RuleIndex, family: Family) {
        self.withdrawn[family as usize].push(rule);
    }

    pub fn withdrawn(&self) -> impl Iterator<Item = RuleIndex> {
        self.withdrawn.iter().flatten().copied()
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }

    /// Encodes the UPDATEs. Announcements go first, so a rule that replaces another leaves no gap.
    pub fn encode(
        self,
        encoding: Encoding,
        rules: &Rules,
        encoded: &mut Encoded,
    ) -> impl Iterator<Item = Bytes> {
        let announcements = (self.groups.into_iter()).map(|group| {
            (
                group.family,
                Some(group.attributes),
                group.packer,
                group.rules,
            )
        });
        let withdrawals = (Family::ALL.into_iter().zip(self.withdrawn))
            .filter(|(_, members)| !members.is_empty())
            .map(move |(family, members)| (family, None, encoding.withdrawing(family), members));
        (announcements
            .filter(|(.., members)| !members.is_empty())
            .chain(withdrawals))
        .map(move |(family, attributes, packer, members)| {
            let messages = encoded
                .entry((encoding, family, attributes, members))
                .or_insert_with_key(|(.., members)| {
                    let mut messages = Vec::new();
                    packer.pack(members.iter().map(|&rule| &rules[rule].nlri), &mut messages);
                    messages.into()
                });
            messages.clone()
        })
    }

    fn find_offer(&mut self, recipient: &Recipient, shared: &Arc<Shared>) -> usize {
        if !self
            .offers
            .get(self.last_offer)
            .is_some_and(|last| Arc::ptr_eq(&last.shared, shared))
        {
            self.last_offer = *self.offer_of.entry(Arc::as_ptr(shared)).or_insert_with(|| {
                let is_meant = recipient.is_meant(shared);
                let from = shared.sender().map(|sender| sender.neighbor.address);
                let policy = recipient.settings.export.as_ref().filter(|_| is_meant);
                self.offers.push(Offer {
                    shared: shared.clone(),
                    is_meant,
                    policy: policy.map(|policy| policy.prepare(from, &shared.attributes)),
                    variants: Vec::new(),
                });
                self.offers.len() - 1
            });
        }
        self.last_offer
    }

    fn add_variant(
        &mut self,
        recipient: &Recipient,
        place: usize,
        family: Family,
        edited: &Arc<PathAttributes>,
    ) -> usize {
        let Offer {
            shared, variants, ..
        } = &mut self.offers[place];
        let attributes = Arc::new(recipient.attributes(shared, edited));
        let group = *self
            .group_of
            .entry((family, attributes.clone()))
            .or_insert_with(|| {
                let packer = recipient.agreed.encoding.announcing(family, &attributes);
                self.groups.push(Group {
                    family,
                    attributes,
                    packer,
                    rules: Vec::new(),
                });
                self.groups.len() - 1
            });
        let is_guarded = !recipient.speaker.allow_broad
            && !shared.is_forced()
            && !Arc::ptr_eq(edited, &shared.attributes);
        let unguarded = is_guarded
            .then(|| edited.rule.picked_actions().ok())
            .flatten();
        variants.push(Variant {
            family,
            edited: edited.clone(),
            unguarded,
            group,
        });
        variants.len() - 1
    }
}
