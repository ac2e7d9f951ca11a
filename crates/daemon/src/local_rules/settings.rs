//! Checks a new local rule against the configuration and the guard (no overly broad rules), and
//! finds the stored rules whose meaning a change of configuration would alter.

use std::sync::Arc;

use floodwall_detect::Mode;
use floodwall_flowspec::{
    Anchor, ComponentSet, DeclaredComponent, Incompatibilities, MatchSpace, Nlri, Rule,
};
use floodwall_rib::OriginateError;
use floodwall_syntax::Vocabulary;

use crate::config::Config;
use crate::model::{DetectorRule, RequestError, RuleMetadata, StoredRule};

/// The stored length of a declaration: the operator's description of a component type of their own.
const DECLARATION_OCTETS: usize = 5;

/// The part of the configuration that the store thread uses.
pub(super) struct RuleSettings {
    pub vocabulary: Vocabulary,
    pub max_rules: usize,
    pub max_token_rules: usize,
    pub log_entries: usize,
    has_redirect_attribute: bool,
    allow_broad: bool,
    /// The owners of the holds of the groups in mode `mitigate`.
    mitigating: Vec<String>,
}

impl RuleSettings {
    pub fn of(config: &Config) -> Self {
        let mitigating = config.detect.iter().filter(|it| it.mode == Mode::Mitigate);
        Self {
            mitigating: mitigating.map(|it| DetectorRule::owner(&it.name)).collect(),
            vocabulary: config.vocabulary(),
            max_rules: config.limits.rules,
            max_token_rules: config.limits.token_rules,
            log_entries: config.limits.log_entries,
            has_redirect_attribute: config.experimental.redirect_attribute.is_some(),
            allow_broad: config.guard.allow_broad,
        }
    }

    /// Whether this is the detector's hold for a group that is gone, or no longer mitigates.
    pub fn has_stopped_mitigating(&self, hold: &RuleMetadata) -> bool {
        hold.is_detectors && !self.mitigating.contains(&hold.owner)
    }

    /// Makes the checks of a rule that do not depend on other rules.
    pub fn check(&self, rule: &Rule, force: bool) -> Result<(), RequestError> {
        if let Some(code) = rule.nlri.unknown_type() {
            return Err(RequestError::rule_refused(format!(
                "it cannot be read from component type {code} on, so it can only be relayed"
            )));
        }
        let known = ComponentSet::BASE.union(self.vocabulary.codes());
        if let Some(code) = rule.nlri.components().difference(known).iter().next() {
            return Err(RequestError::rule_refused(format!(
                "no [[experimental.component]] declares its component type {code}"
            )));
        }
        if rule.attributes.redirect_attribute.is_some() && !self.has_redirect_attribute {
            return Err(RequestError::rule_refused(
                "`as ASN` needs `redirect-attribute` under [experimental]",
            ));
        }
        OriginateError::check(rule, force || self.allow_broad).map_err(|cause| match cause {
            OriginateError::Actions(_)
            | OriginateError::ActionViolation(_)
            | OriginateError::EncodingViolation(_) => {
                RequestError::Invalid(format!("the rule cannot be added: {cause}"))
            }
            OriginateError::Broad(_) | OriginateError::Full(_) => RequestError::rule_refused(cause),
        })
    }

    /// Encodes the declarations of the rule's components, for [`RuleMetadata::declared`].
    pub fn encode_declarations(&self, nlri: &Nlri) -> Vec<u8> {
        let mut used = Vec::from_iter(
            (self.vocabulary.declared.iter()).filter(|each| nlri.components().contains(each.code)),
        );
        used.sort_by_key(|each| each.code);
        used.into_iter().flat_map(encode_declaration).collect()
    }

    /// Prepares a stored rule for the RIB.
    pub fn stored_rule(&self, nlri: Nlri, metadata: Arc<RuleMetadata>) -> StoredRule {
        let config_error = (self.missing_setting(&metadata)).map(|missing| {
            format!("it needs {missing}: put that back and reload, or delete the rule")
        });
        StoredRule {
            nlri,
            metadata,
            config_error,
        }
    }

    /// Names a setting that a stored rule needs to keep its meaning, if the configuration lacks it.
    pub fn missing_setting(&self, metadata: &RuleMetadata) -> Option<String> {
        if metadata.attributes.redirect_attribute.is_some() && !self.has_redirect_attribute {
            return Some("`redirect-attribute` under [experimental]".into());
        }
        let is_kept = |old: &[u8]| {
            (self.vocabulary.declared.iter()).any(|new| encode_declaration(new) == old)
        };
        let (stored, _) = metadata.declared.as_chunks::<DECLARATION_OCTETS>();
        let [code, anchor, high, low, size] = *stored.iter().find(|old| !is_kept(*old))?;
        let anchor = ["ip", "l4"].get(usize::from(anchor)).unwrap_or(&"payload");
        Some(format!(
            "component type {code} declared at {anchor}+{} with size {size}",
            u16::from_be_bytes([high, low])
        ))
    }
}

/// Encodes a declaration. The result is stored with rules, so its layout must not change.
fn encode_declaration(declared: &DeclaredComponent) -> [u8; DECLARATION_OCTETS] {
    let anchor = match declared.anchor {
        Anchor::Ip => 0,
        Anchor::Transport => 1,
        Anchor::Payload => 2,
    };
    let [high, low] = declared.offset.to_be_bytes();
    [declared.code, anchor, high, low, declared.size]
}

/// Returns warnings for a match that no packet can meet, or that some neighbours mishandle.
pub(super) fn match_warnings(nlri: &Nlri) -> impl Iterator<Item = String> + use<> {
    let unmatchable = (MatchSpace::of(nlri).why_empty())
        .map(|why| format!("the rule can match no packet, as {why}"));
    let found = nlri.encoding_summary().incompatibilities;
    let incompatibility = found.first_common(Incompatibilities::RARE).map(|incompatibility| {
        format!(
            "the rule has {incompatibility}, on which some neighbours reset the session or misread it \
             (cautious = true withholds it from one)"
        )
    });
    unmatchable.into_iter().chain(incompatibility)
}
