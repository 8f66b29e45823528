//! The earlier shapes of functions whose callers have not been switched yet.

use super::{Changed, Dependency, Fingerprint, InputError, Inputs, KeySchema, Moment, Read};
use crate::digest::Digest;
use crate::graph::{PathId, Task, TaskId};

impl Inputs<'_> {
    pub fn key(
        &self,
        task: &Task,
        upstream: impl Fn(TaskId) -> Dependency,
        schema: KeySchema,
        since: Moment,
    ) -> Result<Digest, InputError> {
        super::task_key(self, task, upstream, schema, since)
    }

    pub fn fingerprint(
        &self,
        task: &Task,
        upstream: impl Fn(TaskId) -> Dependency,
        schema: KeySchema,
        since: Moment,
    ) -> Result<Fingerprint, InputError> {
        super::task_fingerprint(self, task, upstream, schema, since)
    }

    pub fn first_change(
        &self,
        reads: &[Read],
        since: Moment,
        is_expected: impl Fn(PathId) -> bool,
    ) -> Option<Changed> {
        super::first_change(self, reads, since, is_expected)
    }
}
