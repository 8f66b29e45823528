//! Turns the errors of a store into a [`RemoteFault`]. Each keeps the kind `PermissionDenied`, by
//! which the shared cache knows credentials that may only read.

use std::io;

use super::transport::ErrorResponse;
use crate::runs::RemoteFault;

/// Keeps only the root cause, because the outer errors repeat the URL and the count of retries.
pub fn from_store(error: object_store::Error) -> io::Error {
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    let text = cause.to_string();
    if let Some(response) = ErrorResponse::find_in(&text) {
        return remote_error(response.kind(), format!("it answered {response}"));
    }
    let kind = cause.downcast_ref::<io::Error>().map_or(io::ErrorKind::Other, io::Error::kind);
    remote_error(kind, text)
}

/// For an error in the folder of a `file://` remote.
pub fn from_folder(error: io::Error) -> io::Error {
    remote_error(error.kind(), error.to_string())
}

fn remote_error(kind: io::ErrorKind, message: String) -> io::Error {
    let kind = if kind == io::ErrorKind::PermissionDenied { kind } else { io::ErrorKind::Other };
    io::Error::new(kind, RemoteFault(message))
}
