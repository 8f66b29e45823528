//! `weaver clean`: removes those outputs that are still as weaver saw them made.

use std::cmp::Reverse;
use std::io;

use super::batch::{departed_items, items_of};
use super::context::Context;
use super::ownership::OutputOwnership;
use crate::cache::{self, OutputsOnDisk};
use crate::durable;
use crate::fingerprint::{Moment, PathState};
use crate::graph::{PathId, Task};
use crate::runs::{CollectFile, Failure, file_failure};

#[derive(Default)]
pub struct Cleaned {
    pub removed: usize,
    /// Files at declared outputs that weaver did not produce, or that have changed since.
    pub kept: Vec<String>,
    /// The tasks whose outputs stay because they have `once`, and the cache has no copy.
    pub kept_once_tasks: Vec<String>,
}

/// Readers go before their producers, so that a batch's list is still there when it is needed.
pub fn clean(context: &Context, mut tasks: Vec<&Task>) -> Result<Cleaned, Failure> {
    let graph = context.graph;
    let mut rank = vec![0; graph.dag.len()];
    for (position, node) in graph.dag.order().iter().enumerate() {
        rank[node.index()] = position;
    }
    tasks.sort_by_key(|task| Reverse(rank[task.id.index()]));

    let mut cleaned = Cleaned::default();
    for task in tasks {
        let has_outputs =
            !task.outputs.is_empty() || task.batch.as_ref().is_some_and(|it| it.has_outputs());
        if task.options.once && !task.options.store_outputs && has_outputs {
            cleaned.kept_once_tasks.push(task.name.to_string());
            continue;
        }
        let mut items: &[Task] = &[];
        let mut kept = Vec::new();
        if task.batch.is_some() {
            // Where the list cannot be read, all the items that there were count as departed.
            items = items_of(context, task, Moment::START).map_or(&[], |it| &it.items);
            for (item, on_disk) in departed_items(context, task, items).map_err(file_failure)? {
                kept.extend(
                    cleaned.remove_outputs(context, &item, &on_disk).map_err(file_failure)?,
                );
            }
        }
        for task in items.iter().chain([task]) {
            cache::check_output_folders(context.graph, task)?;
            let on_disk =
                cache::hash_outputs(&context.inputs, task, Moment::START).map_err(file_failure)?;
            kept.extend(cleaned.remove_outputs(context, task, &on_disk).map_err(file_failure)?);
        }
        // One item's glob may match what another has made, and removed.
        kept.retain(|&path| graph.paths.path(path).symlink_metadata().is_ok());
        cleaned.kept.extend(kept.iter().map(|&path| graph.paths.text(path).into_owned()));
        cleaned.remove_collect_file(context, task).map_err(file_failure)?;
    }
    Ok(cleaned)
}

impl Cleaned {
    /// Returns the files that stay.
    fn remove_outputs(
        &mut self,
        context: &Context,
        task: &Task,
        on_disk: &OutputsOnDisk,
    ) -> io::Result<Vec<PathId>> {
        let kept = OutputOwnership::of(context, task, on_disk)
            .with_clearing(None, |it| it.clear(&context.inputs, &on_disk.files))?;
        for (path, state) in &on_disk.files {
            if *state != PathState::Folder
                && context.graph.paths.path(*path).symlink_metadata().is_err()
            {
                self.removed += 1;
            }
        }
        Ok(kept)
    }

    /// With its manifest, if the file is as weaver left it.
    fn remove_collect_file(&mut self, context: &Context, task: &Task) -> io::Result<()> {
        let paths = &context.graph.paths;
        let Some(collect) = task.collect().filter(|it| paths.path(it.file).exists()) else {
            return Ok(());
        };
        let digest = CollectFile::read(paths.path(collect.file))?.digest();
        if context.memos.get(&task.name).is_none_or(|memo| Some(memo.outputs) != digest) {
            self.kept.push(paths.text(collect.file).into_owned());
            return Ok(());
        }
        self.removed += 1 + usize::from(paths.path(collect.manifest).exists());
        durable::remove(paths.path(collect.file))?;
        durable::remove(paths.path(collect.manifest))
    }
}
