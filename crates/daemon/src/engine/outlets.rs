//! From the RIB to the sessions.

use std::net::IpAddr;

use bytes::Bytes;
use floodwall_flowspec::Nlri;
use floodwall_rib::{Path, SendQueues, WithheldReason};
use foldhash::HashMap;

use super::rule_log::RuleLog;
use crate::speaker::Outbox;

pub struct Outlets<'a> {
    pub outboxes: &'a HashMap<IpAddr, Outbox>,
    pub log: &'a mut RuleLog,
}

impl SendQueues for Outlets<'_> {
    fn has_room(&self, neighbor: IpAddr) -> bool {
        self.outboxes.get(&neighbor).is_some_and(Outbox::has_room)
    }

    fn send(&mut self, neighbor: IpAddr, messages: Bytes) {
        if let Some(outbox) = self.outboxes.get(&neighbor) {
            outbox.send(messages);
        }
    }

    fn report_withheld(&mut self, neighbor: IpAddr, nlri: &Nlri, path: &Path, why: WithheldReason) {
        self.log.report_withheld(nlri, path, neighbor, why);
    }
}
