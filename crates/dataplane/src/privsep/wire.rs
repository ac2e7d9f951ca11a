//! Frames the messages to and from a child process: a 32-bit length, then JSON.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;

/// Room for as many interfaces as the filter can have, with the longest names.
pub const MAX_REQUEST_BYTES: usize = 4 << 20;
const ANCILLARY_BYTES: usize = rustix::cmsg_space!(ScmRights(8));

pub fn send(mut socket: &UnixStream, message: &impl Serialize, maps: &[OwnedFd]) -> io::Result<()> {
    let body = serde_json::to_vec(message)?;
    let length = u32::try_from(body.len()).map_err(io::Error::other)?;
    let whole = [&length.to_ne_bytes()[..], &body].concat();
    let maps = Vec::from_iter(maps.iter().map(AsFd::as_fd));
    let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    if !maps.is_empty() && !ancillary.push(SendAncillaryMessage::ScmRights(&maps)) {
        return Err(io::Error::other("there are too many maps for one message"));
    }
    let parts = [IoSlice::new(&whole)];
    let sent = retry_on_intr(|| sendmsg(socket, &parts, &mut ancillary, SendFlags::NOSIGNAL))?;
    socket.write_all(&whole[sent..])
}

/// Reads one request. The kernel closes any descriptor that was sent with it.
pub fn receive_request(mut socket: &UnixStream) -> io::Result<Vec<u8>> {
    let mut head = [0; 4];
    socket.read_exact(&mut head)?;
    body(socket, head, MAX_REQUEST_BYTES)
}

/// A message's JSON, and its descriptors. Those are `None` if this process had no room for them.
pub type Message = (Vec<u8>, Option<Vec<OwnedFd>>);

pub fn receive_reply(socket: &UnixStream) -> io::Result<Message> {
    receive_with_descriptors(socket, usize::MAX)
}

pub fn receive_with_descriptors(mut socket: &UnixStream, max_bytes: usize) -> io::Result<Message> {
    let (mut head, mut space) = ([0; 4], [MaybeUninit::uninit(); ANCILLARY_BYTES]);
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        let parts = &mut [IoSliceMut::new(&mut head)];
        recvmsg(socket, parts, &mut ancillary, RecvFlags::CMSG_CLOEXEC)
    })?;
    socket.read_exact(&mut head[received.bytes..])?;
    let mut maps = Vec::new();
    for message in ancillary.drain() {
        if let RecvAncillaryMessage::ScmRights(descriptors) = message {
            maps.extend(descriptors);
        }
    }
    let maps = (!received.flags.contains(ReturnFlags::CTRUNC)).then_some(maps);
    Ok((body(socket, head, max_bytes)?, maps))
}

fn body(mut socket: &UnixStream, head: [u8; 4], max_bytes: usize) -> io::Result<Vec<u8>> {
    let length = u32::from_ne_bytes(head) as usize;
    if length > max_bytes {
        return Err(io::Error::other("a request is too long"));
    }
    let mut body = vec![0; length];
    socket.read_exact(&mut body).map(|()| body)
}
