//! Tracks the rules that remain after a sequence of commands that add, replace and remove them.

use std::collections::HashMap;

use floodwall_flowspec::{Family, Nlri, Rule};
use floodwall_syntax::parsing::Diagnose;

use crate::ParseReport;

struct AddedRule<'a> {
    at: &'a str,
    name: Option<&'a str>,
    rule: Rule,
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
        let rules = self.families.entry(rule.nlri.family()).or_default();
        match rules.get(&rule.nlri) {
            Some(added) if added.rule == rule => return,
            Some(_) => {
                let message = "this replaces the actions of an earlier rule with the same match";
                report.warn(at.annotate(message));
            }
            None => {}
        }
        rules.insert(rule.nlri.clone(), AddedRule { at, name, rule });
    }

    pub fn remove(&mut self, at: &'a str, nlri: &Nlri, report: &mut ParseReport<'a>) {
        let rules = self.families.get_mut(&nlri.family());
        if rules.and_then(|rules| rules.remove(nlri)).is_none() {
            let message = "this removes a rule that the file has not added, so it has no effect";
            report.warn(at.annotate(message));
        }
    }

    pub fn clear(&mut self, family: Family) {
        self.families.remove(&family);
    }

    pub fn finish(self, report: &mut ParseReport<'a>) {
        for (_, added) in self.families.into_values().flatten() {
            report.add_rule(added.at, added.name, added.rule);
        }
    }
}
