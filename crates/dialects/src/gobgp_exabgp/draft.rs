//! A rule that is still being parsed, and the checks that need the whole rule.

use floodwall_flowspec::{
    Component, ExtendedCommunity, Flow, FlowCommunity, IpVersion, Nlri, Prefix, RouteDistinguisher,
    Rule, RuleAttributes, Term,
};
use floodwall_syntax::parsing::{
    Diagnose, Diagnostic, NameTable, Parsed, look_up, parse_address, parse_number,
};

use super::Word;
use crate::ParseReport;
use crate::assembly::{check_communities, sort_and_dedup};
use crate::diagnostics::MAX_ERRORS;

/// The parts of a rule that have been parsed so far.
#[derive(Default)]
pub(crate) struct RuleDraft<'a> {
    /// The IP version. If it is not given explicitly, the first prefix sets it.
    pub version: Option<IpVersion>,
    pub distinguisher: Option<RouteDistinguisher>,
    pub attributes: RuleAttributes,
    /// The word `accept`, if the rule has it.
    pub accept: Option<&'a str>,
    destination: Option<Prefix>,
    source: Option<Prefix>,
    terms: Vec<(Component, Term, &'a str)>,
    /// Pending warnings, each with the IP version that it is limited to, if any.
    warnings: Vec<(Option<IpVersion>, Diagnostic<'a>)>,
}

impl<'a> RuleDraft<'a> {
    pub fn warn(&mut self, warning: Diagnostic<'a>) {
        self.warn_in(None, warning);
    }

    /// Warns only if the rule turns out to be of `version`.
    pub fn warn_in(&mut self, version: Option<IpVersion>, warning: Diagnostic<'a>) {
        if self.warnings.len() < MAX_ERRORS {
            self.warnings.push((version, warning));
        }
    }

    /// Reads `ADDRESS[/LENGTH[/OFFSET]]`. GoBGP can give the offset as a separate word.
    pub fn set_prefix(
        &mut self,
        keyword: &Word<'a>,
        value: &Word<'a>,
        offset: Option<&Word<'a>>,
    ) -> Parsed<'a, ()> {
        let offset = offset.map(|word| word.read(|text| parse_number(text, "an offset", 127)));
        let offset = offset.transpose()?;
        let (prefix, is_exact) = value.read(|text| parse_prefix(text, offset))?;
        let version = *self.version.get_or_insert(prefix.version());
        if version != prefix.version() {
            let other = prefix.version();
            return Err(value.diagnose(format!("is {other}, but the rule is {version}")));
        }
        if prefix.offset() > 0 {
            self.warn(value.diagnose(format!(
                "has an offset, which its program encodes against RFC 8956; it is read as `{prefix}`"
            )));
        } else if !is_exact {
            self.warn(value.diagnose(format!("has host bits set; it is read as `{prefix}`")));
        }
        let slot = match keyword.text.starts_with(['d', 'D']) {
            true => &mut self.destination,
            false => &mut self.source,
        };
        match slot.replace(prefix) {
            Some(_) => Err(keyword.diagnose("is repeated; write a rule for each prefix")),
            None => Ok(()),
        }
    }

    /// Adds a term, which was written in `word`.
    pub fn add_term(
        &mut self,
        component: Component,
        term: Term,
        word: &Word<'a>,
    ) -> Parsed<'a, ()> {
        if self.terms.len() > Nlri::MAX_LENGTH {
            let message = format!("the rule passes the limit of {} octets", Nlri::MAX_LENGTH);
            return Err(word.at.annotate(message));
        }
        if component == Component::Fragment && term.value == 0 {
            let advice = "for whole packets write `!is-fragment&!first-fragment`";
            if matches!(term.operator, Term::ALL | Term::NOT) {
                return Err(
                    word.diagnose(format!("tests no bit, so matches every packet; {advice}"))
                );
            }
            self.warn(word.diagnose(format!("tests no bit, so never matches; {advice}")));
        }
        self.terms.push((component, term, word.at));
        Ok(())
    }

    /// Warns about protocol names that do not have their usual meaning in these programs.
    pub fn check_protocol(&mut self, name: &str, word: &Word<'a>) {
        if name.eq_ignore_ascii_case("ipip") {
            let message = "`ipip` is protocol 94 here; the usual IP in IP is 4";
            self.warn(word.at.annotate(message));
        } else if name.eq_ignore_ascii_case("icmp") {
            let message = "`icmp` is protocol 1 even in IPv6; ICMPv6 is 58";
            self.warn_in(Some(IpVersion::V6), word.at.annotate(message));
        }
    }

    pub fn add_action(&mut self, community: impl Into<ExtendedCommunity>) {
        self.attributes.extended_communities.push(community.into());
    }

    /// Builds the rule that starts at `at`. Warnings are reported only if the rule is valid.
    pub fn finish(mut self, at: &'a str, report: &mut ParseReport<'a>) -> Parsed<'a, Rule> {
        let version = self.version.unwrap_or(IpVersion::V4);
        let nlri = self.encode(version, at)?;
        self.check_actions(at)?;
        for (only, warning) in self.warnings {
            if only.is_none_or(|only| only == version) {
                report.warn(warning);
            }
        }
        let attributes = self.attributes;
        Ok(Rule { nlri, attributes })
    }

    fn encode(&mut self, version: IpVersion, at: &'a str) -> Parsed<'a, Nlri> {
        let mut flow = Flow {
            route_distinguisher: self.distinguisher,
            destination: self.destination,
            source: self.source,
            ..Flow::new(version)
        };
        for (component, mut term, at) in std::mem::take(&mut self.terms) {
            let legal = term.value & component.value_mask(version);
            match component {
                Component::FlowLabel if version == IpVersion::V4 => {
                    return Err(at.annotate("a flow label is for IPv6, and this rule is IPv4"));
                }
                _ if legal == term.value => {}
                Component::Fragment if term.operator == Term::ALL => {
                    let complaint = "asks for `dont-fragment`, which IPv6 does not have";
                    return Err(at.diagnose(complaint));
                }
                Component::Fragment => {
                    let message = "IPv6 has no `dont-fragment`, so that bit is left out";
                    self.warn(at.annotate(message));
                }
                _ => self.warn(at.diagnose(format!(
                    "does not fit the six bits of a DSCP; routers read it as {legal}"
                ))),
            }
            term.value = legal;
            flow.components.entry(component).or_default().push(term);
        }
        flow.encode().map_err(|error| at.annotate(error))
    }

    fn check_actions(&mut self, at: &'a str) -> Parsed<'a, ()> {
        check_communities(&self.attributes, at)?;
        let attributes = &mut self.attributes;
        let actions = (attributes.actions())
            .map_err(|error| at.annotate(format!("the rule cannot be carried out: {error}")))?;
        if let Some(accept) = self.accept.filter(|_| actions.drop) {
            return Err(accept.diagnose("contradicts `discard`; keep one of them"));
        }
        sort_and_dedup(&mut attributes.extended_communities);
        if !attributes.uses_next_hop() {
            attributes.next_hop = None;
        } else if attributes.next_hop.is_none() {
            self.warn(at.annotate("the rule redirects to its next hop, and has none"));
        }
        Ok(())
    }

    /// Reads what follows `action`.
    pub fn add_traffic_action(&mut self, value: &Word<'a>) -> Parsed<'a, ()> {
        const ACTIONS: &NameTable<(bool, bool)> = &[
            ("sample", (true, false)),
            ("terminal", (false, true)),
            ("sample-terminal", (true, true)),
            ("terminal-sample", (true, true)),
        ];
        let (sample, continues) = value.read(|text| look_up(text, "an action", ACTIONS))?;
        self.add_action(FlowCommunity::Traffic { sample, continues });
        Ok(())
    }
}

/// Parses a prefix, and also returns whether its host bits were all clear.
fn parse_prefix(text: &str, offset: Option<u32>) -> Parsed<'_, (Prefix, bool)> {
    let mut parts = text.splitn(if offset.is_some() { 2 } else { 3 }, '/');
    let address = parse_address(parts.next().unwrap_or(text))?;
    let width = IpVersion::of(address).width().into();
    let mut bit = |what| {
        parts
            .next()
            .map(|part| parse_number(part, what, width))
            .transpose()
    };
    let length = bit("a prefix length")?.unwrap_or(width);
    let offset = bit("an offset")?.or(offset).unwrap_or(0);
    let prefix =
        Prefix::new(address, offset as u8, length as u8).map_err(|error| text.annotate(error))?;
    Ok((prefix, prefix.address() == address))
}
