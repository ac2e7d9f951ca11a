//! Groups Junos statements by flow route, wherever they appear, and builds a rule from each route.

use std::collections::{HashMap, HashSet};

use floodwall_flowspec::{Flow, IpVersion, RouteDistinguisher, Rule, RuleAttributes};
use floodwall_syntax::parsing::{Diagnose, Parsed, starts_with_digit};

use super::actions::{self, parse_member, parse_target};
use super::leaf::{Leaf, is_bracket, leaves};
use super::misplaced::{find_section, refuse_misplaced, resembles_flow};
use super::{interface_group, is_one_of, matches};
use crate::ParseReport;
use crate::assembly::{add_communities, assemble};

/// The most values kept for one route. No rule has room for this many.
const MAX_LEAVES: usize = 4096;
/// The most words in a path that can lead to a part of a flow route.
const MAX_DEPTH: usize = 12;
/// The longest word in such a path, in bytes.
const MAX_WORD: usize = 255;

const FLAGS: [&str; 5] = ["accept", "discard", "next-term", "sample", "no-install"];
const FLOW_OPTIONS: [&str; 9] = [
    "discard-action-for-unresolved-redir-addr",
    "fast-lookup-filter",
    "firewall-install-disable",
    "interface-group",
    "no-fast-lookup-filter",
    "no-per-route-accounting",
    "per-route-accounting",
    "term-order",
    "validation",
];

/// Statements that only a routing instance has.
const INSTANCE_KEYS: [&str; 6] = [
    "instance-type",
    "route-distinguisher",
    "vrf-export",
    "vrf-import",
    "vrf-table-label",
    "vrf-target",
];

struct FlowRoute<'a> {
    /// The route's path in the configuration, which ends in its name.
    path: Vec<&'a str>,
    instance: Option<&'a str>,
    version: IpVersion,
    leaves: Vec<Leaf<'a>>,
    has_error: bool,
}

/// The parts of a Junos configuration that flow routes depend on.
#[derive(Default)]
pub(super) struct Configuration<'a> {
    routes: Vec<FlowRoute<'a>>,
    route_indices: HashMap<(Option<&'a str>, IpVersion, &'a str), usize>,
    members: HashMap<&'a str, Vec<Leaf<'a>>>,
    instances: HashMap<&'a str, Vec<Leaf<'a>>>,
    standard_order: bool,
    /// The `interface-group` of each instance and IP version.
    interface_groups: HashMap<(Option<&'a str>, IpVersion), Vec<Leaf<'a>>>,
    autonomous_system: Vec<Leaf<'a>>,
    /// The last `delete` of each path. It does not affect values that are set later in the file.
    deleted: HashMap<String, &'a str>,
    inactive: HashSet<String>,
    /// Each `delete` and `deactivate` under `flow`, by its path.
    flow_changes: HashMap<String, &'a str>,
    /// The first of [`INSTANCE_KEYS`] at the top level. The file is then the body of one instance.
    unnamed_instance: Option<&'a str>,
    /// The first `apply-groups` that could add to a flow route, and whether the file has groups.
    applied_groups: Option<&'a str>,
    has_groups: bool,
}

/// Returns the rest of `path` if it starts with `keywords`.
fn strip_keywords<'p, 'a>(path: &'p [&'a str], keywords: &[&str]) -> Option<&'p [&'a str]> {
    let (head, rest) = path.split_at_checked(keywords.len())?;
    let mut pairs = head.iter().zip(keywords);
    pairs
        .all(|(word, keyword)| word.eq_ignore_ascii_case(keyword))
        .then_some(rest)
}

/// Returns a map key for every prefix of `path`, from the empty one on. Only names keep their case.
fn path_keys<'p>(path: impl Iterator<Item = &'p str>) -> Vec<String> {
    let (mut keys, mut is_name) = (vec![String::new()], false);
    for word in path {
        let word = if is_name {
            word.into()
        } else {
            word.to_ascii_lowercase()
        };
        is_name = !is_name && matches!(&*word, "route" | "routing-instances" | "community");
        keys.push(format!("{}\n{word}", keys[keys.len() - 1]));
    }
    keys
}

fn key_of(path: &[&str]) -> String {
    let keys = path_keys(path.iter().copied().take(MAX_DEPTH + 1));
    keys.into_iter().next_back().unwrap_or_default()
}

/// Returns the keys of every path that leads to `leaf`. `head` is its parent's path.
fn leaf_keys(head: &[&str], leaf: &Leaf<'_>) -> Vec<String> {
    let above = is_one_of(leaf.key, &["prefix-offset"]).then_some("match");
    let own = (above.into_iter()).chain([leaf.parent_key, leaf.key, leaf.value]);
    path_keys((head.iter().copied()).chain(own.filter(|word| !word.is_empty())))
}

/// Limits the number and size of a path's words. The `depth` words of the enclosing blocks are read
/// again for each statement, and all the words for each value.
fn check_size<'a>(path: &[&'a str], depth: usize) -> Parsed<'a, ()> {
    if depth > MAX_DEPTH {
        let message = format!("the blocks here pass the limit of {MAX_DEPTH} words");
        return Err(path[MAX_DEPTH].annotate(message));
    }
    match path.iter().find(|word| word.len() > MAX_WORD) {
        Some(word) => Err(word.diagnose(format!("is longer than the limit of {MAX_WORD} bytes"))),
        None => Ok(()),
    }
}

fn is_ipv6_table(name: &str) -> bool {
    (name.as_bytes().last_chunk::<7>()).is_some_and(|end| end.eq_ignore_ascii_case(b"inet6.0"))
}

impl<'a> Configuration<'a> {
    /// Records a statement. The first `depth` words of `path` come from the enclosing blocks.
    pub fn set(&mut self, path: &[&'a str], depth: usize) -> Parsed<'a, ()> {
        if let Some([name, key, values @ ..]) =
            strip_keywords(path, &["policy-options", "community"])
        {
            check_size(path, depth)?;
            let members = self.members.entry(name).or_default();
            members.extend(leaves(name, key, values));
            return Ok(());
        }
        let (instance, rest) = match strip_keywords(path, &["routing-instances"]) {
            Some([name, rest @ ..]) => (Some(*name), rest),
            _ => (None, path),
        };
        let is_unnamed = (path.first()).is_some_and(|key| is_one_of(key, &INSTANCE_KEYS));
        let unnamed = is_unnamed.then(|| *self.unnamed_instance.get_or_insert(path[0]));
        self.has_groups |= strip_keywords(path, &["groups"]).is_some();
        if let (Some(name), [key, values @ ..]) = (instance.or(unnamed), rest)
            && is_one_of(key, &["route-distinguisher", "vrf-target", "vrf-export"])
            && strip_keywords(values, &["import"]).is_none()
        {
            check_size(path, depth)?;
            let values = strip_keywords(values, &["export"]).unwrap_or(values);
            let settings = self.instances.entry(name).or_default();
            settings.extend(leaves(name, key, values));
        }
        // A file may hold just the `flow` block.
        let rest = strip_keywords(rest, &["routing-options"]).unwrap_or(rest);
        if let Some([key, number, ..]) = strip_keywords(path, &["routing-options"])
            && is_one_of(key, &["autonomous-system"])
            && starts_with_digit(number)
        {
            self.autonomous_system.extend(leaves("", key, &[number]));
        }
        let (version, instance, rest) = match strip_keywords(rest, &["rib"]) {
            Some([rib, rest @ ..]) if is_ipv6_table(rib) => {
                // An instance's table is `NAME.inet6.0`.
                let owner = rib.rsplitn(3, '.').nth(2);
                (IpVersion::V6, instance.or(owner), rest)
            }
            _ => (IpVersion::V4, instance, rest),
        };
        if let Some(&key) = rest.first().filter(|key| is_one_of(key, &["apply-groups"])) {
            self.applied_groups.get_or_insert(key);
        }
        // It may even hold just what is in that block.
        let is_in_flow = path.first().is_some_and(|first| {
            depth > 1 && is_one_of(first, &["route"])
                || is_one_of(first, &["term-order", "interface-group"])
        });
        match strip_keywords(rest, &["flow"]).or(is_in_flow.then_some(path)) {
            Some([route, _, words @ ..]) if route.eq_ignore_ascii_case("route") => {
                check_size(path, depth)?;
                let route = self.route_entry(&path[..path.len() - words.len()], instance, version);
                route.add(words).inspect_err(|_| route.has_error = true)
            }
            Some([option, values @ ..])
                if is_one_of(option, &["interface-group"]) && find_section(values).is_none() =>
            {
                check_size(path, depth)?;
                let statement = self.interface_groups.entry((instance, version));
                let statement = statement.or_default();
                if statement.len() + values.len() > MAX_DEPTH {
                    return Err(option.diagnose(format!("has more than {MAX_DEPTH} values")));
                }
                statement.extend(leaves("", option, values));
                Ok(())
            }
            Some([option, values @ ..]) => self.set_option(option, values),
            _ => refuse_misplaced(path),
        }
    }

    fn set_option(&mut self, option: &'a str, values: &[&'a str]) -> Parsed<'a, ()> {
        if let Some(word) = find_section(values).filter(|_| is_one_of(option, &FLOW_OPTIONS)) {
            return Err(word.diagnose(format!("is part of `{option}` here; is a `;` missing?")));
        } else if option.eq_ignore_ascii_case("term-order") {
            self.standard_order = strip_keywords(values, &["standard"]).is_some();
        } else if !is_one_of(option, &FLOW_OPTIONS) {
            let known = FLOW_OPTIONS.into_iter().chain(["route"]);
            return Err(option.unknown("a whole statement of `flow`", known));
        }
        Ok(())
    }

    fn route_entry(
        &mut self,
        path: &[&'a str],
        instance: Option<&'a str>,
        version: IpVersion,
    ) -> &mut FlowRoute<'a> {
        let entry = self
            .route_indices
            .entry((instance, version, path[path.len() - 1]));
        let index = *entry.or_insert(self.routes.len());
        if index == self.routes.len() {
            self.routes.push(FlowRoute {
                path: path.into(),
                instance,
                version,
                leaves: Vec::new(),
                has_error: false,
            });
        }
        &mut self.routes[index]
    }

    /// Records a `delete`, `deactivate` or `activate`, which applies to everything below `path`.
    pub fn change(&mut self, verb: &'a str, path: &[&'a str]) -> Parsed<'a, ()> {
        if path.contains(&"[") && path.iter().any(|word| word.eq_ignore_ascii_case("flow")) {
            return Err(verb.diagnose("is not supported with a list"));
        }
        let key = key_of(path);
        if is_one_of(verb, &["activate"]) {
            self.inactive.remove(&key);
            return Ok(());
        }
        let is_option = path.iter().any(|word| is_one_of(word, &FLOW_OPTIONS));
        if !self.routes.is_empty() && !is_option && path.iter().any(|word| resembles_flow(word)) {
            self.flow_changes.insert(key.clone(), verb);
        }
        match is_one_of(verb, &["delete"]) {
            true => self.delete(verb, path),
            false => _ = self.inactive.insert(key),
        }
        Ok(())
    }

    /// Removes the values below `path` that come before `at` in the file.
    pub fn delete(&mut self, at: &'a str, path: &[&'a str]) {
        let key = key_of(path);
        self.inactive.remove(&key);
        self.deleted.insert(key, at);
    }

    /// Returns the `leaves` that are neither deleted nor inactive. `head` is their parent's path.
    fn active_leaves(&self, head: &[&str], leaves: &[Leaf<'a>]) -> Vec<Leaf<'a>> {
        let mut leaves = leaves.to_vec();
        if self.deleted.is_empty() && self.inactive.is_empty() {
            return leaves;
        }
        leaves.retain(|leaf| {
            let is_later = |verb: &&str| verb.as_ptr() > leaf.value.as_ptr();
            !(leaf_keys(head, leaf).iter()).any(|key| {
                self.inactive.contains(key) || self.deleted.get(key).is_some_and(is_later)
            })
        });
        leaves
    }

    /// Warns of the statements whose effect on the routes may not be what their author meant.
    fn report_doubts(&mut self, report: &mut ParseReport<'a>) {
        for route in &self.routes {
            let group = self.interface_groups.get(&(route.instance, route.version));
            let group = group.into_iter().flatten().map(|it| (route.table(), it));
            for (head, leaf) in (route.leaves.iter().map(|it| (&route.path[..], it))).chain(group) {
                if !self.flow_changes.is_empty() {
                    for key in leaf_keys(head, leaf) {
                        self.flow_changes.remove(&key);
                    }
                }
            }
        }
        let mut unused = Vec::from_iter(self.flow_changes.values());
        unused.sort_by_key(|verb| verb.as_ptr());
        for verb in unused {
            report.warn(verb.diagnose("names nothing that a flow route of this file has"));
        }
        if let Some(key) = self.applied_groups.filter(|_| !self.has_groups) {
            report.warn(
                key.diagnose("names groups that are not in this file; use `display inheritance`"),
            );
        }
        if let Some(key) = self.unnamed_instance {
            report.warn(
                key.diagnose("is part of a routing instance, so the routes are read as VPN rules"),
            );
        }
    }

    pub fn report_routes(mut self, report: &mut ParseReport<'a>) {
        self.report_doubts(report);
        let (mut resolved, mut count) = (ResolvedNames::default(), 0);
        for route in std::mem::take(&mut self.routes) {
            let (name, leaves) = (route.name(), self.active_leaves(&route.path, &route.leaves));
            if leaves.is_empty() || route.has_error || report.is_full() {
                continue;
            }
            if let Some(rule) = self.build_rule(&route, &leaves, &mut resolved, report) {
                report.add_rule(name, Some(name), rule);
                count += 1;
                if count == 2 && !self.standard_order {
                    let message = "without `term-order standard`, Junos may apply routes that \
                                   overlap in another order than RFC 8955 and floodwall do";
                    report.warn(name.annotate(message));
                }
            }
        }
    }

    /// Applies the `interface-group` of a route's table, and warns once for each table.
    fn limit_interfaces(
        &self,
        route: &FlowRoute<'a>,
        attributes: &mut RuleAttributes,
        resolved: &mut ResolvedNames<'a>,
        report: &mut ParseReport<'a>,
    ) {
        let table = (route.instance, route.version);
        let Some(statement) = self.interface_groups.get(&table) else {
            return;
        };
        let statement = self.active_leaves(route.table(), statement);
        let asn = *resolved.autonomous_system.get_or_insert_with(|| {
            let numbers = self.active_leaves(&["routing-options"], &self.autonomous_system);
            numbers.last().map(|leaf| leaf.value)
        });
        if let Some(warning) = interface_group::limit(attributes, &statement, asn)
            && resolved.warned_tables.insert(table)
        {
            report.warn(warning);
        }
    }

    fn build_rule(
        &self,
        route: &FlowRoute<'a>,
        leaves: &[Leaf<'a>],
        resolved: &mut ResolvedNames<'a>,
        report: &mut ParseReport<'a>,
    ) -> Option<Rule> {
        let flow = matches::read(leaves, route.version, report);
        let (mut attributes, community) = actions::read(leaves, report)?;
        let mut flow: Flow = flow?;
        if let Some(name) = community {
            let members = resolved.communities.entry(name);
            let members = members.or_insert_with(|| report.check(self.resolve_community(name)));
            report.check(add_communities(&mut attributes, members.as_ref()?, name))?;
        }
        let is_described = |name: &&str| self.instances.contains_key(name);
        if let Some(name) = (route.instance.filter(is_described))
            .or(self
                .unnamed_instance
                .filter(|_| !is_one_of(route.path[0], &["routing-instances"])))
            .or(route.instance)
        {
            let vpn = resolved.instances.entry(name).or_insert_with(|| {
                let vpn = self.resolve_instance(name, report);
                report.check(vpn)
            });
            let (distinguisher, targets) = vpn.as_ref()?;
            flow.route_distinguisher = Some(*distinguisher);
            report.check(add_communities(&mut attributes, targets, name))?;
        }
        self.limit_interfaces(route, &mut attributes, resolved, report);
        let rule = assemble(route.name(), &flow, attributes, report);
        report.check(rule)
    }

    fn resolve_community(&self, name: &'a str) -> Parsed<'a, RuleAttributes> {
        let members = self.members.get(name).map_or(&[][..], Vec::as_slice);
        let members = self.active_leaves(&["policy-options", "community"], members);
        if members.is_empty() {
            let complaint = "has no members under `policy-options community` in this file";
            return Err(name.diagnose(complaint));
        }
        let mut all = RuleAttributes::default();
        for leaf in members {
            add_communities(&mut all, &parse_member(leaf.value)?, leaf.value)?;
        }
        Ok(all)
    }

    fn resolve_instance(&self, name: &'a str, report: &mut ParseReport<'a>) -> Parsed<'a, Vpn> {
        let settings = self.instances.get(name).map_or(&[][..], Vec::as_slice);
        let (mut distinguisher, mut targets) = (None, RuleAttributes::default());
        for Leaf { key, value, .. } in self.active_leaves(&["routing-instances"], settings) {
            if is_one_of(key, &["route-distinguisher"]) {
                distinguisher = RouteDistinguisher::from_parts(parse_target(value)?);
            } else if is_one_of(key, &["vrf-target"]) {
                targets = parse_member(value)?;
            } else {
                let complaint = "is not applied: the rules lack any targets that it adds";
                report.warn(key.diagnose(complaint));
            }
        }
        let missing =
            || name.annotate("this routing instance has flow routes, and no `route-distinguisher`");
        Ok((distinguisher.ok_or_else(missing)?, targets))
    }
}

/// A routing instance's distinguisher, and the targets that it exports with.
type Vpn = (RouteDistinguisher, RuleAttributes);

/// A cache of the communities and routing instances that routes name. `None` records an error.
#[derive(Default)]
struct ResolvedNames<'a> {
    communities: HashMap<&'a str, Option<RuleAttributes>>,
    instances: HashMap<&'a str, Option<Vpn>>,
    autonomous_system: Option<Option<&'a str>>,
    warned_tables: HashSet<(Option<&'a str>, IpVersion)>,
}

impl<'a> FlowRoute<'a> {
    fn name(&self) -> &'a str {
        self.path[self.path.len() - 1]
    }

    /// Returns the path of the `flow` block that has the route.
    fn table(&self) -> &[&'a str] {
        &self.path[..self.path.len() - 2]
    }

    /// Adds the words that follow the route's name. One statement may set several keys.
    fn add(&mut self, mut words: &[&'a str]) -> Parsed<'a, ()> {
        let (mut section, mut last_key) = ("", "");
        while let [key, rest @ ..] = words {
            words = rest;
            if is_one_of(key, &["match", "then"]) {
                section = key;
            } else if is_one_of(key, &FLAGS) {
                self.leaves.extend(leaves(section, key, &[&key[..0]]));
            } else if section.is_empty() {
                let known = ["match", "then"];
                return Err(key.unknown("`match` or `then`", known));
            } else if strip_keywords(rest, &["prefix-offset"]).is_none() {
                let count = match rest {
                    ["[", ..] => rest.iter().position(|&word| word == "]").map(|end| end + 1),
                    _ => Some(1),
                };
                let (values, rest) = count
                    .and_then(|count| rest.split_at_checked(count))
                    .filter(|(values, _)| !values.iter().all(|value| is_bracket(value)))
                    .ok_or_else(|| key.diagnose("is not known, or lacks its value"))?;
                let is_offset = is_one_of(key, &["prefix-offset"]);
                let parent_key = if is_offset { last_key } else { section };
                self.leaves.extend(leaves(parent_key, key, values));
                words = rest;
            }
            if self.leaves.len() > MAX_LEAVES {
                self.leaves.truncate(MAX_LEAVES);
                return Err(key.annotate("the route has more values than a rule can hold"));
            }
            last_key = key;
        }
        Ok(())
    }
}
