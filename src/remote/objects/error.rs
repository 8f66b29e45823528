//! Turns the errors of a store into a [`RemoteError`]. Denied access is told apart from any other
//! failure, because by that the shared cache knows credentials that may only read.

use std::io;

use super::transport::ErrorResponse;
use crate::remote::error::RemoteError;

/// Keeps only the root cause, because the outer errors repeat the URL and the count of retries.
pub fn from_store(error: object_store::Error) -> RemoteError {
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    let text = cause.to_string();
    if let Some(response) = ErrorResponse::find_in(&text) {
        let message = format!("it answered {response}");
        if response.is_denial() {
            return RemoteError::Denied(message);
        }
        return RemoteError::Store(message);
    }
    match cause.downcast_ref::<io::Error>().map(io::Error::kind) {
        Some(io::ErrorKind::PermissionDenied) => RemoteError::Denied(text),
        _ => RemoteError::Store(text),
    }
}

/// For an error in the folder of a `file://` remote.
pub fn from_folder(error: io::Error) -> RemoteError {
    match error.kind() {
        io::ErrorKind::PermissionDenied => RemoteError::Denied(error.to_string()),
        _ => RemoteError::Store(error.to_string()),
    }
}
