//! The exit status for an error.

use std::process::ExitCode;

/// Marks an error that the command's arguments and input did not cause.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct OperationFailed(pub anyhow::Error);

/// Returns 1 if the operation failed, and 2 if the arguments or the input were wrong.
pub fn exit_code(error: &anyhow::Error) -> ExitCode {
    let failed = error.is::<OperationFailed>()
        || (error.downcast_ref::<floodwall_client::Error>()).is_some_and(|it| !it.is_bad_request());
    ExitCode::from(if failed { 1 } else { 2 })
}
