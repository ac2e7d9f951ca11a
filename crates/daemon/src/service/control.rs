//! Stops the daemon, and reloads its configuration.

use floodwall_api_types::ReloadResult;
use tokio::sync::oneshot;

use super::{Access, Result, Service};
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

/// The most that a NOTIFICATION can carry (RFC 9003 2).
const MAX_MESSAGE_OCTETS: usize = 255;

impl Service {
    /// Stops the daemon, with a `message` for its neighbours. Returns once the filter is gone.
    pub async fn stop(&self, actor: &Actor, message: Option<String>) -> Result<()> {
        Access::Socket.check(actor)?;
        check_message(message.as_deref())?;
        // This fails only if a stop is under way already.
        let _ = self.stop.try_send(message);
        self.stop.closed().await;
        Ok(())
    }

    /// Reads the configuration file again, and applies it whole or not at all. A dry run only
    /// says what that would change.
    pub async fn reload(&self, actor: &Actor, dry_run: bool) -> Result<ReloadResult> {
        Access::Socket.check(actor)?;
        let (reply, answer) = oneshot::channel();
        (self.reload.send((actor.clone(), dry_run, reply)).await).map_err(|_| Stopping)?;
        answer.await.map_err(|_| Stopping)?
    }
}

/// Refuses a message for neighbours that a NOTIFICATION could not carry whole.
pub(super) fn check_message(message: Option<&str>) -> Result<()> {
    match message.map_or(0, str::len) {
        ..=MAX_MESSAGE_OCTETS => Ok(()),
        octets => Err(RequestError::Invalid(format!(
            "the message has {octets} octets, and BGP carries at most {MAX_MESSAGE_OCTETS}"
        ))),
    }
}
