//! Turns the errors of the libraries below a store into a [`RemoteError`] of the right class.

use std::io;
use std::time::Duration;

use object_store::Error;

use crate::graph::Span;
use crate::remote::error::RemoteError;

/// Keeps only the root cause, because the outer errors repeat the URL.
pub fn from_store(error: Error) -> RemoteError {
    let cause = root_cause(&error);
    let text = cause.to_string();
    match (cause.downcast_ref(), cause.downcast_ref::<io::Error>(), &error) {
        // The transport has decided.
        (Some(RemoteError::Refused(_)), ..) => RemoteError::Refused(text),
        (Some(RemoteError::Denied(_)), ..) => RemoteError::Denied(text),
        (Some(RemoteError::Unfit(_)), ..) => RemoteError::Unfit(text),
        (_, Some(cause), _) => from_folder(io::Error::new(cause.kind(), text)),
        // A write was answered in the same way after its folder had been made.
        (.., Error::AlreadyExists { .. }) => {
            RemoteError::Refused("it answered 409 Conflict".into())
        }
        (.., Error::NotFound { .. }) => RemoteError::Denied("it answered 404 Not Found".into()),
        _ => RemoteError::Store(text),
    }
}

/// For an error in the folder of a `file://` remote.
pub fn from_folder(error: io::Error) -> RemoteError {
    use io::ErrorKind::*;
    let class = match error.kind() {
        PermissionDenied | ReadOnlyFilesystem => RemoteError::Denied,
        StorageFull | QuotaExceeded | FileTooLarge | IsADirectory => RemoteError::Refused,
        _ => RemoteError::Store,
    };
    class(error.to_string())
}

/// For a request that got no response, or only a part of one.
pub fn from_reqwest(error: reqwest::Error) -> RemoteError {
    let is_lasting = error.is_builder() || error.is_redirect();
    let text = root_cause(&error.without_url()).to_string();
    if is_lasting { RemoteError::Denied(text) } else { RemoteError::Store(text) }
}

pub fn stalled(limit: Duration) -> RemoteError {
    let seconds = limit.as_secs_f64().round().max(1.0);
    RemoteError::Store(format!("no answer in {}", Span(Duration::from_secs_f64(seconds))))
}

fn root_cause<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> &'a (dyn std::error::Error + 'static) {
    error.source().map_or(error, root_cause)
}
