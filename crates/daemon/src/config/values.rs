//! Reads single values. Each error says what was expected.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use floodwall_dataplane::Hook;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::error::suggest;
use super::file::is_forbidden;
use crate::model::time_span;

/// The placeholder for a 4-octet AS number (RFC 6793), which no AS may use as its own.
const AS_TRANS: u32 = 23456;
const MAX_LABEL: usize = 64;

pub fn asn<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let expected = "an AS number from 1 to 4294967295, other than 23456";
    number(input, expected, |&asn| asn != 0 && asn != AS_TRANS)
}

pub fn rule_count<'de, D: Deserializer<'de>, T: From<usize>>(input: D) -> Result<T, D::Error> {
    count(input, "rules").map(T::from)
}

pub fn entry_count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    count(input, "entries")
}

pub fn request_count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    count(input, "requests a minute")
}

pub fn count<'de, D: Deserializer<'de>>(input: D, things: &str) -> Result<usize, D::Error> {
    let expected = format!("a number of {things} from 1 to 4294967295");
    number(input, &expected, |&count: &u32| count != 0).map(|count| count as usize)
}

pub fn router_id<'de, D: Deserializer<'de>>(input: D) -> Result<Ipv4Addr, D::Error> {
    let expected = "an IPv4 address other than 0.0.0.0, in quotes";
    string(input, expected, |text| {
        (text.parse().ok()).filter(|id: &Ipv4Addr| !id.is_unspecified())
    })
}

pub fn host<'de, D: Deserializer<'de>, T: From<IpAddr>>(input: D) -> Result<T, D::Error> {
    let expected = "the IPv4 or IPv6 address of one host, in quotes";
    string(input, expected, |text| {
        let address = text.parse::<IpAddr>().ok()?.to_canonical();
        let is_group = address.is_multicast() || address == Ipv4Addr::BROADCAST;
        (!is_group && !address.is_unspecified()).then(|| address.into())
    })
}

/// Reads a name or a path.
pub fn text<'de, D: Deserializer<'de>, T: From<String>>(input: D) -> Result<T, D::Error> {
    let expected = "a name in quotes, in UTF-8 and with no control characters";
    string(input, expected, |text| {
        (!text.is_empty() && !text.contains(is_forbidden)).then(|| text.to_owned().into())
    })
}

/// Reads a name that commands, URLs and metrics can hold without quoting.
pub fn label<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    parsed(input, check_label)
}

pub fn check_label(name: &str) -> Result<String, String> {
    let is_allowed = |next: char| next.is_ascii_alphanumeric() || "-_.".contains(next);
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphanumeric());
    match starts_well && name.chars().all(is_allowed) && name.len() <= MAX_LABEL {
        true => Ok(name.into()),
        false => Err(format!(
            "expected up to {MAX_LABEL} letters, digits and `-_.`, beginning with a letter or digit; found {name:?}"
        )),
    }
}

pub fn optional_text<'de, D: Deserializer<'de>, T: From<String>>(
    input: D,
) -> Result<Option<T>, D::Error> {
    text(input).map(Some)
}

/// Reads the path of a file of secrets. The error leaves out the value, which may be the secret.
pub fn secret_path<'de, D: Deserializer<'de>>(input: D) -> Result<Option<PathBuf>, D::Error> {
    optional_text(input).map_err(|_| Error::custom("expected the path of a file, in quotes"))
}

pub fn listen<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Vec<SocketAddr>>, D::Error> {
    #[derive(Deserialize)]
    struct ListenAddress(#[serde(deserialize_with = "bgp_endpoint")] SocketAddr);

    let items = Vec::deserialize(input)?.into_iter();
    Ok(Some(items.map(|ListenAddress(address)| address).collect()))
}

fn bgp_endpoint<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    endpoint(input, r#""192.0.2.1:179" or "[2001:db8::1]:179""#)
}

pub fn endpoint<'de, D: Deserializer<'de>>(
    input: D,
    examples: &str,
) -> Result<SocketAddr, D::Error> {
    let expected = format!("an address and a port, such as {examples}");
    string(input, &expected, |text| {
        (text.parse().ok()).filter(|address: &SocketAddr| address.port() != 0)
    })
}

pub fn is_pass<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    word(input, [("drop", false), ("pass", true)])
}

pub fn is_observe<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    word(input, [("enforce", false), ("observe", true)])
}

pub fn hook<'de, D: Deserializer<'de>>(input: D) -> Result<Hook, D::Error> {
    let hooks = [Hook::Auto, Hook::Xdp, Hook::XdpGeneric, Hook::Tc];
    let names = hooks.map(|hook| hook.to_string());
    let choices: [_; 4] = std::array::from_fn(|index| (&*names[index], hooks[index]));
    word(input, choices)
}

/// Reads one of the words in `choices`, in any case.
pub fn word<'de, D: Deserializer<'de>, T, const N: usize>(
    input: D,
    choices: [(&str, T); N],
) -> Result<T, D::Error> {
    parsed(input, |word| one_of(word, choices))
}

pub fn one_of<T, const N: usize>(word: &str, choices: [(&str, T); N]) -> Result<T, String> {
    let names = choices.each_ref().map(|(name, _)| *name);
    match (choices.into_iter()).find(|(name, _)| name.eq_ignore_ascii_case(word.trim())) {
        Some((_, value)) => Ok(value),
        None => Err(format!("unknown value {word:?}; {}", suggest(word, &names))),
    }
}

/// Reads text with a parser that has its own error messages.
pub fn parsed<'de, D: Deserializer<'de>, T>(
    input: D,
    read: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    let text = string(input, "text in quotes", |text| Some(text.to_owned()))?;
    read(&text).map_err(Error::custom)
}

/// Returns the message of an error in rule text, without the quoted line and its marker.
pub fn syntax_message(error: floodwall_syntax::Error) -> String {
    error.message().into()
}

pub fn number<'de, D: Deserializer<'de>, T: TryFrom<i64>>(
    input: D,
    expected: &str,
    is_valid: impl Fn(&T) -> bool,
) -> Result<T, D::Error> {
    let value = Value::deserialize(input)?;
    (integer(&value).filter(is_valid)).ok_or_else(|| unexpected(&value, expected))
}

/// Reads a whole number, in quotes or not.
pub fn integer<T: TryFrom<i64>>(value: &Value) -> Option<T> {
    let quoted = || value.as_str()?.trim().parse().ok();
    value.as_integer().or_else(quoted)?.try_into().ok()
}

/// Reads a number of seconds, or a time with its units.
pub fn duration(value: &Value) -> Option<Duration> {
    let with_units = || time_span::parse(value.as_str()?.trim()).ok();
    integer(value).map(Duration::from_secs).or_else(with_units)
}

pub fn string<'de, D: Deserializer<'de>, T>(
    input: D,
    expected: &str,
    read: impl Fn(&str) -> Option<T>,
) -> Result<T, D::Error> {
    let value = Value::deserialize(input)?;
    (value.as_str().and_then(|text| read(text.trim()))).ok_or_else(|| unexpected(&value, expected))
}

pub fn unexpected<E: Error>(value: &Value, expected: &str) -> E {
    let found = match value {
        Value::String(text) => format!("the text {text:?}"),
        Value::Integer(number) => number.to_string(),
        Value::Array(_) => "a list".into(),
        other => format!("a {}", other.type_str()),
    };
    E::custom(format!("expected {expected}; found {found}"))
}
