//! The GoBGP dialect: `gobgp` command lines, alone or in a shell script.

mod route;
mod shell;
mod write;

use floodwall_flowspec::Family;
use floodwall_syntax::parsing::{
    Diagnose, Diagnostic, NameTable, Parsed, ValueNames, is_space, lines, look_up,
};

use crate::ParseReport;
use crate::gobgp_exabgp::{RuleTable, Word};

use shell::{ShellCommand, ShellParser, find_flow_line};
pub(crate) use write::write;

/// The first name of each family is the one that is written.
const FAMILIES: &NameTable<Family> = &[
    ("ipv4-flowspec", Family::Flow4),
    ("ipv4-flow", Family::Flow4),
    ("flow4", Family::Flow4),
    ("ipv6-flowspec", Family::Flow6),
    ("ipv6-flow", Family::Flow6),
    ("flow6", Family::Flow6),
    ("ipv4-l3vpn-flowspec", Family::VpnFlow4),
    ("ipv4vpn-flowspec", Family::VpnFlow4),
    ("flowvpn4", Family::VpnFlow4),
    ("ipv6-l3vpn-flowspec", Family::VpnFlow6),
    ("ipv6vpn-flowspec", Family::VpnFlow6),
    ("flowvpn6", Family::VpnFlow6),
];

/// GoBGP's letters for the TCP flags.
const FLAGS: ValueNames = ValueNames(&[&[
    ("F", 0x01),
    ("S", 0x02),
    ("R", 0x04),
    ("P", 0x08),
    ("A", 0x10),
    ("U", 0x20),
    ("E", 0x40),
    ("C", 0x80),
]]);

/// The client's options that take a value, other than the family. `SWITCHES` take none.
const VALUED_OPTIONS: &[&str] = &["-u", "--host", "-p", "--port", "--target", "--tls-ca-file"];
const SWITCHES: &[&str] = &["-d", "--debug", "-j", "--json", "-q", "--quiet", "--tls"];

/// Returns whether any line has a GoBGP command.
pub(crate) fn recognises(source: &str) -> bool {
    lines(source).any(|line| {
        let words = line.split('#').next().unwrap_or(line).split(is_space);
        let mut words = words
            .filter(|word| !word.is_empty())
            .map(Word::unquoted)
            .peekable();
        while let Some(word) = words.next() {
            let is_client = word
                .text
                .rsplit('/')
                .next()
                .is_some_and(|name| name.eq_ignore_ascii_case("gobgp"));
            let Some(next) = words.peek() else { break };
            if word.is("global") && next.is("rib")
                || is_client && (next.is_any(&["global", "vrf"]) || next.text.starts_with('-'))
            {
                return true;
            }
        }
        false
    })
}

pub(crate) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    let mut script = Script::default();
    for command in ShellParser::new(source) {
        let done = command.and_then(|command| script.run(command, report));
        report.check(done);
        if report.is_full() {
            break;
        }
    }
    script.table.finish(report);
}

/// The state of a script while its commands are interpreted in order.
#[derive(Default)]
struct Script<'a> {
    table: RuleTable<'a>,
    /// How many conditions, loops and functions are open.
    depth: usize,
    /// Whether the previous command added or deleted a rule.
    follows_rule: bool,
}

struct RibCommand<'w, 'a> {
    family: Option<Word<'a>>,
    vrf: Option<&'w Word<'a>>,
    verb: &'w Word<'a>,
    route: Vec<&'w Word<'a>>,
}

impl<'a> Script<'a> {
    fn run(&mut self, command: ShellCommand<'a>, report: &mut ParseReport<'a>) -> Parsed<'a, ()> {
        if let Some(line) = find_flow_line(command.document) {
            report.error(quoted_rule_error(line));
        }
        let Some(first) = command.words.first() else {
            return Ok(());
        };
        let follows_rule = std::mem::take(&mut self.follows_rule);
        if follows_rule && self.depth == 0 && route::is_continuation(&command.words) {
            return Err(first.diagnose("belongs to the rule above, whose line must end in `\\`"));
        }
        let is_shell_keyword = |word: &&Word<'_>| matches!(word.at, "then" | "else" | "do" | "!");
        let program = &command.words[command.words.iter().take_while(is_shell_keyword).count()..];
        self.track_depth(program);
        if (program.first()).is_some_and(|name| name.is_any(&["echo", "printf"])) {
            return Ok(());
        }
        let Some(change) = find_rib_command(&command.words) else {
            let quoted = command
                .words
                .iter()
                .find(|word| find_flow_line(&word.text).is_some());
            let has = |text| command.words.iter().any(|word| word.is(text));
            return match quoted {
                Some(word) => Err(quoted_rule_error(word.at)),
                None if has("match") && (has("rib") || has("add")) => {
                    let message = "this looks like a rule, but lacks `global rib add`";
                    Err(command.shell_error.unwrap_or(first.at.annotate(message)))
                }
                None => Ok(()),
            };
        };
        let is_flow = |word: &Word<'_>| word.text.to_ascii_lowercase().contains("flow");
        if !change.family.as_ref().is_some_and(is_flow)
            && !change.route.iter().any(|word| word.is("match"))
            && command.shell_error.is_none()
        {
            let complaint = "is not for a flow rule, and is left out";
            report.warn(change.verb.diagnose(complaint));
            return Ok(());
        }
        self.follows_rule = command.shell_error.is_none();
        if let Some(shell_error) = command.shell_error {
            return Err(shell_error);
        }
        if self.depth > 0 || command.condition == Some("||") {
            let message = "this is in a condition, loop or function, so may never run; \
                           put the command on a line of its own";
            return Err(first.at.annotate(message));
        }
        if let Some(sign) = command.condition.filter(|_| !follows_rule) {
            report.warn(sign.diagnose("is taken to follow a command that succeeds"));
        }
        self.apply(&change, first.at, command.comment, report)
    }

    fn track_depth(&mut self, words: &[Word<'_>]) {
        let mut words = words.iter().map(|word| word.at);
        match words.next() {
            Some("if" | "for" | "while" | "until" | "select" | "case" | "{") => self.depth += 1,
            Some("function") if words.any(|word| word == "{") => self.depth += 1,
            Some("fi" | "done" | "esac" | "}") => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }

    fn apply(
        &mut self,
        change: &RibCommand<'_, 'a>,
        at: &'a str,
        comment: Option<&'a str>,
        report: &mut ParseReport<'a>,
    ) -> Parsed<'a, ()> {
        if let Some(vrf) = change.vrf {
            return Err(vrf.diagnose(
                "takes its distinguisher and targets from elsewhere; \
                 write `global rib -a ipv4-l3vpn-flowspec add rd RD match ... rt RT`",
            ));
        }
        let Some(name) = &change.family else {
            return Err((change.verb).diagnose("needs a family, such as `-a ipv4-flowspec`"));
        };
        let family = name.read(|text| look_up(text, "a family of IP flow rules", FAMILIES))?;
        let adds = change.verb.is("add");
        if !adds && matches!(change.route[..], [word] if word.is("all")) {
            self.table.clear(family);
            return Ok(());
        }
        let rule = route::parse(family, change.verb, &change.route)?.finish(at, report)?;
        match adds {
            true => self.table.add(at, comment, rule, report),
            false => self.table.remove(at, &rule.nlri, report),
        }
        Ok(())
    }
}

fn quoted_rule_error(at: &str) -> Diagnostic<'_> {
    let message = "this rule is text for another command; put it on a line of its own";
    at.annotate(message)
}

/// Finds a `rib add` or `rib del`. Words before it, such as `sudo` or a prompt, are ignored.
fn find_rib_command<'w, 'a>(words: &'w [Word<'a>]) -> Option<RibCommand<'w, 'a>> {
    let (mut family, mut positional, mut words) = (None, Vec::new(), words.iter());
    while let Some(word) = words.next() {
        if !word.text.starts_with('-') {
            positional.push(word);
            continue;
        }
        let (option, value) = match word.text.split_once('=') {
            Some((option, value)) => (Word::unquoted(option), Some(value)),
            None => (Word::unquoted(&word.text), None),
        };
        let attached = value.map(|value| Word {
            at: word.at,
            text: value.to_owned().into(),
        });
        if option.is_any(&["-a", "--address-family"]) {
            family = attached.or_else(|| words.next().cloned());
        } else if option.is_any(VALUED_OPTIONS) {
            if attached.is_none() {
                words.next();
            }
        } else if !option.is_any(SWITCHES) {
            positional.push(word);
        }
    }
    let is_verb = |pair: &[&Word<'_>]| pair[0].is("rib") && pair[1].is_any(&["add", "del"]);
    let rib = positional.windows(2).position(is_verb)?;
    let vrf = match positional[..rib] {
        [.., vrf, _] if vrf.is("vrf") => Some(vrf),
        _ => None,
    };
    Some(RibCommand {
        family,
        vrf,
        verb: positional[rib + 1],
        route: positional.split_off(rib + 2),
    })
}
