//! A decoded BGP message of any type.

use super::DecodeOptions;
use super::decode_update::{self, DecodedUpdate};
use super::header::{MessageType, RawMessage};
use crate::notification::kind;
use crate::{
    AddressFamily, DraftExtensions, Notification, Open, ProtocolError, UnicastUpdate, Update,
};

/// A BGP message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// OPEN.
    Open(Open),
    /// UPDATE, without its unicast routes.
    Update(Update),
    /// The empty UPDATE of RFC 4724 2.
    EndOfRib(AddressFamily),
    /// NOTIFICATION.
    Notification(Notification),
    /// KEEPALIVE.
    Keepalive,
    /// ROUTE-REFRESH (RFC 2918), with its family if that is one that we know.
    RouteRefresh(Option<AddressFamily>),
}

impl Message {
    /// Decodes the first message of `bytes` outside any session, and returns the rest too.
    ///
    /// AS numbers are taken to have four octets, and every family and length is allowed.
    pub fn decode(bytes: &[u8]) -> Result<(Self, &[u8]), ProtocolError> {
        Self::decode_from_session(bytes, DraftExtensions::default(), true)
    }

    /// Works like [`decode`](Self::decode), with a session's extensions and AS number size.
    pub fn decode_from_session(
        bytes: &[u8],
        extensions: DraftExtensions,
        four_octet_as: bool,
    ) -> Result<(Self, &[u8]), ProtocolError> {
        let (raw, rest) = RawMessage::split_first(bytes)?.ok_or_else(|| {
            let reason = format!("a BGP message is cut short after {} octets", bytes.len());
            ProtocolError::new(kind::BAD_MESSAGE_LENGTH, &[], reason)
        })?;
        let options = DecodeOptions {
            extensions,
            four_octet_as,
            ..DecodeOptions::without_session()
        };
        let message = Self::decode_body(&raw, &options, &mut UnicastUpdate::default())?;
        Ok((message, rest))
    }

    /// Decodes a body. An UPDATE's unicast routes go into `routes`, which must be empty.
    pub(crate) fn decode_body(
        raw: &RawMessage,
        options: &DecodeOptions,
        routes: &mut UnicastUpdate,
    ) -> Result<Self, ProtocolError> {
        let body = raw.body;
        Ok(match raw.message_type {
            MessageType::Open => {
                Self::Open(Open::decode(body, options.extensions.capability_bits)?)
            }
            MessageType::Update => match decode_update::decode(body, options, routes)? {
                DecodedUpdate::Update(update) => Self::Update(update),
                DecodedUpdate::EndOfRib(family) => Self::EndOfRib(family),
            },
            MessageType::Notification => {
                Self::Notification(Notification::new((body[0], body[1]), &body[2..]))
            }
            MessageType::Keepalive => Self::Keepalive,
            MessageType::RouteRefresh => {
                Self::RouteRefresh(AddressFamily::from_octets([body[0], body[1], body[3]]))
            }
        })
    }
}
