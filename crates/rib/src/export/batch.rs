//! Groups the rules of one neighbour's export turn into UPDATEs.

use std::sync::Arc;

use bytes::Bytes;
use floodwall_bgp::{PathAttributes, UpdateEncoding, UpdatePacker};
use floodwall_flowspec::{Actions, Family};
use foldhash::HashMap;

use super::recipient::{Recipient, export_policy};
use super::{Exclusion, NotSent, TURN_RULES, WithheldReason};
use crate::path::PathData;
use crate::rule_store::{RuleIndex, RuleStore, StoredRule};
use crate::{Path, PreparedPolicy, guard};

/// How many octets of rules a neighbour is given before the next one has its turn.
const TURN_OCTETS: usize = 64 * 1024;
/// The most sets of attributes in a turn, since each may fill most of a message.
const TURN_GROUPS: usize = 256;
/// Larger attributes may leave room for only one rule in a message, so they count for every rule.
const LARGE_ATTRIBUTES: usize = 2048;

/// The content of a run of UPDATEs. With no attributes, the rules are withdrawn.
type UpdateContent = (
    UpdateEncoding,
    Family,
    Option<Arc<PathAttributes>>,
    Vec<RuleIndex>,
);

/// The UPDATEs encoded in this round, for reuse by other neighbours that get the same content.
pub(crate) type EncodedUpdates = HashMap<UpdateContent, Bytes>;

/// The announcements and withdrawals of one turn.
#[derive(Default)]
pub(crate) struct UpdateBatch {
    withdrawn: [Vec<RuleIndex>; Family::ALL.len()],
    groups: Vec<UpdateGroup>,
    /// Rules that arrived in different UPDATEs share a group if their attributes are equal.
    group_of: HashMap<(Family, Arc<PathAttributes>), usize>,
    exports: Vec<PathExport>,
    export_of: HashMap<*const PathData, usize>,
    /// The last index used in `exports`. Most rules arrived in the same UPDATE as the one before.
    last_export: usize,
    rule_count: usize,
    octets: usize,
}

/// Rules that are announced with the same attributes, or with none are withdrawn.
struct UpdateGroup {
    family: Family,
    attributes: Option<Arc<PathAttributes>>,
    packer: UpdatePacker,
    rules: Vec<RuleIndex>,
}

/// The export work that is done once for all paths that share their [`PathData`].
struct PathExport {
    data: Arc<PathData>,
    allowed: Result<(), Exclusion>,
    policy: Option<PreparedPolicy>,
    results: Vec<PolicyResult>,
}

/// One result of applying the export policy to those paths.
struct PolicyResult {
    family: Family,
    edited: Arc<PathAttributes>,
    /// Actions that the policy set, and that the guard against broad rules has not checked.
    unguarded: Option<Actions>,
    loses_interface_sets: bool,
    group: usize,
}

impl UpdateBatch {
    /// Returns the group in which a rule can be announced to the recipient. Adds nothing to it.
    pub fn find_group(
        &mut self,
        recipient: &Recipient,
        stored: &StoredRule,
        path: &Path,
    ) -> Result<usize, NotSent> {
        let index = self.find_export(recipient, &path.data);
        let family = stored.nlri.family();
        let export = &mut self.exports[index];
        export.allowed.map_err(NotSent::Excluded)?;
        let edited = (export.policy.as_mut()).map(|policy| policy.apply(&stored.nlri));
        let edited = edited.transpose().map_err(NotSent::Policy)?;
        (recipient.check_compatible(stored, &path.data)).map_err(NotSent::Withheld)?;
        let edited = edited.as_ref().unwrap_or(&path.data.attributes);
        let known = (export.results.iter())
            .position(|result| result.family == family && Arc::ptr_eq(&result.edited, edited));
        let result = known.unwrap_or_else(|| self.add_result(recipient, index, family, edited));
        let result = &self.exports[index].results[result];
        if (result.unguarded.as_ref()).is_some_and(|set| guard::is_broad(&stored.nlri, set)) {
            return Err(NotSent::Withheld(WithheldReason::Broad));
        }
        if result.loses_interface_sets {
            return Err(NotSent::Withheld(WithheldReason::NonTransitiveInterfaceSet));
        }
        match self.groups[result.group].packer.fits(&stored.nlri) {
            true => Ok(result.group),
            false => Err(NotSent::Withheld(WithheldReason::TooLong)),
        }
    }

    /// Returns the actions that a group's rules are announced with.
    pub fn actions(&self, group: usize) -> Actions {
        let attributes = self.groups[group].attributes.as_ref();
        (attributes.and_then(|it| it.rule.resolved_actions().ok())).unwrap_or_default()
    }

    pub fn announce(&mut self, group: usize, rule: RuleIndex, stored: &StoredRule) {
        self.groups[group].rules.push(rule);
        self.count(stored);
    }

    pub fn withdraw(&mut self, rule: RuleIndex, stored: &StoredRule) {
        self.withdrawn[stored.nlri.family() as usize].push(rule);
        self.count(stored);
    }

    fn count(&mut self, stored: &StoredRule) {
        let size = stored.exportable().map(|path| path.data.octets);
        self.rule_count += 1;
        self.octets += stored.nlri.as_bytes().len()
            + size.filter(|size| *size > LARGE_ATTRIBUTES).unwrap_or(0);
    }

    /// Returns whether the batch is as large as one turn may be.
    pub fn is_full(&self) -> bool {
        self.rule_count >= TURN_RULES
            || self.octets > TURN_OCTETS
            || self.groups.len() > TURN_GROUPS
    }

    pub fn withdrawn(&self) -> impl Iterator<Item = RuleIndex> {
        self.withdrawn.iter().flatten().copied()
    }

    /// Encodes the UPDATEs. Announcements go first, so a rule that replaces another leaves no gap.
    pub fn encode(
        self,
        encoding: UpdateEncoding,
        rules: &RuleStore,
        encoded: &mut EncodedUpdates,
    ) -> impl Iterator<Item = Bytes> {
        let announcements = (self.groups.into_iter()).filter(|group| !group.rules.is_empty());
        let withdrawals = (Family::ALL.into_iter().zip(self.withdrawn))
            .filter(|(_, rules)| !rules.is_empty())
            .map(move |(family, rules)| UpdateGroup {
                family,
                attributes: None,
                packer: encoding.withdrawal_packer(family),
                rules,
            });
        announcements.chain(withdrawals).map(move |group| {
            let content = (encoding, group.family, group.attributes, group.rules);
            let messages = encoded.entry(content).or_insert_with_key(|(.., indexes)| {
                let mut messages = Vec::new();
                let nlris = indexes.iter().map(|&rule| &rules[rule].nlri);
                group.packer.pack(nlris, &mut messages);
                messages.into()
            });
            messages.clone()
        })
    }

    fn find_export(&mut self, recipient: &Recipient, data: &Arc<PathData>) -> usize {
        let last = self.exports.get(self.last_export);
        if !last.is_some_and(|last| Arc::ptr_eq(&last.data, data)) {
            self.last_export = *self.export_of.entry(Arc::as_ptr(data)).or_insert_with(|| {
                let allowed = recipient.check_allowed(data);
                self.exports.push(PathExport {
                    data: data.clone(),
                    allowed,
                    policy: (allowed.ok()).and_then(|()| export_policy(recipient.settings, data)),
                    results: Vec::new(),
                });
                self.exports.len() - 1
            });
        }
        self.last_export
    }

    fn add_result(
        &mut self,
        recipient: &Recipient,
        index: usize,
        family: Family,
        edited: &Arc<PathAttributes>,
    ) -> usize {
        let PathExport { data, results, .. } = &mut self.exports[index];
        let attributes = Arc::new(recipient.attributes(data, edited));
        let entry = self.group_of.entry((family, attributes.clone()));
        let group = *entry.or_insert_with(|| {
            let encoding = recipient.negotiated.encoding;
            self.groups.push(UpdateGroup {
                family,
                packer: encoding.announcement_packer(family, &attributes),
                attributes: Some(attributes),
                rules: Vec::new(),
            });
            self.groups.len() - 1
        });
        let is_guarded = !recipient.speaker.allow_broad
            && !data.is_forced()
            && !Arc::ptr_eq(edited, &data.attributes);
        let unguarded = is_guarded.then(|| edited.rule.resolved_actions().ok());
        results.push(PolicyResult {
            family,
            edited: edited.clone(),
            unguarded: unguarded.flatten(),
            loses_interface_sets: recipient.loses_interface_sets(edited),
            group,
        });
        results.len() - 1
    }
}
