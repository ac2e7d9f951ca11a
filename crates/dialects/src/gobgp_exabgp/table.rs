//! Tracks the rules that remain after a sequence of commands that add, replace and remove them.

use std::collections::HashMap;

use floodwall_flowspec::{Family, Nlri, Rule, RuleAttributes};
use floodwall_syntax::parsing::Fault;

use crate::Report;

struct Held<'a> {
    at: &'a str,
    name: Option<&'a str>,
    attributes: RuleAttributes,
}

#[derive(Default)]
pub(crate) struct Table<'a> {
    families: HashMap<Family, HashMap<Nlri, Held<'a>>>,
}

impl<'a> Table<'a> {
    pub fn add(&mut self, at: &'a str, name: Option<&'a str>, rule: Rule, report: &mut Report<'a>) {
        let Rule { nlri, attributes } = rule;
        let rules = self.families.entry(nlri.family()).or_default();
        match rules.get(&nlri) {
            Some(held) if held.attributes == attributes => return,
            Some(_) => {
                let message = "this replaces the actions of an earlier rule with the same match";
                report.warn(Fault::new(at, message));
            }
            None => {}
        }
        rules.insert(
            nlri,
            Held {
                at,
                name,
                attributes,
            },
        );
    }

    pub fn remove(&mut self, at: &'a str, nlri: &Nlri, report: &mut Report<'a>) {
        let rules = self.families.get_mut(&nlri.family());
        if rules.and_then(|rules| rules.remove(nlri)).is_none() {
            let message = "this removes a rule that the file has not added, so it has no effect";
            report.warn(Fault::new(at, message));
        }
    }

    pub fn clear(&mut self, family: Family) {
        self.families.remove(&family);
    }

    pub fn finish(self, report: &mut Report<'a>) {
        for (nlri, held) in self.families.into_values().flatten() {
            let attributes = held.attributes;
            report.rule(held.at, held.name, Rule { nlri, attributes });
        }
    }
}
