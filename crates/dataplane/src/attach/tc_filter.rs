//! Attaches the program as a tc filter on ingress, for kernels without tcx.
//!
//! The filter belongs to the interface, not the process, so each step asks the kernel what exists.
//! Every version of floodwall recognises it by its handle and name, which must never change.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, GetTrafficFilter, NewQueueDiscipline, NewTrafficFilter,
};
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcMessage, TcOption};

use super::netdev::is_gone;
use crate::netlink::{Netlink, Reply, attribute, number, text};

const HANDLE: u32 = 0xf10d;
const NAME: &str = "floodwall";
/// The name used when floodwall also created the qdisc.
const NAME_WITH_QDISC: &str = "floodwall+clsact";

const QDISC_PARENT: u32 = 0xffff_fff1;
const QDISC_HANDLE: u32 = 0xffff_0000;
/// The parent of ingress filters, under a `clsact` or a plain `ingress` qdisc.
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;
const EVERY_PROTOCOL: u16 = (libc::ETH_P_ALL as u16).to_be();
/// The size of `struct tcmsg`.
const HEADER: usize = 20;
const TCA_CHAIN: u16 = 11;
const TCA_BPF_NAME: u16 = 7;

/// Our filter on one interface.
#[derive(Clone, Copy)]
pub struct TcFilter {
    priority: u16,
    made_qdisc: bool,
}

/// A tc filter that the kernel lists, ours or another program's.
pub(super) struct ListedFilter {
    priority: u16,
    /// Whether ours can be added at this priority, where kind and protocol must be the same.
    allows_ours: bool,
    /// Whether it sees packets, unlike a priority's heading or a filter in another chain.
    runs: bool,
    ours: Option<TcFilter>,
}

impl TcFilter {
    pub fn find(netlink: &mut Netlink, index: u32) -> io::Result<Option<Self>> {
        let filters = list(netlink, index, INGRESS)?;
        Ok(filters.iter().find_map(|filter| filter.ours))
    }

    /// Adds the filter at the earliest possible priority, or swaps its program atomically.
    pub fn put(netlink: &mut Netlink, index: u32, program: BorrowedFd<'_>) -> io::Result<()> {
        let filters = list(netlink, index, INGRESS)?;
        if let Some(ours) = filters.iter().find_map(|filter| filter.ours) {
            return ours.write(netlink, index, program, NLM_F_REPLACE);
        }
        let is_open = |priority: &u16| {
            let mut there = filters.iter().filter(|filter| filter.priority == *priority);
            there.all(|filter| filter.allows_ours)
        };
        let priority = (1..=u16::MAX).find(is_open);
        let priority = priority.ok_or_else(|| io::Error::other("every priority is taken"))?;
        let making = NewQueueDiscipline(qdisc(index));
        let made_qdisc = match netlink.change(making, NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
            made => made.map(|()| true)?,
        };
        let ours = Self {
            priority,
            made_qdisc,
        };
        let written = ours.write(netlink, index, program, NLM_F_EXCL);
        if written.is_err() && made_qdisc {
            remove_qdisc_if_empty(netlink, index)?;
        }
        written
    }

    /// Removes our filter, if it is there.
    pub fn remove(netlink: &mut Netlink, index: u32) -> io::Result<()> {
        let Some(ours) = Self::find(netlink, index)? else {
            return Ok(());
        };
        match netlink.change(DelTrafficFilter(ours.message(index)), 0) {
            Ok(()) if ours.made_qdisc => remove_qdisc_if_empty(netlink, index),
            removed => removed,
        }
        .or_else(|error| if is_gone(&error) { Ok(()) } else { Err(error) })
    }

    /// Returns whether no other filter runs before ours. The kernel lists them in that order.
    pub fn is_first(netlink: &mut Netlink, index: u32) -> io::Result<bool> {
        let filters = list(netlink, index, INGRESS)?;
        let first = filters.iter().find(|filter| filter.runs);
        Ok(first.is_none_or(|filter| filter.ours.is_some()))
    }

    fn write(
        self,
        netlink: &mut Netlink,
        index: u32,
        program: BorrowedFd<'_>,
        flags: u16,
    ) -> io::Result<()> {
        let name = match self.made_qdisc {
            true => NAME_WITH_QDISC,
            false => NAME,
        };
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd().cast_unsigned()),
            TcFilterBpfOption::ProgName(name.into()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        let mut message = self.message(index);
        (message.attributes).push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        match netlink.change(NewTrafficFilter(message), NLM_F_CREATE | flags) {
            Ok(()) => Ok(()),
            Err(error) if is_gone(&error) => Err(error),
            Err(error) => Err(io::Error::other(netlink.explain(&error))),
        }
    }

    fn message(self, index: u32) -> TcMessage {
        let mut message = message(index, INGRESS, HANDLE);
        message.header.info = u32::from(self.priority) << 16 | u32::from(EVERY_PROTOCOL);
        message.attributes.push(TcAttribute::Kind("bpf".into()));
        message
    }
}

impl ListedFilter {
    pub(super) fn read(reply: &Reply) -> Option<Self> {
        let field = |offset| number(reply.payload().get(offset..)?);
        let (handle, info) = (field(8)?, field(16)?);
        let priority = (info >> 16) as u16;
        let in_first_chain = reply.attribute(HEADER, TCA_CHAIN).and_then(number) == Some(0);
        let like_ours =
            info as u16 == EVERY_PROTOCOL && reply.attribute(HEADER, libc::TCA_KIND)? == b"bpf\0";
        let name = (reply.attribute(HEADER, libc::TCA_OPTIONS))
            .filter(|_| like_ours && in_first_chain && handle == HANDLE)
            .and_then(|options| attribute(options, TCA_BPF_NAME))
            .map(text)
            .filter(|name| name == NAME || name == NAME_WITH_QDISC);
        Some(Self {
            priority,
            allows_ours: !in_first_chain || like_ours && handle != HANDLE,
            runs: in_first_chain && handle != 0,
            ours: name.map(|name| TcFilter {
                priority,
                made_qdisc: name == NAME_WITH_QDISC,
            }),
        })
    }
}

/// Lists the filters under `parent`. A missing interface or qdisc gives an empty list.
fn list(netlink: &mut Netlink, index: u32, parent: u32) -> io::Result<Vec<ListedFilter>> {
    let replies = netlink.dump(GetTrafficFilter(message(index, parent, 0)))?;
    Ok(replies.iter().filter_map(ListedFilter::read).collect())
}

fn remove_qdisc_if_empty(netlink: &mut Netlink, index: u32) -> io::Result<()> {
    if list(netlink, index, INGRESS)?.is_empty() && list(netlink, index, EGRESS)?.is_empty() {
        netlink.change(DelQueueDiscipline(qdisc(index)), 0)?;
    }
    Ok(())
}

fn qdisc(index: u32) -> TcMessage {
    let mut message = message(index, QDISC_PARENT, QDISC_HANDLE);
    message.attributes.push(TcAttribute::Kind("clsact".into()));
    message
}

fn message(index: u32, parent: u32, handle: u32) -> TcMessage {
    let mut message = TcMessage::with_index(index.cast_signed());
    (message.header.parent, message.header.handle) = (parent.into(), handle.into());
    message
}
