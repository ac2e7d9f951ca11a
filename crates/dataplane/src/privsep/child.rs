//! Runs the privileged helper in a child process.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::thread;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, WaitOptions, waitpid};

use super::config::{AccessPolicy, HelperConfig};
use super::protocol::{Request, Response};
use super::service::HelperService;
use super::{privilege, wire};
use crate::error::{Context, Error, Result};
use crate::restart::PinDir;
use crate::{host, netlink, sys};

/// The parent's handle to the child process.
pub struct HelperProcess {
    pub socket: UnixStream,
    /// `None` once the child has been reaped.
    pub process: Option<Pid>,
}

impl HelperProcess {
    pub fn start(config: HelperConfig, access: AccessPolicy) -> Result<Self> {
        host::check()?;
        if !config.linger.is_zero() {
            // The child will lack the capability to mount. It warns later if this fails.
            let _ = PinDir::mount();
        }
        netlink::share_ports_with_children();
        let (ours, theirs) = UnixStream::pair().map_err(Error::HelperStart)?;
        let (socket, process) = sys::fork(ours, move || {
            if let Err(error) = run_helper(&theirs, HelperService::new(config, Some(access))) {
                tracing::error!("the warden cannot go on: {error}");
            }
        })
        .map_err(Error::HelperStart)?;
        let process = Some(process);
        Ok(Self { socket, process })
    }

    pub fn exchange(&self, request: &Request) -> Result<(Response, Vec<OwnedFd>)> {
        let received =
            wire::send(&self.socket, request, &[]).and_then(|()| wire::receive_reply(&self.socket));
        let (body, maps) = received.map_err(|_| {
            // Otherwise a late reply could be mistaken for the next request's.
            let _ = self.socket.shutdown(Shutdown::Both);
            Error::HelperGone
        })?;
        let reply: Result<Response, String> =
            serde_json::from_slice(&body).map_err(|_| Error::UnexpectedReply)?;
        let maps = (maps.ok_or(io::Error::from(Errno::MFILE))).context("pass a map on");
        Ok((reply.map_err(Error::FromHelper)?, maps?))
    }

    pub fn is_gone(&self) -> bool {
        has_hung_up(&self.socket, Some(&Timespec::default()))
    }

    pub fn end(&mut self) {
        // These calls fail only if the child has already exited.
        let _ = self.socket.shutdown(Shutdown::Both);
        if let Some(process) = self.process.take() {
            let _ = retry_on_intr(|| waitpid(Some(process), WaitOptions::empty()));
        }
    }
}

fn run_helper(socket: &UnixStream, service: HelperService) -> io::Result<()> {
    // The helper exits with its parent and runs no destructor, so the filter lingers as if killed.
    let service = Box::leak(Box::new(service));
    rustix::thread::set_name(c"warden")?;
    privilege::keep_only(host::needed_capabilities())?;
    // Exit with the parent even in mid-request, or a successor would wait for the lock.
    // PR_SET_PDEATHSIG will not do: it is not sent if the parent may not signal this process.
    let watched = socket.try_clone()?;
    thread::Builder::new().spawn(move || {
        while !has_hung_up(&watched, None) {}
        sys::exit_at_once(0)
    })?;
    serve(socket, service)
}

/// Answers requests until the client disconnects.
pub fn serve(socket: &UnixStream, service: &mut HelperService) -> io::Result<()> {
    loop {
        let served = wire::receive_request(socket).and_then(|body| {
            let handle = serde_json::from_slice(&body)
                .map_err(|error| {
                    Error::HelperRefused(format!("the request is malformed ({error})"))
                })
                .and_then(|request| service.handle(request));
            let (reply, maps) = match handle {
                Ok((reply, maps)) => (Ok(reply), maps),
                Err(error) => (Err(error.to_string()), Vec::new()),
            };
            wire::send(socket, &reply, &maps)
        });
        match served.as_ref().map_err(io::Error::kind) {
            Ok(()) => {}
            Err(ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {
                return Ok(());
            }
            Err(_) => return served,
        }
    }
}

fn has_hung_up(socket: &UnixStream, timeout: Option<&Timespec>) -> bool {
    let mut watched = [PollFd::new(socket, PollFlags::RDHUP)];
    retry_on_intr(|| poll(&mut watched, timeout)) == Ok(1)
}
