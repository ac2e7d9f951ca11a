//! Drops every privilege before anything from the network is read.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, chown};
use std::path::Path;

use anyhow::{Context, anyhow};
use floodwall_dataplane::privilege;
use landlock::{
    ABI, AccessFs, PathBeneath, PathFd, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus,
    Scope,
};
use nix::unistd::{Uid, User, getgrouplist, setgroups, setresgid, setresuid};
use rustix::fs::{Access, Mode, access};
use rustix::process::umask;
use rustix::thread::{CapabilitySet, set_keep_capabilities};
use tracing::warn;

use crate::config::Config;
use crate::store::Folder;

/// The protections that are missing. They are logged only after a successful start.
pub type Gaps = Vec<&'static str>;

/// Takes every capability from this single-threaded process, and restricts it to its own folders.
///
/// Also creates the state-dir and returns the result, as the process can no longer create it later.
pub fn confine(config: &Config, file: &Path) -> anyhow::Result<(Gaps, anyhow::Result<Folder>)> {
    let user = other_user(config)?;
    let state = config.state_path();
    let socket = std::path::absolute(&config.socket)?;
    let sockets = socket.parent().unwrap_or(&socket);
    let folder = make_folder(state, user.as_ref(), || Folder::make(state))?;
    // If this fails, binding the socket fails too and reports the cause.
    _ = make_folder(sockets, user.as_ref(), || {
        (DirBuilder::new().recursive(true).mode(0o755)).create(sockets)
    })?;

    let needs = [
        (file, Access::READ_OK, "read"),
        (state, Access::WRITE_OK, "write to"),
        (sockets, Access::WRITE_OK, "write to"),
    ];
    let had = needs.map(|(path, need, _)| access(path, need).is_ok());
    if let Some(user) = &user {
        become_user(user).with_context(|| {
            format!(
                "cannot become {:?}: the key `user` needs a start as root",
                user.name
            )
        })?;
    }
    privilege::keep_only(CapabilitySet::empty()).context("cannot give up privileges")?;
    for ((path, need, verb), had) in needs.into_iter().zip(had) {
        if had && access(path, need).is_err() {
            warn!(
                "the daemon runs as uid {} with no capabilities, and so cannot {verb} {}: change its owner or mode, or set `user` to its owner",
                Uid::effective(),
                path.display()
            );
        }
    }
    let mut gaps = Vec::new();
    if Uid::effective().is_root() {
        gaps.push("the daemon has no capabilities, but as uid 0 it owns root's files: set `user`");
    }
    match apply_landlock(state, sockets) {
        Ok(RulesetStatus::NotEnforced) => gaps.push(
            "the kernel offers no Landlock, so only their modes keep the daemon from other files",
        ),
        Ok(_) => {}
        Err(error) => warn!("cannot keep the daemon to its own folders: {error}"),
    }
    Ok((gaps, folder))
}

/// Returns the configured user, unless this process is that user already.
pub fn other_user(config: &Config) -> anyhow::Result<Option<User>> {
    let user = config.user.as_deref().map(find_user).transpose()?;
    Ok(user.filter(|user| user.uid != Uid::effective()))
}

fn find_user(name: &str) -> anyhow::Result<User> {
    (User::from_name(name).with_context(|| format!("cannot look up the user {name:?}"))?)
        .ok_or_else(|| anyhow!("there is no user {name:?}: make one, or change the key `user`"))
}

/// Runs `make`, and gives the folder to `user` if it is new. The inner result is that of `make`.
fn make_folder<T, E>(
    path: &Path,
    user: Option<&User>,
    make: impl Fn() -> Result<T, E>,
) -> anyhow::Result<Result<T, E>> {
    // A stricter umask would shut the user out of new parents, and the group out of the socket.
    let inherited = umask(Mode::WGRP | Mode::WOTH);
    let (is_new, made) = (!path.exists(), make());
    umask(inherited);
    if is_new
        && made.is_ok()
        && let Some(user) = user.filter(|_| Uid::effective().is_root())
    {
        chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
            .with_context(|| format!("cannot give {} to {:?}", path.display(), user.name))?;
    }
    Ok(made)
}

pub fn become_user(user: &User) -> std::io::Result<()> {
    let name = std::ffi::CString::new(user.name.as_str())?;
    setgroups(&getgrouplist(&name, user.gid)?)?;
    setresgid(user.gid, user.gid, user.gid)?;
    set_keep_capabilities(true)?;
    setresuid(user.uid, user.uid, user.uid)?;
    Ok(set_keep_capabilities(false)?)
}

/// Uses Landlock to forbid running programs, signalling other processes, and writing outside the
/// two folders. An older kernel enforces the part that it supports.
fn apply_landlock(state: &Path, sockets: &Path) -> Result<RulesetStatus, landlock::RulesetError> {
    use AccessFs::{Execute, MakeReg, MakeSock, RemoveFile, Truncate, WriteFile};
    let mut rules = Ruleset::default()
        .handle_access(AccessFs::from_write(ABI::V3) | Execute)?
        .scope(Scope::Signal)?
        .create()?;
    for (folder, rights) in [
        (state, MakeReg | WriteFile | Truncate | RemoveFile),
        (sockets, MakeSock | RemoveFile),
    ] {
        if let Some(Ok(folder)) = folder.is_dir().then(|| PathFd::new(folder)) {
            rules = rules.add_rule(PathBeneath::new(folder, rights))?;
        }
    }
    Ok(rules.restrict_self()?.ruleset)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::io::ErrorKind;
    use std::os::unix::net::UnixListener;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_thread_under_landlock_writes_only_its_own_files_and_runs_nothing() {
        let [state, sockets] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let beside = sockets.path().join("config");
        fs::write(&beside, "kept").unwrap();
        let confined = || {
            if apply_landlock(state.path(), sockets.path()).unwrap() == RulesetStatus::NotEnforced {
                return floodwall_testkit::host::skip("Landlock");
            }
            fs::write(state.path().join("file"), "new").unwrap();
            UnixListener::bind(sockets.path().join("socket")).unwrap();
            for refused in [
                fs::write(&beside, "changed"),
                fs::write(sockets.path().join("file"), "new"),
                std::os::unix::fs::symlink(&beside, state.path().join("link")),
                Command::new("true").status().map(drop),
            ] {
                assert_eq!(refused.unwrap_err().kind(), ErrorKind::PermissionDenied);
            }
            assert_eq!(fs::read_to_string(&beside).unwrap(), "kept");
        };
        std::thread::scope(|scope| scope.spawn(confined).join().unwrap());
    }
}
