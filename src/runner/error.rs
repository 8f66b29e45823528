//! Why a runner could not do its own work. Whatever goes wrong with the command that it runs is no
//! error, but a `Termination`.

use std::io;

use crate::remote::RemoteError;
use crate::runs::{ErrorCode, Failure};

#[derive(Debug, thiserror::Error)]
pub enum RunnerError {
    /// The executor failed, or cannot be reached or used.
    #[error("{0}")]
    Executor(String),
    /// The run is stopping, so a call to the executor was given up.
    #[error("interrupted")]
    Interrupted,
    /// The record of a job or of a start could not be written to the run key's mirror.
    #[error(transparent)]
    Remote(RemoteError),
    /// An error on this machine.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl RunnerError {
    /// Whether the only cause is that the run is stopping. That also cancels the hashing of a job's
    /// input files, which reports it as an I/O error.
    pub fn is_interrupted(&self) -> bool {
        self.error_code() == ErrorCode::Signal
    }

    pub fn error_code(&self) -> ErrorCode {
        match self {
            Self::Executor(_) => ErrorCode::Remote,
            Self::Interrupted => ErrorCode::Signal,
            Self::Remote(error) => error.error_code(),
            Self::Io(error) => ErrorCode::of_io(error),
        }
    }
}

impl From<RemoteError> for RunnerError {
    fn from(error: RemoteError) -> Self {
        match error {
            RemoteError::Io(error) => Self::Io(error),
            RemoteError::Cancelled => Self::Interrupted,
            error => Self::Remote(error),
        }
    }
}

impl From<RunnerError> for Failure {
    fn from(error: RunnerError) -> Self {
        Self::new(error.error_code(), error.to_string())
    }
}
