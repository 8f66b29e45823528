//! Lets code that blocks wait for a store's async requests. Every wait can be interrupted, and every
//! request has a time limit: the HTTP transport's, or for a folder the one that is set here.

use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::sync::Notify;

use super::error;
use crate::remote::error::RemoteError;

pub struct Blocking {
    pub runtime: &'static Runtime,
    /// Set for a `file://` remote, which has no transport and may be on a mount that hangs.
    timeout: Option<Duration>,
    interrupted: Notify,
}

impl Blocking {
    pub fn new(runtime: &'static Runtime, timeout: Option<Duration>) -> Self {
        Self { runtime, timeout, interrupted: Notify::new() }
    }

    /// Blocks until `work` is done, or until `interrupt` is called.
    pub fn wait<T>(
        &self,
        work: impl Future<Output = Result<T, RemoteError>>,
    ) -> Result<T, RemoteError> {
        self.runtime.block_on(async {
            tokio::select! {
                result = work => result,
                () = self.interrupted.notified() => Err(RemoteError::Cancelled),
            }
        })
    }

    pub fn interrupt(&self) {
        self.interrupted.notify_waiters();
    }

    /// Applies the time limit to one step, such as a request or the next chunk of a download.
    pub async fn with_timeout<T>(&self, step: impl Future<Output = T>) -> Result<T, RemoteError> {
        let Some(limit) = self.timeout else { return Ok(step.await) };
        tokio::time::timeout(limit, step).await.map_err(|_| error::stalled(limit))
    }

    /// Applies the time limit to a request, and converts its error.
    pub async fn request<T>(
        &self,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, RemoteError> {
        self.with_timeout(request).await?.map_err(error::from_store)
    }
}
