//! Creates and removes the control socket's file.

use std::fs::{self, DirBuilder, Metadata, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{UnixListener, UnixStream};

/// Clients wait here while idle connections are closed to make room.
const BACKLOG: i32 = 4096;
/// Only the socket's owner and group may connect.
const MODE: u32 = 0o660;

/// The control socket's file, which is removed when this is dropped.
pub struct SocketFile {
    path: PathBuf,
    made: Metadata,
}

/// Listens at `path`. A stale socket there is replaced, and any other file is an error.
pub async fn bind(path: &Path) -> anyhow::Result<(UnixListener, SocketFile)> {
    remove_if_stale(path).await?;
    listen(path).with_context(|| {
        format!(
            "cannot make the control socket {} (the key `socket` names another place)",
            path.display()
        )
    })
}

async fn remove_if_stale(path: &Path) -> anyhow::Result<()> {
    let name = path.display();
    let Ok(found) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !found.file_type().is_socket() {
        bail!(
            "{name} is there already and is not a socket: move it, or set `socket` to another path"
        );
    }
    match UnixStream::connect(path).await {
        Ok(_) => {
            bail!("another daemon answers at {name}: stop it, or set `socket` to another path")
        }
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).with_context(|| format!("cannot remove the stale socket {name}"))
        }
        Err(error) => bail!("cannot tell whether another daemon is using {name}: {error}"),
    }
}

fn listen(path: &Path) -> std::io::Result<(UnixListener, SocketFile)> {
    let address = SockAddr::unix(path)?;
    if let Some(folder) = path.parent() {
        // Anyone who could write to the folder could replace the socket with their own.
        (DirBuilder::new().recursive(true).mode(0o755)).create(folder)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // The file is made with the socket's own mode, less the umask.
    rustix::fs::fchmod(&socket, MODE.into())?;
    socket.bind(&address)?;
    let file = SocketFile {
        path: path.to_owned(),
        made: fs::symlink_metadata(path)?,
    };
    fs::set_permissions(path, Permissions::from_mode(MODE))?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok((UnixListener::from_std(socket.into())?, file))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // If this daemon's socket was deleted, the path may now be another daemon's socket.
        let identity = |file: &Metadata| (file.dev(), file.ino());
        if fs::symlink_metadata(&self.path).is_ok_and(|now| identity(&now) == identity(&self.made))
            && let Err(error) = fs::remove_file(&self.path)
        {
            tracing::warn!("cannot remove {}: {error}", self.path.display());
        }
    }
}
