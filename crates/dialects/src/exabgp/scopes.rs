//! Finds the rules of an ExaBGP configuration that only some of its neighbours get.

use std::collections::{HashMap, HashSet};

use floodwall_flowspec::Nlri;
use floodwall_syntax::parsing::Diagnose;

use crate::ParseReport;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Scope<'a> {
    /// A neighbour, by its number in the file.
    Neighbor(usize),
    Template(&'a str),
}

/// The neighbours and templates that each rule is written in.
#[derive(Default)]
pub(super) struct Scopes<'a> {
    current: Option<Scope<'a>>,
    neighbors: usize,
    templates: HashSet<&'a str>,
    /// How many times each template is inherited.
    heirs: HashMap<&'a str, usize>,
    /// Where each match is first written, and all the scopes that have it.
    rules: HashMap<Nlri, (&'a str, HashSet<Scope<'a>>)>,
}

impl<'a> Scopes<'a> {
    pub fn enter(&mut self, name: &'a str, is_template: bool) {
        self.current = Some(if is_template {
            self.templates.insert(name);
            Scope::Template(name)
        } else {
            self.neighbors += 1;
            Scope::Neighbor(self.neighbors)
        });
    }

    pub fn leave(&mut self) {
        self.current = None;
    }

    pub fn is_in_neighbor(&self) -> bool {
        self.current.is_some()
    }

    pub fn inherit(&mut self, template: &'a str) {
        *self.heirs.entry(template).or_default() += 1;
    }

    pub fn add(&mut self, nlri: &Nlri, at: &'a str) {
        if let Some(scope) = self.current {
            let entry = self.rules.entry(nlri.clone());
            entry.or_insert((at, HashSet::new())).1.insert(scope);
        }
    }

    /// Warns of each rule that some neighbour lacks, and of each template that is not in the file.
    pub fn finish(self, report: &mut ParseReport<'a>) {
        let reach = |scope: &Scope<'_>| match scope {
            Scope::Neighbor(_) => 1,
            Scope::Template(name) => self.heirs.get(name).copied().unwrap_or(0),
        };
        let partial = (self.rules.values())
            .filter(|(_, scopes)| scopes.iter().map(reach).sum::<usize>() < self.neighbors)
            .map(|(at, _)| {
                at.annotate(
                    "only some of this file's neighbours get this rule, but floodwall sends it \
                     to all; choose with export policies",
                )
            });
        let missing = (self.heirs.keys())
            .filter(|name| !self.templates.contains(*name))
            .map(|name| {
                name.diagnose("is not a template in this file, so any rules in it are left out")
            });
        // Only the first warnings are shown, so their order must not depend on the hash tables.
        let mut warnings = Vec::from_iter(partial.chain(missing));
        warnings.sort_by_key(|warning| warning.at.as_ptr());
        warnings
            .into_iter()
            .for_each(|warning| report.warn(warning));
    }
}
