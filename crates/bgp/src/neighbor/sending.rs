//! Sending UPDATEs and ROUTE-REFRESH messages on an established session.

use std::time::Instant;

use bytes::Bytes;
use floodwall_flowspec::{Family, Nlri};

use super::NeighborFsm;
use crate::wire::header::write_route_refresh;
use crate::{PathAttributes, SendError, SessionInfo, UpdateEncoding, UpdatePacker};

impl NeighborFsm {
    /// Announces `rules`, of any families, in few UPDATEs. The AS path is sent as given.
    pub fn announce(
        &mut self,
        now: Instant,
        attributes: &PathAttributes,
        rules: &[Nlri],
    ) -> Result<(), SendError> {
        if !self.established()?.encoding.can_encode(attributes) {
            return Err(SendError::NoRedirectCode);
        }
        self.send_rules(now, rules, |encoding, family| {
            encoding.announcement_packer(family, attributes)
        })
    }

    /// Withdraws `rules`, of any families, in few UPDATEs.
    pub fn withdraw(&mut self, now: Instant, rules: &[Nlri]) -> Result<(), SendError> {
        self.send_rules(now, rules, UpdateEncoding::withdrawal_packer)
    }

    /// Sends a ROUTE-REFRESH for every negotiated family (RFC 2918).
    pub fn request_refresh(&mut self, now: Instant) -> Result<(), SendError> {
        let session = self.established()?;
        if !session.route_refresh {
            return Err(SendError::NoRouteRefresh);
        }
        let mut messages = Vec::new();
        for family in session.families.iter() {
            write_route_refresh(family, &mut messages);
        }
        self.send_own(now, &messages);
        Ok(())
    }

    /// Returns whether there is a session and all its output is written, so that
    /// [`send_encoded`](Self::send_encoded) would copy nothing.
    pub fn is_drained(&self) -> bool {
        self.connections()
            .any(|connection| connection.session().is_some() && connection.output().is_empty())
    }

    /// Sends complete messages that were encoded with the session's [`UpdateEncoding`].
    pub fn send_encoded(&mut self, now: Instant, messages: Bytes) -> Result<(), SendError> {
        let connection = self.session_connection();
        (connection.ok_or(SendError::NotEstablished)?).send_shared(now, messages);
        Ok(())
    }

    fn established(&self) -> Result<SessionInfo, SendError> {
        self.session().ok_or(SendError::NotEstablished)
    }

    fn send_own(&mut self, now: Instant, messages: &[u8]) {
        if let Some(connection) = self.session_connection() {
            connection.send(now, messages);
        }
    }

    fn send_rules(
        &mut self,
        now: Instant,
        rules: &[Nlri],
        packer: impl Fn(UpdateEncoding, Family) -> UpdatePacker,
    ) -> Result<(), SendError> {
        let (session, mut messages) = (self.established()?, Vec::new());
        for family in Family::ALL {
            let rules = rules.iter().filter(|rule| rule.family() == family);
            if rules.clone().next().is_none() {
                continue;
            }
            if !session.families.contains(family) {
                return Err(SendError::NotNegotiated(family));
            }
            let packer = packer(session.encoding, family);
            if let Some(rule) = rules.clone().find(|rule| !packer.fits(rule)) {
                return Err(SendError::TooLong(rule.clone()));
            }
            packer.pack(rules, &mut messages);
        }
        self.send_own(now, &messages);
        Ok(())
    }
}
