//! `[guard]`.

use floodwall_flowspec::Nlri;
use floodwall_syntax::Vocabulary;
use serde::Deserialize;

use super::locate::Fault;
use super::values::sentence;

/// What keeps a rule from cutting the network off.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a [guard] table"
)]
pub struct Guard {
    pub allow_broad: bool,
    /// Emptied into `protect` once the declared components are known.
    #[serde(rename = "protect")]
    texts: Vec<String>,
    #[serde(skip)]
    pub protect: Vec<Nlri>,
}

impl Guard {
    /// Reads the matches.
    pub(super) fn resolve(&mut self, vocabulary: &Vocabulary) -> Result<(), Fault> {
        for (index, text) in std::mem::take(&mut self.texts).iter().enumerate() {
            let fault = |message| Fault::new(format!("guard.protect[{index}]"), message);
            self.protect.push(read(text, vocabulary).map_err(fault)?);
        }
        Ok(())
    }
}

fn read(text: &str, vocabulary: &Vocabulary) -> Result<Nlri, String> {
    let nlri = vocabulary.parse_match(text).map_err(sentence)?;
    let mut words = text
        .split_whitespace()
        .take_while(|word| !word.starts_with('#'));
    if words.any(|word| word.eq_ignore_ascii_case("then")) {
        Err("what is protected always passes, so leave out `then` and the actions".into())
    } else if nlri.family().is_vpn() {
        Err("the guard holds in every VRF, so leave out `rd`".into())
    } else if let Some(why) = floodwall_flowspec::MatchSpace::of(&nlri).why_empty() {
        Err(format!("it would protect no packet, as {why}"))
    } else {
        Ok(nlri)
    }
}
