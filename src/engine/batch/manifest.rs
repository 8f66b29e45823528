//! `<collect>.manifest.json`: which batch a collect file belongs to, and how far it has got.

use std::io;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::durable::{self, Staged};
use crate::engine::context::Context;
use crate::graph::Task;
use crate::graph::batch::Collect;
use crate::runs::{ItemId, Record, RecordError, Version};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    schema_version: Version,
    /// The digest of the batch's declaration.
    run_hash: String,
    created_at: Timestamp,
    updated_at: Timestamp,
    completed_count: usize,
    failed_count: usize,
    completed_ids_sample: Vec<String>,
}

impl Record for Manifest {}

pub fn collect_of(task: &Task) -> Option<&Collect> {
    task.batch.as_ref()?.collect.as_ref()
}

/// What to say if the collect file was written for another declaration of the batch.
pub fn foreign_manifest(context: &Context, task: &Task) -> Option<String> {
    let graph = context.graph;
    let collect = collect_of(task)?;
    let manifest = Manifest::read(graph.paths.path(collect.manifest)).ok()??;
    let is_foreign = manifest.run_hash != task.declaration(graph).to_string()
        && graph.paths.path(collect.file).exists();
    is_foreign.then(|| {
        let (file, name) = (graph.paths.text(collect.file), &task.name);
        format!("{file} has another run_hash: `{name}` has changed since; only lines whose ids still match count as done")
    })
}

/// Returns whether the file had to be written.
pub fn update(
    context: &Context,
    task: &Task,
    collect: &Collect,
    done: &[ItemId],
    failed: usize,
) -> io::Result<bool> {
    let path = context.graph.paths.path(collect.manifest);
    let run_hash = task.declaration(context.graph).to_string();
    let now = Timestamp::now();
    let old = match Manifest::read(path) {
        Ok(old) => old.filter(|old| old.run_hash == run_hash),
        Err(RecordError::Io(error)) => return Err(error),
        Err(newer @ RecordError::Newer { .. }) => return Err(io::Error::other(newer)),
        Err(RecordError::Damaged { .. }) => {
            crate::cache::displace_copy(path, &context.run_dir().displaced())?;
            None
        }
    };
    let mut manifest = Manifest {
        schema_version: Version,
        run_hash,
        created_at: old.as_ref().map_or(now, |old| old.created_at),
        updated_at: old.as_ref().map_or(now, |old| old.updated_at),
        completed_count: done.len(),
        failed_count: failed,
        completed_ids_sample: done.iter().take(10).map(ItemId::to_string).collect(),
    };
    if old.as_ref() == Some(&manifest) {
        return Ok(false);
    }
    manifest.updated_at = now;
    let mut staged = Staged::for_target(path, &context.workspace().tmp())?;
    staged.write(&manifest.encode())?;
    durable::place(staged, path).map(|()| true)
}
