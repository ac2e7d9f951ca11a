//! Passes the RIB's exports to the sessions' outboxes.

use std::net::IpAddr;

use bytes::Bytes;
use floodwall_flowspec::Nlri;
use floodwall_rib::{Path, SendQueues, WithheldReason};
use foldhash::HashMap;

use super::rule_log::RuleLog;
use crate::speaker::Outbox;

pub struct OutboxQueues<'a> {
    pub outboxes: &'a HashMap<IpAddr, Outbox>,
    pub log: &'a mut RuleLog,
}

impl SendQueues for OutboxQueues<'_> {
    fn has_room(&self, neighbor: IpAddr) -> bool {
        debug_assert!(self.outboxes.contains_key(&neighbor));
        self.outboxes.get(&neighbor).is_some_and(Outbox::has_room)
    }

    fn send(&mut self, neighbor: IpAddr, messages: Bytes) {
        if let Some(outbox) = self.outboxes.get(&neighbor) {
            outbox.send(messages);
        }
    }

    fn report_withheld(&mut self, neighbor: IpAddr, nlri: &Nlri, path: &Path, why: WithheldReason) {
        self.log.withheld(nlri, path, neighbor, why);
    }
}
