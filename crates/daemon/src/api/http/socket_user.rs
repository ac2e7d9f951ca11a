//! Identifies users of the control socket. They have every right: the file's mode controls access.

use axum::extract::connect_info::{Connected, IntoMakeServiceWithConnectInfo};
use axum::extract::{ConnectInfo, Request};
use axum::serve::IncomingStream;
use axum::{Router, middleware};
use floodwall_api_types::Problem;
use nix::unistd::{Uid, User};
use tokio::net::UnixListener;

use crate::model::Actor;
use crate::service::blocking;

/// The peer's user id, from the socket's credentials.
#[derive(Clone, Copy)]
pub struct SocketUser(Option<Uid>);

impl Connected<IncomingStream<'_, UnixListener>> for SocketUser {
    fn connect_info(stream: IncomingStream<'_, UnixListener>) -> Self {
        Self((stream.io().peer_cred().ok()).map(|credentials| credentials.uid().into()))
    }
}

/// Wraps the routes so that each request has an [`Actor`], named after the peer's user.
pub fn for_socket_users(routes: Router) -> IntoMakeServiceWithConnectInfo<Router, SocketUser> {
    (routes.layer(middleware::map_request(name_actor))).into_make_service_with_connect_info()
}

async fn name_actor(
    ConnectInfo(SocketUser(uid)): ConnectInfo<SocketUser>,
    mut request: Request,
) -> Result<Request, Problem> {
    let look_up = move || match uid.map(|uid| (uid, User::from_uid(uid))) {
        Some((_, Ok(Some(user)))) => user.name,
        Some((uid, _)) => format!("uid {uid}"),
        None => "someone".into(),
    };
    let actor = Actor::operator(format!("{} via socket", blocking(look_up).await?));
    request.extensions_mut().insert(actor);
    Ok(request)
}
