//! The crate's error type.

use std::io;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the filter cannot work. Each displays as one sentence that says what to do.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The kernel is older than 6.1.
    #[error(
        "filtering needs Linux 6.1 or later and this is {0}: upgrade the kernel, or leave out [[interface]] to only carry rules"
    )]
    OldKernel(String),
    /// The process lacks these capabilities.
    #[error("filtering needs {}, which this process lacks: run it as root or grant them; a daemon with no [[interface]] only carries rules, and needs none", .0.join(", "))]
    MissingCapabilities(Vec<&'static str>),
    /// The process has the capabilities, but a user namespace or system call filter blocks BPF.
    #[error(
        "the kernel does not let this process use BPF: run it as the host's root, outside any user namespace or system call filter that forbids bpf()"
    )]
    BpfForbidden,
    /// No interface has this name.
    #[error("there is no interface {0:?}: name one that `ip link` lists")]
    NoInterface(String),
    /// The interface's packets begin with neither an Ethernet nor an IP header.
    #[error(
        "interface {0:?} has a link header that the filter cannot read, as multipoint GRE and InfiniBand do: name the interface beneath it, if there is one"
    )]
    UnsupportedLinkType(String),
    /// Another process holds the [`NamespaceLock`](crate::NamespaceLock).
    #[error(
        "another floodwall is filtering in this network namespace: stop it first, or add the interfaces to its configuration"
    )]
    AlreadyRunning,
    /// The kernel refused the tc filter.
    #[error(
        "the kernel refuses a tc filter on {0:?} ({1}): check that it has the sch_ingress and cls_bpf modules, and that the interface's ingress has no shared block"
    )]
    NoTcHook(String, io::Error),
    /// Native XDP was asked for, and the driver refused.
    #[error("the driver of {0:?} refuses native XDP ({1}): set hook = \"auto\" to fall back to tc")]
    NoNativeHook(String, String),
    /// The rules need a larger index than the program can address.
    #[error(
        "the rules need more than the {0} MiB that the filter's index can have: send fewer rules"
    )]
    IndexTooLarge(usize),
    /// The kernel refused a request about routes or policy rules.
    #[error(
        "the kernel refused to {0} ({1}): check that this process has CAP_NET_ADMIN and that the kernel is built with policy routing"
    )]
    Routing(&'static str, io::Error),
    /// The privileged helper's process could not be started.
    #[error("cannot start the warden, the process that keeps the capabilities: {0}")]
    HelperStart(io::Error),
    /// The privileged helper's process has ended.
    #[error(
        "the warden, the process that keeps the capabilities, has died: start the daemon again"
    )]
    HelperGone,
    /// The privileged helper's reply does not fit the request.
    #[error("the warden gave an answer that does not fit: start the daemon again")]
    UnexpectedReply,
    /// The privileged helper rejected a request.
    #[error("the warden refuses, as {0}")]
    HelperRefused(String),
    /// The text of any other error, from a privileged helper in another process.
    #[error("{0}")]
    FromHelper(String),
    /// Anything else that the kernel refused.
    #[error(
        "the kernel refused to {0} ({1}): check that it has memory to spare and is built with BPF and XDP"
    )]
    Kernel(&'static str, io::Error),
}

/// Turns a failure into [`Error::Kernel`], naming the step that the kernel refused.
pub(crate) trait Context<T> {
    fn context(self, step: &'static str) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, step: &'static str) -> Result<T> {
        self.map_err(|error| Error::Kernel(step, error))
    }
}

impl<T> Context<T> for libbpf_rs::Result<T> {
    fn context(self, step: &'static str) -> Result<T> {
        self.map_err(io::Error::other).context(step)
    }
}

/// Treats `errno` as success, for an error that means the change is already in effect.
pub(crate) fn tolerate(errno: i32, done: io::Result<()>) -> io::Result<()> {
    match done {
        Err(error) if error.raw_os_error() == Some(errno) => Ok(()),
        done => done,
    }
}
