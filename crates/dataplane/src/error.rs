use std::io;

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
    Capabilities(Vec<&'static str>),
    /// The process has the capabilities, but a user namespace or system call filter blocks BPF.
    #[error(
        "the kernel does not let this process use BPF: run it as the host's root, outside any user namespace or system call filter that forbids bpf()"
    )]
    Forbidden,
    /// No interface has this name.
    #[error("there is no interface {0:?}: name one that `ip link` lists")]
    NoInterface(String),
    /// The interface's packets begin with neither an Ethernet nor an IP header.
    #[error(
        "interface {0:?} has a link header that the filter cannot read, as multipoint GRE and InfiniBand do: name the interface beneath it, if there is one"
    )]
    ForeignLink(String),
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
    #[error(
        "the driver of {0:?} refuses native XDP ({1}): set hook = \"auto\" to fall back to generic XDP"
    )]
    NoNativeHook(String, io::Error),
    /// The rules need a larger index than the program can address.
    #[error(
        "the rules need more than the {0} MiB that the filter's index can have: send fewer rules"
    )]
    TooLarge(usize),
    /// The kernel refused a request about routes or policy rules.
    #[error(
        "the kernel refused to {0} ({1}): check that this process has CAP_NET_ADMIN and that the kernel is built with policy routing"
    )]
    Routing(&'static str, io::Error),
    /// The privileged helper's process could not be started.
    #[error("cannot start the warden, the process that keeps the capabilities: {0}")]
    NoWarden(io::Error),
    /// The privileged helper's process has ended.
    #[error(
        "the warden, the process that keeps the capabilities, has died: start the daemon again"
    )]
    WardenGone,
    /// The privileged helper's reply does not fit the request.
    #[error("the warden gave an answer that does not fit: start the daemon again")]
    WardenConfused,
    /// The privileged helper rejected a request.
    #[error("the warden refuses, as {0}")]
    Refused(String),
    /// The text of any other error, from a privileged helper in another process.
    #[error("{0}")]
    Relayed(String),
    /// Anything else that the kernel refused.
    #[error(
        "the kernel refused to {0} ({1}): check that it has memory to spare and is built with BPF and XDP"
    )]
    Kernel(&'static str, io::Error),
}

/// Turns a failure into [`Error::Kernel`], naming the step that the kernel refused.
pub(crate) trait Context<T> {
    fn context(self, step: &'static str) -> Result<T, Error>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, step: &'static str) -> Result<T, Error> {
        self.map_err(|error| Error::Kernel(step, error))
    }
}

impl<T> Context<T> for libbpf_rs::Result<T> {
    fn context(self, step: &'static str) -> Result<T, Error> {
        self.map_err(io::Error::other).context(step)
    }
}
