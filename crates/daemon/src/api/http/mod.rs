//! The HTTP API. Its handlers read a request, call `service`, and write the result.

mod analysis;
mod attacks;
mod backup;
mod blackholes;
mod connection;
mod console;
pub mod control_socket;
mod customers;
mod exabgp;
mod fleet;
mod flows;
mod log;
mod middleware;
mod neighbors;
mod notify;
mod request;
mod response;
mod routes;
mod rules;
mod samples;
mod status;
pub mod tcp;
mod tokens;

pub use routes::router;
