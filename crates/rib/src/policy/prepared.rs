//! Evaluates a policy for many rules that share their attributes, caching the common work.

use std::net::IpAddr;
use std::sync::Arc;

use floodwall_bgp::PathAttributes;
use floodwall_flowspec::Nlri;
use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use super::{ActionSet, Cause, Policy, Refusal, Term, Verdict};

/// A policy, bound to one sender and one set of attributes.
///
/// Edits turn those attributes into other *versions*. A term's result for a version is cached when
/// the first rule reaches it, so later rules pay only for the tests of their own components.
#[derive(Debug)]
pub struct Prepared {
    policy: Arc<Policy>,
    from: Option<IpAddr>,
    /// The distinct versions; the first is the original. Inline, as many UPDATEs hold one rule.
    versions: SmallVec<[Version; 2]>,
    /// The index in `versions` of each version but the first.
    edited: HashMap<Arc<PathAttributes>, u32>,
}

#[derive(Debug)]
struct Version {
    attributes: Arc<PathAttributes>,
    /// The cached result of each term.
    steps: SmallVec<[Step; 8]>,
}

/// The cached result of one term for one version of the attributes.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Untried,
    /// The conditions on attributes fail.
    Skip,
    /// The conditions on attributes hold, but no rule has yet met those on the NLRI.
    Open,
    /// A rule that meets the conditions on the NLRI gets the version with this index.
    Pass(u32),
    /// A rule that meets the conditions on the NLRI is rejected.
    Refuse(Cause),
}

impl Policy {
    /// Binds the policy to the attributes of some rules. `from` is `None` for local rules.
    pub fn prepare(
        self: &Arc<Self>,
        from: Option<IpAddr>,
        attributes: &Arc<PathAttributes>,
    ) -> Prepared {
        Prepared {
            policy: self.clone(),
            from,
            versions: smallvec![Version::new(self, attributes.clone())],
            edited: HashMap::default(),
        }
    }
}

impl Version {
    fn new(policy: &Policy, attributes: Arc<PathAttributes>) -> Self {
        let steps = smallvec![Step::Untried; policy.terms.len()];
        Self { attributes, steps }
    }
}

impl Prepared {
    /// Evaluates the policy for a rule, and returns its attributes if it is accepted. Equal results
    /// share one `Arc`, and unchanged attributes are the `Arc` that was given.
    pub fn apply(&mut self, nlri: &Nlri) -> Result<Arc<PathAttributes>, Refusal> {
        let mut version = 0;
        for index in 0..self.policy.terms.len() {
            match self.step(version, index, nlri) {
                Step::Refuse(cause) => return Err(Refusal(cause)),
                Step::Pass(next) => version = next as usize,
                _ => continue,
            }
            if self.policy.terms[index].then == Some(Verdict::Accept) {
                return Ok(self.versions[version].attributes.clone());
            }
        }
        Err(Refusal(Cause::End))
    }

    /// Evaluates the term at `index` for this rule. Returns `Skip`, `Pass` or `Reject`.
    fn step(&mut self, version: usize, index: usize, nlri: &Nlri) -> Step {
        let conditions = &self.policy.terms[index].conditions;
        let Version { attributes, steps } = &mut self.versions[version];
        let step = &mut steps[index];
        if *step == Step::Untried {
            let hold = conditions.hold_for_path(self.from, attributes);
            *step = if hold { Step::Open } else { Step::Skip };
        }
        if *step == Step::Skip || !conditions.hold_for_rule(nlri) {
            return Step::Skip;
        }
        if *step != Step::Open {
            return *step;
        }
        let step = self.carry_out(version, index);
        self.versions[version].steps[index] = step;
        step
    }

    fn carry_out(&mut self, version: usize, index: usize) -> Step {
        let Term {
            allow_actions,
            edits,
            then,
            ..
        } = &self.policy.terms[index];
        let attributes = &self.versions[version].attributes;
        // `Policy::new` has bounded the number of terms.
        let term = index as u16;
        if let Some(allowed) = *allow_actions
            && let Some(action) = ActionSet::of(&attributes.rule).first_outside(allowed)
        {
            return Step::Refuse(Cause::NotAllowed { term, action });
        }
        if *then == Some(Verdict::Reject) {
            return Step::Refuse(Cause::Rejected { term });
        }
        if edits.is_empty() {
            return Step::Pass(version as u32);
        }
        let mut edited = PathAttributes::clone(attributes);
        edits.make(&mut edited);
        Step::Pass(self.place_of(edited))
    }

    fn place_of(&mut self, attributes: PathAttributes) -> u32 {
        if attributes == *self.versions[0].attributes {
            return 0;
        }
        let entry = self.edited.entry(Arc::new(attributes));
        *entry.or_insert_with_key(|attributes| {
            (self.versions).push(Version::new(&self.policy, attributes.clone()));
            self.versions.len() as u32 - 1
        })
    }
}
