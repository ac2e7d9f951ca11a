//! The HTTP API. Its handlers read a request, call `service`, and write the result.

mod analysis;
mod console;
mod exabgp;
mod log;
mod login_limit;
mod middleware;
mod neighbors;
mod request;
mod response;
mod routes;
mod rules;
mod samples;
mod slots;
mod socket_user;
mod status;
pub mod tcp;
mod tokens;

pub use routes::router;
pub use socket_user::for_socket_users;
