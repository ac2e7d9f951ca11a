//! The errors that end a connection, or that prevent sending rules.

use floodwall_flowspec::{Family, Nlri};

use crate::Notification;

/// A protocol error that ends the connection.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct ProtocolError {
    /// The NOTIFICATION to send to the neighbour.
    pub notification: Notification,
    /// The explanation for the operator.
    pub reason: String,
}

impl ProtocolError {
    pub(crate) fn new(kind: (u8, u8), data: &[u8], reason: impl Into<String>) -> Self {
        Self {
            notification: Notification::new(kind, data),
            reason: reason.into(),
        }
    }
}

/// Why a session ended or did not come up. Its text is safe to show in a terminal.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SessionError {
    /// We ended the session with a NOTIFICATION.
    #[error("{} (sent {})", .0.reason, .0.notification)]
    Sent(ProtocolError),
    /// The neighbour ended the session with a NOTIFICATION.
    #[error("the neighbour sent {0}")]
    Received(Notification),
    /// The connection could not be made, or broke.
    #[error("{0}")]
    Transport(String),
    /// Our connection attempt got no answer in this many seconds.
    #[error("cannot connect: no answer in {0} s")]
    DialTimeout(u64),
}

impl SessionError {
    /// Returns whether the session ended with no NOTIFICATION, so that the neighbour's paths are
    /// kept if graceful restart was negotiated (RFC 4724 4.2).
    pub fn allows_restart(&self) -> bool {
        matches!(self, Self::Transport(_))
    }
}

/// Why a send failed. Nothing from the failed call was sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SendError {
    /// There is no session.
    #[error("the session is not established")]
    NotEstablished,
    /// The rules' family was not negotiated.
    #[error("family {0} was not negotiated")]
    NotNegotiated(Family),
    /// One rule does not fit in a message.
    #[error("with its attributes, this rule is too long for a BGP message: {0}")]
    TooLong(Nlri),
    /// The rules have a redirect attribute with no type code, and would act differently without it.
    #[error("the redirect attribute has no type configured")]
    NoRedirectCode,
    /// The neighbour did not offer the route refresh capability.
    #[error("the neighbour does not support route refresh")]
    NoRouteRefresh,
}
