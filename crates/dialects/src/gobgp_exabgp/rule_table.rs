//! Tracks the rules that remain after a sequence of commands that add, replace and remove them.

use std::collections::HashMap;

use floodwall_flowspec::{Family, Nlri, Rule, RuleAttributes};
use floodwall_syntax::parsing::Diagnostic;

use crate::ParseReport;

struct AddedRule<'a> {
    at: &'a str,
    name: Option<&'a str>,
    attributes: RuleAttributes,
}

#[derive(Default)]
pub(crate) struct RuleTable<'a> {
    families: HashMap<Family, HashMap<Nlri, AddedRule<'a>>>,
}

impl<'a> RuleTable<'a> {
    pub fn add(
        &mut self,
        at: &'a str,
        name: Option<&'a str>,
        rule: Rule,
        report: &mut ParseReport<'a>,
    ) {
        let Rule { nlri, attributes } = rule;
        let rules = self.families.entry(nlri.family()).or_default();
        match rules.get(&nlri) {
            Some(added) if added.attributes == attributes => return,
            Some(_) => {
                let message = "this replaces the actions of an earlier rule with the same match";
                report.warn(Diagnostic::new(at, message));
            }
            None => {}
        }
        rules.insert(
            nlri,
            AddedRule {
                at,
                name,
                attributes,
            },
        );
    }

    pub fn remove(&mut self, at: &'a str, nlri: &Nlri, report: &mut ParseReport<'a>) {
        let rules = self.families.get_mut(&nlri.family());
        if rules.and_then(|rules| rules.remove(nlri)).is_none() {
            let message = "this removes a rule that the file has not added, so it has no effect";
            report.warn(Diagnostic::new(at, message));
        }
    }

    pub fn clear(&mut self, family: Family) {
        self.families.remove(&family);
    }

    pub fn finish(self, report: &mut ParseReport<'a>) {
        for (nlri, added) in self.families.into_values().flatten() {
            let attributes = added.attributes;
            report.add_rule(added.at, added.name, Rule { nlri, attributes });
        }
    }
}
