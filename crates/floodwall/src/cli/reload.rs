//! `floodwall reload`.

use hyper::Method;

use super::{Client, output};
use floodwall_api_types::ReloadResult;

/// Has the daemon read its file again, and says what that changed.
pub fn run(client: &Client, json: bool) -> anyhow::Result<()> {
    let answer = client.ask(Method::POST, "/reload")?;
    output::warn(answer.read::<ReloadResult>()?.warnings());
    answer.print(json, |reloaded: ReloadResult| {
        format!("Reloaded: {}.", reloaded.summary())
    })
}
