//! `floodwall backup` and `floodwall restore`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use floodwall_api_types::{BACKUP_NAME, RestoreOptions, RestoreResult};
use floodwall_client::Client;
use serde_json::json;

use super::apply::{MAX_CHANGES_SHOWN, list_changes};
use super::input;
use crate::error::OperationFailed;
use crate::output;

#[derive(clap::Args)]
pub struct BackupArgs {
    /// The file to write, or - for standard output
    file: PathBuf,
}

#[derive(clap::Args)]
pub struct RestoreArgs {
    /// The file that `floodwall backup` wrote, or - for standard input
    file: PathBuf,
    /// Also change and delete the rules, blackholes and tokens that differ from the backup
    #[arg(long)]
    replace: bool,
    /// Only show the difference
    #[arg(long)]
    dry_run: bool,
}

pub fn backup(BackupArgs { file }: BackupArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    if file == Path::new("-") {
        let mut out = io::stdout();
        ensure!(
            !out.is_terminal(),
            "a backup is not text: name a file, or redirect it"
        );
        let backup = client.get("/backup")?.0;
        let written = out.write_all(&backup).and_then(|()| out.flush());
        return Ok(written
            .context("cannot write the backup")
            .map_err(OperationFailed)?);
    }
    let name = input::display_name(&file);
    // A link is followed, so that the file that it names is replaced and the link stays.
    let path = fs::canonicalize(&file).or_else(|_| std::path::absolute(&file))?;
    let may_replace = may_replace(&path).with_context(|| format!("cannot use {name}"))?;
    ensure!(
        may_replace,
        "{name} exists and is not a backup: choose another name"
    );
    let backup = client.get("/backup")?.0;
    (write_privately(&path, &backup).with_context(|| format!("cannot write {name}")))
        .map_err(OperationFailed)?;
    match json {
        true => output::print_json(&json!({"file": path.to_string_lossy(), "bytes": backup.len()})),
        false => output::print_line(format!(
            "Saved the local rules, blackholes and tokens to {name}."
        )),
    }
}

/// Whether there is no file at `path`, or one that is empty or begins as a backup does.
fn may_replace(path: &Path) -> io::Result<bool> {
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(true),
        Ok(file) if !file.is_file() => Ok(false),
        _ => {
            // The name follows the 10 fixed octets of gzip's header, and ends with a zero.
            let (name, mut start) = (format!("{BACKUP_NAME}\0"), Vec::new());
            (File::open(path)?.take(10 + name.len() as u64)).read_to_end(&mut start)?;
            let has_name = start.get(10..) == Some(name.as_bytes());
            Ok(start.is_empty() || start.starts_with(b"\x1f\x8b") && has_name)
        }
    }
}

/// Writes a file with mode 0600. An earlier file stays whole until the new one is on disk.
fn write_privately(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}

pub fn restore(args: RestoreArgs, client: &Client, json: bool) -> anyhow::Result<()> {
    let options = RestoreOptions {
        replace: args.replace,
        dry_run: args.dry_run,
        show: (!args.dry_run && !json).then_some(MAX_CHANGES_SHOWN),
    };
    let route = format!("/restore?{}", serde_urlencoded::to_string(options)?);
    let response = client.post(&route, input::read(&args.file)?)?;
    let mut result: RestoreResult = response.parse()?;
    output::warn(std::mem::take(&mut result.warnings));
    output::print_response(&response, json, |_: serde::de::IgnoredAny| {
        let RestoreResult {
            rules,
            blackholes,
            tokens,
            ..
        } = result;
        let changes = list_changes(
            &result.changes,
            rules.added + rules.replaced + rules.deleted,
        );
        let verb = if result.dry_run {
            "Would restore"
        } else {
            "Restored"
        };
        let name = input::display_name(&args.file);
        format!(
            "{changes}{verb} {name}. Rules: {rules}. Blackholes: {blackholes}. Tokens: {tokens}."
        )
    })
}
