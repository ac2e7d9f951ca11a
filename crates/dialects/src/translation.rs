//! Helps to write rules for programs that have fewer operators than the wire format.
//!
//! A rule can be rewritten with other terms that match the same packets, but its precedence comes
//! from its bytes. So it is refused if it would swap order with a rule that has other actions.

use std::net::IpAddr;

use floodwall_flowspec::{
    Actions, Component, DeclaredComponent, Flow, MatchSpace, Nlri, Ranges, Redirect, Rule, Term,
};

use crate::OutputBuffer;

/// The most reordered rules that are compared in pairs. A larger group is refused unchecked.
const MAX_COMPARED: usize = 256;

/// A phrase that names what a dialect cannot express, such as "a next hop".
pub(crate) type Unsupported = String;

/// Returns the rules' indices in RFC 8955 order. Of two rules with one NLRI, the later is kept.
pub(crate) fn by_precedence(rules: &[Rule]) -> Vec<usize> {
    let mut order: Vec<_> = (0..rules.len()).rev().collect();
    order.sort_by_key(|&index| &rules[index].nlri);
    order.dedup_by_key(|index| &rules[*index].nlri);
    order
}

/// Decodes a rule. Refuses a VPN rule, and components or attributes that the RFCs do not define.
pub(crate) fn decode_standard(rule: &Rule) -> Result<(Flow, Actions), Unsupported> {
    let flow = rule.nlri.to_flow();
    let is_declared = |component| matches!(component, &Component::Declared(_));
    if flow.route_distinguisher.is_some() {
        return Err("a route distinguisher".into());
    }
    if !flow.opaque.is_empty() || flow.components.keys().any(is_declared) {
        return Err("a component beyond those of the RFCs".into());
    }
    if rule.attributes.redirect_attribute.is_some() {
        return Err("the redirect attribute".into());
    }
    let actions = rule.attributes.actions();
    let actions = actions.map_err(|error| format!("this rule, as {error}"))?;
    Ok((flow, actions))
}

/// Calls `write` for each rule. `write` must edit the flow to be what the program will announce.
pub(crate) fn translate(
    rules: &[Rule],
    output: &mut OutputBuffer<'_>,
    mut write: impl FnMut(&Rule, &mut Flow, &Actions) -> Result<(), Unsupported>,
) {
    write_keeping_order(rules, output, |rule, _| {
        let (mut flow, actions) = decode_standard(rule)?;
        write(rule, &mut flow, &actions)?;
        Ok(flow)
    });
}

/// Like [`translate`], for any rule. `write` returns the flow that the program will announce.
pub(crate) fn write_keeping_order(
    rules: &[Rule],
    output: &mut OutputBuffer<'_>,
    mut write: impl FnMut(&Rule, &mut OutputBuffer<'_>) -> Result<Flow, Unsupported>,
) {
    let order = by_precedence(rules);
    let mut as_given = order.clone();
    as_given.sort_unstable();
    let mut announced = vec![None; rules.len()];
    for index in as_given {
        let rule = &rules[index];
        let written = write(rule, output)
            .and_then(|flow| (flow.encode()).map_err(|error| format!("this rule, as {error}")));
        match written {
            Ok(nlri) => announced[index] = Some(nlri),
            Err(unsupported) => output.refuse(rule, unsupported),
        }
    }
    let pair = |&index: &usize| Some((&rules[index], announced[index].as_ref()?));
    let pairs: Vec<_> = order.iter().filter_map(pair).collect();
    for rule in displaced(&pairs) {
        let unsupported =
            "its precedence: in the terms that it has, another rule would apply instead";
        output.refuse(rule, unsupported);
    }
}

/// Makes `flow` sort as it does when a program encodes flow labels in the fewest octets. The label
/// becomes a declared component, which is encoded that way and also comes last.
pub(crate) fn shorten_flow_label(flow: &mut Flow) {
    if let Some(terms) = flow.components.remove(&Component::FlowLabel) {
        let stand_in = Component::Declared(*DeclaredComponent::CODES.start());
        flow.components.insert(stand_in, terms);
    }
}

/// Returns the rules that would lose packets to a later rule. `pairs` are the rules in their
/// original order, each with its new NLRI.
fn displaced<'a>(pairs: &[(&'a Rule, &Nlri)]) -> Vec<&'a Rule> {
    let mut lowest_from: Vec<&Nlri> = pairs.iter().map(|pair| pair.1).collect();
    for index in (1..pairs.len()).rev() {
        lowest_from[index - 1] = lowest_from[index - 1].min(lowest_from[index]);
    }
    let (mut found, mut start, mut highest) = (Vec::new(), 0, None);
    for (index, pair) in pairs.iter().enumerate() {
        highest = highest.max(Some(pair.1));
        if (lowest_from.get(index + 1)).is_none_or(|&next| highest < Some(next)) {
            found.extend(displaced_in_group(&pairs[start..=index]));
            start = index + 1;
        }
    }
    found
}

fn displaced_in_group<'a>(block: &[(&'a Rule, &Nlri)]) -> Vec<&'a Rule> {
    let first = block[0].0;
    if (block.iter()).all(|pair| pair.0.attributes == first.attributes) {
        return Vec::new();
    }
    if block.len() > MAX_COMPARED {
        return vec![first];
    }
    let spaces: Vec<_> = block
        .iter()
        .map(|pair| MatchSpace::of(&pair.0.nlri))
        .collect();
    let is_displaced = |&index: &usize| {
        (index + 1..block.len()).any(|later| {
            block[later].1 <= block[index].1
                && block[later].0.attributes != block[index].0.attributes
                && may_overlap(&spaces[index], &spaces[later])
        })
    };
    let displaced = (0..block.len()).filter(is_displaced);
    displaced.map(|index| block[index].0).collect()
}

/// Returns whether two rules may match one packet. Reordered rules have equal prefixes.
fn may_overlap(a: &MatchSpace, b: &MatchSpace) -> bool {
    // `port` tests either port, so one packet can match two disjoint lists of them.
    let mut fields = Component::ALL
        .into_iter()
        .filter(|&it| it != Component::Port);
    let numbers_meet = fields.all(|field| match (a.numbers(field), b.numbers(field)) {
        (Some(a), Some(b)) => !a.intersection(b).is_empty(),
        _ => true,
    });
    let bits = [(&a.tcp_flags, &b.tcp_flags), (&a.fragment, &b.fragment)];
    numbers_meet
        && bits.into_iter().all(|pair| match pair {
            (Some(a), Some(b)) => a.words().iter().zip(b.words()).any(|(a, b)| a & b != 0),
            _ => true,
        })
}

/// Returns the terms that match the numbers from `low` to `high`.
pub(crate) fn range_terms(low: u32, high: u32) -> impl Iterator<Item = Term> {
    let (low, high) = (low.into(), high.into());
    let first = Term::EQUAL | if low == high { 0 } else { Term::GREATER };
    let second = (low != high).then(|| Term::and(Term::AT_MOST, high));
    std::iter::once(Term::or(first, low)).chain(second)
}

/// Returns the ends of the range if `run`, terms joined by AND, has the form of [`range_terms`].
pub(crate) fn as_range(run: &[Term]) -> Option<(u32, u32)> {
    let (low, high) = (run.first()?.value, run.last()?.value);
    let (low, high) = (low.try_into().ok()?, high.try_into().ok()?);
    (low <= high && range_terms(low, high).eq(run.iter().copied())).then_some((low, high))
}

/// Returns the ranges up to `max` that `component` matches, in the rule's order if it lists them.
pub(crate) fn ranges(
    nlri: &Nlri,
    component: Component,
    terms: &[Term],
    max: u32,
) -> Result<Vec<(u32, u32)>, Unsupported> {
    let runs = terms.chunk_by(|_, next| next.and);
    let fitting = |run| as_range(run).filter(|&(_, high)| high <= max);
    if let Some(listed) = runs.map(fitting).collect() {
        return Ok(listed);
    }
    let values = MatchSpace::of(nlri).numbers(component).cloned();
    let values = (values.unwrap_or_default()).intersection(&Ranges::between(0, max));
    match values.as_slice() {
        [] => Err(format!("a {component} that holds for no packet")),
        values => Ok(values.into()),
    }
}

/// Rewrites an "any of these bits" test as one term for each bit, and returns the bits' names.
pub(crate) fn any_of_bits(
    component: Component,
    terms: &mut Vec<Term>,
    names: &[(&'static str, u32)],
) -> Result<Vec<&'static str>, Unsupported> {
    let known: u64 = names.iter().map(|&(_, bit)| u64::from(bit)).sum();
    let mut bits = Vec::new();
    for term in terms.iter() {
        let is_any =
            term.operator == 0 || term.operator == Term::ALL && term.value.is_power_of_two();
        if term.and || !is_any || term.value == 0 || term.value & !known != 0 {
            let names: Vec<_> = names.iter().map(|&(name, _)| name).collect();
            let names = names.join(", ");
            return Err(format!("a {component} other than any of {names}"));
        }
        for &(name, bit) in names {
            if term.value & u64::from(bit) != 0 && !bits.contains(&(name, bit)) {
                bits.push((name, bit));
            }
        }
    }
    *terms = Vec::from_iter(bits.iter().map(|&(_, bit)| Term::or(0, bit.into())));
    Ok(bits.into_iter().map(|(name, _)| name).collect())
}

/// Returns the address of a redirect that has exactly one, and is not a mirror.
pub(crate) fn single_address(redirect: &Redirect) -> Option<IpAddr> {
    match redirect {
        Redirect::Ip(targets) if targets.len() == 1 && !targets[0].mirror => {
            Some(targets[0].address)
        }
        _ => None,
    }
}
