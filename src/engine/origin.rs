//! A task's origin: what its key would be if every cached task upstream always made the same bytes.
//! A key moves without its origin when a virtual environment is built at another path, or an archive
//! is made again with new times in it. That is no new release, so a task with `once` asks first.

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::Context;
use crate::digest::{Digest, Hasher};
use crate::fingerprint::{Fingerprint, Moment, PartKind};
use crate::graph::{Task, TaskId};

/// By task, the digest of all that it needs, which the items of a batch share.
#[derive(Default)]
pub struct Origins(Mutex<HashMap<TaskId, Option<Digest>>>);

impl Context<'_> {
    /// `None` for a task without `once`, or with no cached task upstream.
    pub(super) fn origin(&self, task: &Task, fingerprint: &Fingerprint) -> Option<Digest> {
        if !task.options.once {
            return None;
        }
        let upstream =
            *self.origins.0.lock().entry(task.id).or_insert_with(|| self.origin_upstream(task.id));
        let mut hasher = Hasher::of("origin");
        hasher.digest(&upstream?).digest(&self.sources_of(fingerprint));
        Some(hasher.finish())
    }

    fn origin_upstream(&self, id: TaskId) -> Option<Digest> {
        let needed = self.graph.dag.needed_by(&[id]);
        let mut upstream: Vec<&Task> =
            self.graph.tasks.iter().filter(|it| needed[it.id.index()] && it.id != id).collect();
        upstream.iter().find(|task| task.cacheable)?;
        upstream.sort_unstable_by_key(|task| &task.name);
        let mut hasher = Hasher::of("origin upstream");
        for task in upstream {
            let passed = self.passed(task.id);
            // What an uncached task makes may be new each time, as a download is.
            let makes_something = !task.outputs.is_empty() || passed.handoff.is_some();
            hasher.digest(&match task.batch.is_some() || (!task.cacheable && makes_something) {
                true => passed.output_hash,
                false => self.sources_of(&self.fingerprint(task, Moment::START).ok()?),
            });
        }
        Some(hasher.finish())
    }

    /// All in a key that is neither another task's result nor the workspace's path.
    fn sources_of(&self, fingerprint: &Fingerprint) -> Digest {
        use PartKind::{Dependency, Input, Tree, Upstream, Workspace};
        let mut hasher = Hasher::of("sources");
        for part in &fingerprint.parts {
            if !matches!(part.kind, Input | Tree | Dependency | Upstream | Workspace) {
                hasher.field([part.kind as u8]).field(&part.name).field(&part.value);
            }
        }
        for (path, found) in fingerprint.files() {
            if self.graph.owner(path, None).is_none() {
                let (kind, digest) = found.identity();
                hasher.field(self.graph.paths.bytes(path)).field([kind]).digest(&digest);
            }
        }
        hasher.finish()
    }
}
