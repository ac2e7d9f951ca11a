//! BGP-4 (RFC 4271) for Flowspec, with no sockets and no clock.
//!
//! The caller passes connections, bytes and the time to a [`NeighborFsm`], and polls it for
//! [`SocketCommand`]s, bytes to write, and [`SessionEvent`]s for the RIB. [`Message::decode`]
//! decodes messages outside any session.

mod as_path;
mod attributes;
mod buffers;
mod config;
mod connection;
mod error;
mod family;
mod neighbor;
mod notification;
mod routes;
mod session;
mod update;
mod wire;

pub use as_path::{AsPath, Segment, SegmentKind};
pub use attributes::{Aggregator, Origin, Partial, PathAttributes, UnknownAttribute};
pub use config::{Extensions, NeighborConfig};
pub use error::{ProtocolError, SendError, SessionError};
pub use family::{AddressFamily, FamilySet};
pub use neighbor::{Command, Ending, Neighbor, Side};
pub use notification::Notification;
pub use routes::{Destination, Routes};
pub use session::{Event, Restart, SessionInfo, State, Tally, Traffic};
pub use update::{Announcement, Fault, Outcome, Update};
pub use wire::encode_update::{Encoding, Packer, write_end_of_rib};
pub use wire::message::{Message, write_route_refresh};
pub use wire::open::Open;
