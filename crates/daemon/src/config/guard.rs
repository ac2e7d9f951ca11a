//! The `[guard]` table: the check against overly broad rules, and the protected traffic.

use floodwall_flowspec::Nlri;
use floodwall_syntax::Vocabulary;
use serde::Deserialize;

use super::error::KeyError;
use super::values::syntax_message;

/// The limits that keep a rule from cutting the network off.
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
    /// Parses the matches under `protect`.
    pub(super) fn resolve(&mut self, vocabulary: &Vocabulary) -> Result<(), KeyError> {
        for (index, text) in std::mem::take(&mut self.texts).iter().enumerate() {
            let error = |message| KeyError::new(format!("guard.protect[{index}]"), message);
            self.protect.push(read(text, vocabulary).map_err(error)?);
        }
        Ok(())
    }
}

fn read(text: &str, vocabulary: &Vocabulary) -> Result<Nlri, String> {
    let nlri = vocabulary.parse_match(text).map_err(syntax_message)?;
    let mut words = (text.split_whitespace()).take_while(|word| !word.starts_with('#'));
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
