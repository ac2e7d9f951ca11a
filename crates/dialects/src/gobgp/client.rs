//! Parses the arguments of GoBGP's client: its options, and its commands, which can be shortened.

use floodwall_syntax::parsing::Parsed;

use crate::gobgp_exabgp::Word;
use crate::tokens::program_name;

/// The options that take a value, by letter and by name. `SWITCHES` take none.
const VALUED_OPTIONS: &[(&str, &str)] = &[
    ("a", "address-family"),
    ("u", "host"),
    ("p", "port"),
    ("r", "pprof-port"),
    ("", "target"),
    ("", "tls-ca-file"),
];
const SWITCHES: &[&str] = &["debug", "json", "quiet", "tls"];
const SWITCH_LETTERS: [char; 6] = ['d', 'j', 'q', 'D', 'J', 'Q'];

const COMMANDS: &[&str] = &[
    "bmp",
    "completion",
    "global",
    "help",
    "log-level",
    "monitor",
    "mrt",
    "neighbor",
    "policy",
    "rpki",
    "vrf",
];

/// A command line, with the client's options taken out.
pub(super) struct Arguments<'w, 'a> {
    pub family: Option<Word<'a>>,
    /// The daemon's address, if one is given.
    pub host: Option<Word<'a>>,
    positional: Vec<&'w Word<'a>>,
}

/// A `rib add` or `rib del`.
pub(super) struct RibChange<'w, 'a> {
    pub vrf: Option<&'w Word<'a>>,
    pub verb: &'w Word<'a>,
    pub route: &'w [&'w Word<'a>],
}

/// What a command of the client other than a [`RibChange`] does to the rules.
pub(super) enum Effect<'w, 'a> {
    Nothing,
    /// `global del all` stops BGP, and so removes every rule.
    RemovesAll,
    /// The command can add, change or hold back rules in a way that the script does not show.
    Unknown(&'w Word<'a>),
}

/// Returns whether `word` is `command` or its start, as the client accepts.
pub(super) fn abbreviates(word: &Word<'_>, command: &str) -> bool {
    !word.text.is_empty()
        && command
            .get(..word.text.len())
            .is_some_and(|start| word.is(start))
}

fn is_client(word: &Word<'_>) -> bool {
    program_name(&word.text).eq_ignore_ascii_case("gobgp")
}

/// Parses an option into its name and any attached value: `--host=H`, `-uH`, or `-ju H`.
fn parse_option(text: &str) -> Option<(&'static str, Option<&str>)> {
    let mut valued = VALUED_OPTIONS.iter();
    if let Some(long) = text.strip_prefix("--") {
        let (given, value) =
            (long.split_once('=')).map_or((long, None), |(name, value)| (name, Some(value)));
        let mut names = valued
            .map(|&(_, name)| name)
            .chain(SWITCHES.iter().copied());
        return Some((names.find(|name| name.eq_ignore_ascii_case(given))?, value));
    }
    let letters = text.strip_prefix('-').filter(|rest| !rest.is_empty())?;
    let Some((given, value)) = letters
        .trim_start_matches(SWITCH_LETTERS)
        .split_at_checked(1)
    else {
        return letters.is_ascii().then_some((SWITCHES[0], None));
    };
    let (_, name) = valued.find(|(letter, _)| letter.eq_ignore_ascii_case(given))?;
    Some((
        name,
        (!value.is_empty()).then(|| value.trim_start_matches('=')),
    ))
}

impl<'w, 'a> Arguments<'w, 'a> {
    /// Words before the client's name, such as `sudo` and its options, are left out.
    pub fn parse(words: &'w [Word<'a>]) -> Self {
        let start = words.iter().rposition(is_client).unwrap_or(0);
        let (mut family, mut host, mut positional) = (None, None, Vec::new());
        let mut words = words[start..].iter();
        while let Some(word) = words.next() {
            let Some((name, attached)) = parse_option(&word.text) else {
                positional.push(word);
                continue;
            };
            let value = match attached {
                _ if SWITCHES.contains(&name) => None,
                Some(value) => Some(Word {
                    at: word.at,
                    text: value.to_owned().into(),
                }),
                None => words.next().cloned(),
            };
            match name {
                "address-family" => family = value,
                "host" | "target" => host = value,
                _ => {}
            }
        }
        Self {
            family,
            host,
            positional,
        }
    }

    /// Returns whether this is the client with one of its commands.
    pub fn is_for_rib(&self) -> bool {
        let is_table = |word| abbreviates(word, "global") || abbreviates(word, "vrf");
        matches!(self.positional[..], [client, word, ..] if is_client(client) && is_table(word))
            || (self.positional.windows(2)).any(|pair| pair[0].is("global") && pair[1].is("rib"))
    }

    pub fn rib_change(&self) -> Option<RibChange<'_, 'a>> {
        let words = &self.positional[..];
        (1..words.len()).find_map(|verb| {
            let vrf = match words[..verb - 1] {
                [.., vrf, _] if abbreviates(vrf, "vrf") => Some(vrf),
                _ => None,
            };
            let is_global = matches!(words[..verb - 1], [.., word] if abbreviates(word, "global"));
            let is_rib = words[verb - 1].is("rib")
                || (is_global || vrf.is_some()) && abbreviates(words[verb - 1], "rib");
            let changes = abbreviates(words[verb], "add") || abbreviates(words[verb], "del");
            (is_rib && changes).then(|| RibChange {
                vrf: vrf.filter(|_| !is_global),
                verb: words[verb],
                route: &words[verb + 1..],
            })
        })
    }

    /// Returns the effect of a command that is no [`RibChange`], or an error if it is mistyped.
    pub fn effect(&self) -> Parsed<'a, Effect<'w, 'a>> {
        let [client, command, ref rest @ ..] = self.positional[..] else {
            return Ok(Effect::Nothing);
        };
        let has = |names: &[&str]| rest.iter().any(|word| word.is_any(names));
        let is_global = abbreviates(command, "global");
        Ok(match *rest {
            _ if !is_client(client) || command.text.starts_with('-') => Effect::Nothing,
            [del, all] if is_global && abbreviates(del, "del") && abbreviates(all, "all") => {
                Effect::RemovesAll
            }
            // `global rib` takes a prefix to look up, or `summary`.
            [rib, word, ..] if is_global && abbreviates(rib, "rib") => {
                let is_query = word.text.contains(['.', ':']) || word.text.starts_with('-');
                if !is_query && !abbreviates(word, "summary") {
                    return Err(
                        word.unknown("a command of `global rib`", ["add", "del", "summary"])
                    );
                }
                Effect::Nothing
            }
            [word, ..] if is_global && !word.is("as") && !word.text.starts_with('-') => {
                if abbreviates(word, "policy") && has(&["add", "set", "del"]) {
                    Effect::Unknown(word)
                } else if abbreviates(word, "policy") || abbreviates(word, "rib") {
                    Effect::Nothing
                } else {
                    return Err(word.unknown("a command of `global`", ["rib", "policy"]));
                }
            }
            _ if has(&["inject"]) || has(&["policy"]) && has(&["add", "set", "del"]) => {
                Effect::Unknown(command)
            }
            _ if COMMANDS.iter().any(|name| abbreviates(command, name)) => Effect::Nothing,
            // The name may be another program's argument, as in `docker cp gobgp FILE`.
            _ if !has(&["rib", "add", "del", "all"]) => Effect::Nothing,
            _ => return Err(command.unknown("a command of gobgp", COMMANDS.iter().copied())),
        })
    }
}
