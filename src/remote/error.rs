//! Why a call to the remote failed. The store's failures are told apart from local ones, because a
//! remote cache that fails only costs a warning, while a full local disk stops the run.

use std::io;

use crate::runs::{ErrorCode, Failure, RecordError};

#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    /// The store cannot be set up, or has failed in every try. It may work again later.
    #[error("{0}")]
    Store(String),
    /// The store refused this object, as it does one that is too large. It may take others.
    #[error("{0}")]
    Refused(String),
    /// The store refuses every request of this kind, as it does writes with credentials that may only read.
    #[error("{0}")]
    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    Denied(String),
    /// The store cannot hold a run key, for this reason.
    #[error("{0}")]
    Unfit(String),
    /// The transfer was cancelled, because the run is stopping or the remote cache is disabled.
    #[error("interrupted")]
    Cancelled,
    /// The run key cannot be claimed.
    #[error("the run key `{key}` is held by {holder}, which is alive")]
    KeyHeld { key: String, holder: String },
    /// The run key that this run has claimed is, or may be, another run's by now.
    #[error("{0}")]
    KeyLost(String),
    /// One of a run key's records is damaged, or from a newer weaver. Never `RecordError::Io`.
    #[error(transparent)]
    Record(RecordError),
    /// An error on this machine, such as in reading a blob from the local cache.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl RemoteError {
    pub fn error_code(&self) -> ErrorCode {
        match self {
            Self::Io(error) => ErrorCode::of_io(error),
            Self::Cancelled => ErrorCode::Signal,
            _ => ErrorCode::Remote,
        }
    }
}

impl From<RecordError> for RemoteError {
    fn from(error: RecordError) -> Self {
        match error {
            RecordError::Io(error) => Self::Io(error),
            error => Self::Record(error),
        }
    }
}

impl From<RemoteError> for Failure {
    fn from(error: RemoteError) -> Self {
        Self::new(error.error_code(), error.to_string())
    }
}
