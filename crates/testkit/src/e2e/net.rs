//! Sockets, network namespaces, and threads that are bound to a namespace or a CPU.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use nix::ifaddrs::getifaddrs;
use nix::sched::{
    CloneFlags, CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity, setns, unshare,
};
use nix::sys::socket::bind;
use nix::unistd::Pid;
use socket2::{Domain, Protocol, Socket, Type};

use super::wait::TIMEOUT;

/// Returns a free loopback port. Each call uses another IP address, so that parallel tests cannot
/// take the same port.
pub fn free_address() -> SocketAddr {
    static CALLS: AtomicU8 = AtomicU8::new(1);
    let (process, call) = (std::process::id() as u8, CALLS.fetch_add(1, Relaxed));
    let listener = TcpListener::bind((Ipv4Addr::new(127, 1, process, call), 0));
    listener.unwrap().local_addr().unwrap()
}

/// Connects to `server` from `127.0.0.HOST`. Reads time out after [`TIMEOUT`].
pub fn connect_from(host: u8, server: SocketAddr) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into())?;
    socket.connect(&server.into())?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(socket.into())
}

/// Opens a socket that sends and receives whole frames on `link`.
pub fn packet_socket(link: &str) -> Socket {
    packet_socket_for(link, nix::libc::ETH_P_ALL as u16)
}

/// As [`packet_socket`], but it receives only frames of this EtherType, or none if that is 0.
pub fn packet_socket_for(link: &str, ether_type: u16) -> Socket {
    let address = (getifaddrs().unwrap())
        .filter(|interface| interface.interface_name == link)
        .find_map(|interface| interface.address?.as_link_addr().copied());
    let protocol = Protocol::from(i32::from(ether_type.to_be()));
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(protocol)).unwrap();
    bind(socket.as_raw_fd(), &address.expect(link)).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

/// Runs `work` in a new thread, which it may move to another CPU or namespace.
pub fn in_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| resume_unwind(panic))
}

/// Runs `work` on the nth of the allowed CPUs, or with `None`, on any one. Each CPU has its own
/// packet queue, so packets stay in order only if they are sent from the same CPU.
pub fn on_one_cpu<T: Send>(nth: Option<usize>, work: impl FnOnce() -> T + Send) -> T {
    let this_thread = Pid::from_raw(0);
    in_new_thread(|| {
        let allowed = sched_getaffinity(this_thread).unwrap();
        let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap());
        let cpu = nth.map_or(sched_getcpu().ok(), |nth| cpus.cycle().nth(nth));
        let mut only = CpuSet::new();
        only.set(cpu.unwrap()).unwrap();
        sched_setaffinity(this_thread, &only).unwrap();
        work()
    })
}

/// A handle that keeps a network namespace alive.
pub struct Namespace(File);

impl Namespace {
    /// Returns this thread's namespace.
    pub fn current() -> Self {
        Self(File::open("/proc/thread-self/ns/net").unwrap())
    }

    /// Creates an empty namespace, without entering it.
    pub fn create() -> Self {
        in_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            Self::current()
        })
    }

    /// Returns a path that names the namespace, as in `ip link add ... netns PATH`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Moves this thread into the namespace.
    pub fn enter(&self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
    }

    /// Runs `work` in the namespace.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        in_new_thread(|| {
            self.enter();
            work()
        })
    }
}
