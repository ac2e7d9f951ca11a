//! Evaluates a policy for many rules that share their attributes, caching the common work.

use std::net::IpAddr;
use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::Nlri;
use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use super::{ActionSet, Policy, PolicyRejection, PolicyTerm, RejectionCause, TermDecision};

/// A policy, bound to one sender and one set of attributes.
///
/// Edits turn those attributes into other *versions*. A term's result for a version is cached when
/// the first rule reaches it, so later rules pay only for the tests of their own components.
#[derive(Clone, Debug)]
pub struct PreparedPolicy {
    policy: Arc<Policy>,
    from: Option<IpAddr>,
    customer: Option<Arc<str>>,
    /// The distinct versions; the first is the original. Inline, as many UPDATEs hold one rule.
    versions: SmallVec<[AttributeVersion; 2]>,
    /// The index in `versions` of each version but the first.
    edited: HashMap<Arc<PathAttributes>, u32>,
}

#[derive(Clone, Debug)]
struct AttributeVersion {
    attributes: Arc<PathAttributes>,
    /// The cached result of each term.
    results: SmallVec<[TermResult; 8]>,
}

/// The cached result of one term for one version of the attributes.
#[derive(Clone, Copy, Debug, PartialEq)]
enum TermResult {
    Unknown,
    /// The conditions on attributes fail.
    Skip,
    /// The conditions on attributes hold, but no rule has yet met those on the NLRI.
    AttributesMatch,
    /// A rule that meets the conditions on the NLRI gets the version with this index.
    Pass(u32),
    /// A rule that meets the conditions on the NLRI is rejected.
    Reject(RejectionCause),
}

impl Policy {
    /// Binds the policy to the attributes of some rules. `from` is `None` for local rules.
    pub fn prepare(
        self: &Arc<Self>,
        from: Option<IpAddr>,
        attributes: &Arc<PathAttributes>,
    ) -> PreparedPolicy {
        PreparedPolicy {
            policy: self.clone(),
            from,
            customer: None,
            versions: smallvec![AttributeVersion::new(self, attributes.clone())],
            edited: HashMap::default(),
        }
    }
}

impl AttributeVersion {
    fn new(policy: &Policy, attributes: Arc<PathAttributes>) -> Self {
        let results = smallvec![TermResult::Unknown; policy.terms.len()];
        Self {
            attributes,
            results,
        }
    }
}

impl PreparedPolicy {
    /// Says which customer's the rules are, if any. Call it before [`apply`](Self::apply).
    #[must_use]
    pub fn for_customer(mut self, name: Option<&Arc<str>>) -> Self {
        self.customer = name.cloned();
        self
    }

    /// Evaluates the policy for a rule, and returns its attributes if it is accepted. Equal results
    /// share one `Arc`, and unchanged attributes are the `Arc` that was given.
    pub fn apply(&mut self, nlri: &Nlri) -> Result<Arc<PathAttributes>, PolicyRejection> {
        let mut version = 0;
        for index in 0..self.policy.terms.len() {
            match self.evaluate(version, index, nlri) {
                TermResult::Reject(cause) => return Err(PolicyRejection(cause)),
                TermResult::Pass(next) => version = next as usize,
                _ => continue,
            }
            if self.policy.terms[index].then == Some(TermDecision::Accept) {
                return Ok(self.versions[version].attributes.clone());
            }
        }
        Err(PolicyRejection(RejectionCause::End))
    }

    /// Evaluates the term at `index` for this rule. Returns `Skip`, `Pass` or `Reject`.
    fn evaluate(&mut self, version: usize, index: usize, nlri: &Nlri) -> TermResult {
        let conditions = &self.policy.terms[index].conditions;
        let AttributeVersion {
            attributes,
            results,
        } = &mut self.versions[version];
        let result = &mut results[index];
        if *result == TermResult::Unknown {
            let hold = conditions.matches_customer(self.customer.as_deref())
                && conditions.match_path(self.from, attributes);
            *result = if hold {
                TermResult::AttributesMatch
            } else {
                TermResult::Skip
            };
        }
        if *result == TermResult::Skip || !conditions.matches_nlri(nlri) {
            return TermResult::Skip;
        }
        if *result != TermResult::AttributesMatch {
            return *result;
        }
        let result = self.apply_term(version, index);
        self.versions[version].results[index] = result;
        result
    }

    fn apply_term(&mut self, version: usize, index: usize) -> TermResult {
        let PolicyTerm { edits, then, .. } = &self.policy.terms[index];
        let attributes = &self.versions[version].attributes;
        // `Policy::new` has bounded the number of terms.
        let term = index as u16;
        if let Some(allowed) = self.policy.terms[index].allow_actions
            && let Some(action) = ActionSet::of(&attributes.rule).first_outside(allowed)
        {
            return TermResult::Reject(RejectionCause::NotAllowed { term, action });
        }
        if *then == Some(TermDecision::Reject) {
            return TermResult::Reject(RejectionCause::Rejected { term });
        }
        if edits.is_empty() {
            return TermResult::Pass(version as u32);
        }
        let mut edited = PathAttributes::clone(attributes);
        edits.apply(&mut edited);
        TermResult::Pass(self.version_index(edited))
    }

    fn version_index(&mut self, attributes: PathAttributes) -> u32 {
        if attributes == *self.versions[0].attributes {
            return 0;
        }
        let entry = self.edited.entry(Arc::new(attributes));
        *entry.or_insert_with_key(|attributes| {
            (self.versions).push(AttributeVersion::new(&self.policy, attributes.clone()));
            self.versions.len() as u32 - 1
        })
    }
}
