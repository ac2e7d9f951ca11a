//! The `[[notify]]` tables. No error here quotes a URL, a secret or a command's arguments.

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use floodwall_api_types::NotifyEvent;
use floodwall_client::{Roots, Url, UrlError};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::error::{KeyError, distinct};
use super::list::one_or_more;
use super::{file, values};

/// `notify test` must have its answer before the command line gives up, after a minute.
const MAX_TIMEOUT: Duration = Duration::from_secs(50);
/// The command runner has room for each target's command, and for a test of each.
const MAX_TARGETS: usize = 32;

/// A `[[notify]]` table as it is written.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a [[notify]] table"
)]
pub struct NotifyTable {
    #[serde(default, deserialize_with = "name")]
    name: Option<String>,
    #[serde(default, deserialize_with = "secret_text")]
    url: Option<Secret<String>>,
    #[serde(default, deserialize_with = "values::secret_path")]
    url_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "secret_text")]
    secret: Option<Secret<String>>,
    #[serde(default, deserialize_with = "values::secret_path")]
    secret_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "secret_text")]
    authorization: Option<Secret<String>>,
    #[serde(default, deserialize_with = "values::secret_path")]
    authorization_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "values::optional_text")]
    ca_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "command")]
    pub command: Option<Secret<Vec<String>>>,
    #[serde(default, deserialize_with = "events")]
    events: Option<BTreeSet<NotifyEvent>>,
    #[serde(default, deserialize_with = "timeout")]
    timeout: Option<Duration>,
    #[serde(default, deserialize_with = "per_minute")]
    max_per_minute: Option<usize>,
}

/// Where notifications go, and which.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NotifyTarget {
    pub name: String,
    pub transport: Transport,
    pub events: BTreeSet<NotifyEvent>,
    pub timeout: Duration,
    pub max_per_minute: usize,
}

impl NotifyTarget {
    pub fn command(&self) -> Option<&[String]> {
        match &self.transport {
            Transport::Webhook(_) => None,
            Transport::Command(words) => Some(&words.0),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transport {
    Webhook(Box<Webhook>),
    /// A program's path, and its arguments.
    Command(Secret<Vec<String>>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Webhook {
    pub url: Secret<Url>,
    /// The key of the signatures.
    pub key: Option<Secret<Vec<u8>>>,
    pub authorization: Option<Secret<String>>,
    /// The certificates to trust in place of the system's.
    pub roots: Option<Roots>,
}

/// A value that is never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret<T>(pub T);

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Checks the tables, and reads the files that they name. `folder` holds the configuration file.
pub fn resolve(tables: &[NotifyTable], folder: &Path) -> Result<Vec<NotifyTarget>, KeyError> {
    let resolve = |(index, table): (usize, &NotifyTable)| {
        let key = format!("notify[{index}]");
        if index == MAX_TARGETS {
            let message = format!("there can be at most {MAX_TARGETS} of these tables");
            return Err(KeyError::new(key, message));
        }
        let transport = (table.transport(folder).map_err(|error| error.under(&key))?)
            .ok_or_else(|| KeyError::new(key, "give `url`, `url-file` or `command`"))?;
        Ok(NotifyTarget {
            name: (table.name.clone()).unwrap_or_else(|| format!("notify-{}", index + 1)),
            transport,
            events: (table.events.clone()).unwrap_or(NotifyEvent::OPTIONAL.into()),
            timeout: table.timeout.unwrap_or(Duration::from_secs(10)),
            max_per_minute: table.max_per_minute.unwrap_or(30),
        })
    };
    let targets: Result<Vec<_>, _> = tables.iter().enumerate().map(resolve).collect();
    let targets = targets?;
    let names = targets.iter().map(|target| Some(&target.name));
    distinct("notify", "name", "a target", names)?;
    Ok(targets)
}

impl NotifyTable {
    fn transport(&self, folder: &Path) -> Result<Option<Transport>, KeyError> {
        let url = read_secret("url", &self.url, &self.url_file, folder, parse_url)?;
        let key = read_secret("secret", &self.secret, &self.secret_file, folder, parse_key)?;
        let (inline, path) = (&self.authorization, &self.authorization_file);
        let authorization = read_secret("authorization", inline, path, folder, |it| Ok(it.into()))?;
        if let Some(command) = &self.command {
            let others = [
                (url.is_some(), "a URL"),
                (key.is_some(), "secret"),
                (authorization.is_some(), "authorization"),
                (self.ca_file.is_some(), "ca-file"),
            ];
            let message = match others.iter().position(|(is_given, _)| *is_given) {
                None => return Ok(Some(Transport::Command(command.clone()))),
                Some(0) => "give this or a URL, not both; write another [[notify]] for it".into(),
                Some(at) => format!("a command takes no `{}`", others[at].1),
            };
            return Err(KeyError::new("command", message));
        }
        let Some(url) = url else { return Ok(None) };
        let roots = read_roots(self.ca_file.as_deref(), url.0.is_https, folder)?;
        Ok(Some(Transport::Webhook(Box::new(Webhook {
            url,
            key,
            authorization,
            roots,
        }))))
    }
}

/// Reads the value of `key`, or else the one line in the file that `key-file` names.
fn read_secret<T>(
    key: &str,
    inline: &Option<Secret<String>>,
    path: &Option<PathBuf>,
    folder: &Path,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Option<Secret<T>>, KeyError> {
    let text = match (inline, path) {
        (None, None) => return Ok(None),
        (Some(text), None) => Ok(text.0.clone()),
        (None, Some(path)) => file::decode_secret(&folder.join(path)),
        (Some(_), Some(_)) => Err(format!("give this or `{key}`, not both")),
    };
    let value = text.and_then(|text| match text.trim() {
        "" => Err("it is empty".into()),
        line if line.contains(file::is_forbidden) => {
            Err("it must be one line of UTF-8, with no control characters".into())
        }
        line => Ok(Some(Secret(parse(line)?))),
    });
    let suffix = if path.is_some() { "-file" } else { "" };
    value.map_err(|cause| KeyError::new(format!("{key}{suffix}"), cause))
}

fn parse_url(text: &str) -> Result<Url, String> {
    Url::parse(text).map_err(|error| match error {
        UrlError::User => format!("{error}; set `authorization`"),
        _ => error.to_string(),
    })
}

/// Reads a key as Standard Webhooks writes it, or takes any other text as the key itself.
fn parse_key(text: &str) -> Result<Vec<u8>, String> {
    let Some(encoded) = text.strip_prefix("whsec_") else {
        return Ok(text.into());
    };
    let key = BASE64_STANDARD.decode(encoded).ok();
    (key.filter(|key| !key.is_empty())).ok_or("what follows whsec_ must be base64".into())
}

/// Reads the certificates that a table's `ca-file` names, if it has that key.
pub(super) fn read_roots(
    ca_file: Option<&Path>,
    is_https: bool,
    folder: &Path,
) -> Result<Option<Roots>, KeyError> {
    let roots = ca_file.map(|path| match is_https {
        true => Roots::parse(&file::decode_secret(&folder.join(path))?),
        false => Err("it needs a URL that begins with https://".into()),
    });
    (roots.transpose()).map_err(|cause| KeyError::new("ca-file", cause))
}

fn name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    values::label(input).map(Some)
}

fn secret_text<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Secret<String>>, D::Error> {
    // Serde's own error would show the value.
    let text = String::deserialize(input).map_err(|_| Error::custom("expected text in quotes"))?;
    Ok(Some(Secret(text)))
}

fn command<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Secret<Vec<String>>>, D::Error> {
    let words = match Value::deserialize(input) {
        Ok(Value::String(path)) if !path.contains(' ') => Some(vec![path]),
        Ok(list) => list.try_into::<Vec<String>>().ok(),
        Err(_) => None,
    };
    let is_valid = |words: &Vec<String>| {
        words
            .first()
            .is_some_and(|program| program.starts_with('/'))
            && !words.iter().any(|word| word.contains('\0'))
    };
    let expected = r#"expected a program's absolute path and its arguments, as ["/usr/local/bin/page", "noc"]; no shell reads them"#;
    let words = words.filter(is_valid).ok_or(Error::custom(expected))?;
    Ok(Some(Secret(words)))
}

fn events<'de, D: Deserializer<'de>>(input: D) -> Result<Option<BTreeSet<NotifyEvent>>, D::Error> {
    one_or_more(input, |word| {
        values::one_of(word, NotifyEvent::OPTIONAL.map(|it| (it.name(), it)))
    })
}

fn timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    let value = Value::deserialize(input)?;
    let allowed = Duration::from_secs(1)..=MAX_TIMEOUT;
    let time = values::duration(&value).filter(|time| allowed.contains(time));
    (time.map(Some)).ok_or_else(|| values::unexpected(&value, r#"a time from "1s" to "50s""#))
}

fn per_minute<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    let expected = "a number of notifications from 1 to 1000";
    values::number(input, expected, |count| (1..=1000).contains(count)).map(Some)
}
