//! The results that wait to be sent to the remote cache.

use std::collections::VecDeque;

use crate::engine::context::Context;
use crate::engine::finished::Finished;
use crate::remote::{RemoteCache, Upload};
use crate::runs::Outcome;

/// An upload mostly waits for the network.
const UPLOADS_AT_ONCE: usize = 16;

#[derive(Default)]
pub struct UploadQueue {
    waiting: VecDeque<Upload>,
    /// The uploads that are under way.
    pub active: usize,
}

impl UploadQueue {
    /// Queues the result of a task or an item that is durable, if the remote cache may lack it.
    pub fn offer(&mut self, context: &Context, finished: &Finished) {
        let Finished { task, memo, outcome, .. } = *finished;
        if context.remote_cache.is_some_and(RemoteCache::is_writing)
            && outcome != Outcome::UpToDate
            && task.cacheable
            && context.is_cached(&memo)
        {
            let is_new = outcome == Outcome::Executed;
            self.waiting.push_back(Upload { entry: memo.entry, is_new, is_retry: false });
        }
    }

    /// The next one, if it may start. While the store is down they wait, but the run's end does not.
    pub fn pop(&mut self, remote_cache: &RemoteCache) -> Option<Upload> {
        let may_start = self.active < UPLOADS_AT_ONCE && remote_cache.can_upload_now();
        let upload = self.waiting.pop_front_if(|_| may_start)?;
        self.active += 1;
        Some(upload)
    }

    /// An upload has ended, and may have to be made `again`.
    pub fn end(&mut self, again: Option<Upload>) {
        self.active -= 1;
        self.waiting.extend(again);
    }
}
