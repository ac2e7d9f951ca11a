//! Support for end-to-end tests and benchmarks of the `floodwall` binary: the running daemon, and
//! the neighbours, HTTP clients, packets and browser that talk to it.

pub mod bgp;
#[cfg(feature = "browser")]
pub mod browser;
pub mod capture;
mod daemon;
mod http;
mod neighbor;
mod net;
mod packets;
#[cfg(feature = "browser")]
pub mod page;
mod process;
mod route_neighbor;
mod server;
mod usage;
mod veth;
mod wait;

pub use daemon::{ASN, Daemon, LOOPBACK_FILTER, passive_neighbor};
pub use http::{HttpClient, HttpResponse, client_builder};
pub use neighbor::{DROP, Neighbor, actions, attribute, graceful_restart};
pub use net::{
    Namespace, connect_from, free_address, in_new_thread, on_one_cpu, packet_socket,
    packet_socket_for,
};
pub use packets::{ETHERNET, LENGTH, packet};
pub use process::{ChildGuard, binary, finish, floodwall, output_of};
pub use route_neighbor::{RouteNeighbor, UNICAST_FAMILIES};
pub use server::ServerProcess;
pub use usage::{cpu_time, peak_memory};
pub use veth::{VETH_FILTER, Veth};
pub use wait::{TIMEOUT, ensure, eventually, uninterrupted};
