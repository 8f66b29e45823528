//! The outputs of the batches that have been expanded. Overlaps that the declarations show are
//! refused at once. Two globs nearly always could share some name, so they count as overlapping
//! only when a file that both match exists.

use std::sync::Arc;

use hashbrown::HashMap;

use super::by_prefix::ByPrefix;
use crate::graph::batch::ItemRef;
use crate::graph::dag::Dag;
use crate::graph::glob::Glob;
use crate::graph::output::Output;
use crate::graph::paths::{PathId, Paths};
use crate::graph::task::Task;
use crate::graph::task_id::{TaskId, TaskName};

/// How many globs are kept under one prefix. A lookup tries them one by one.
const MAX_GLOBS_PER_PREFIX: usize = 8;

#[derive(Default)]
pub struct ItemOutputs {
    named: HashMap<PathId, Writer>,
    globs_by_prefix: ByPrefix<ItemGlob>,
    /// Those whose prefix is the same for all items, as in `out/*_{{n}}`, by their fixed end read
    /// backwards.
    globs_by_suffix: ByPrefix<ItemGlob>,
    /// For each batch whose items wait for each other: those edges, with a node for each position.
    pub edges: HashMap<TaskId, Arc<Dag>>,
}

struct Writer {
    batch: TaskId,
    item: TaskName,
    position: u32,
}

struct ItemGlob {
    writer: Writer,
    glob: Arc<Glob>,
}

/// An output of an item that something else writes too.
pub struct ItemOverlap<'a> {
    pub item: &'a Task,
    pub other: OtherWriter,
    /// The path or the glob.
    pub output: String,
}

pub enum OtherWriter {
    Item(TaskName),
    Task(TaskId),
}

impl Writer {
    fn of(item: &Task) -> Self {
        let position = item.item.as_ref().map_or(0, |item| item.position);
        Self { batch: item.id, item: item.name.clone(), position }
    }

    fn is(&self, item: &Task) -> bool {
        self.batch == item.id && self.item == item.name
    }
}

impl ItemOutputs {
    /// The item that names exactly this path.
    pub fn naming(&self, path: PathId) -> Option<ItemRef> {
        self.named.get(&path).map(|it| ItemRef { batch: it.batch, position: it.position })
    }

    pub fn has_globs(&self) -> bool {
        !(self.globs_by_prefix.is_empty() && self.globs_by_suffix.is_empty())
    }

    /// Adds the items' outputs, up to the first path that another item names too.
    pub fn add<'a>(&mut self, paths: &Paths, items: &'a [Task]) -> Result<(), ItemOverlap<'a>> {
        for item in items {
            for output in &item.outputs {
                match output {
                    Output::Glob(glob) => self.add_glob(item, glob),
                    Output::Path(path) => {
                        if let Some(other) = self.named.insert(*path, Writer::of(item)) {
                            let other = OtherWriter::Item(other.item);
                            let output = paths.text(*path).into_owned();
                            return Err(ItemOverlap { item, other, output });
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn add_glob(&mut self, item: &Task, glob: &Arc<Glob>) {
        let prefix = glob.prefix().into_bytes();
        let value = ItemGlob { writer: Writer::of(item), glob: glob.clone() };
        if self.globs_by_prefix.count(&prefix) < MAX_GLOBS_PER_PREFIX {
            self.globs_by_prefix.insert(prefix, value);
        } else {
            self.globs_by_suffix.insert(reversed(glob.suffix()), value);
        }
    }

    pub fn remove_batch(&mut self, batch: TaskId) {
        self.edges.remove(&batch);
        self.named.retain(|_, writer| writer.batch != batch);
        self.globs_by_prefix.retain(|glob| glob.writer.batch != batch);
        self.globs_by_suffix.retain(|glob| glob.writer.batch != batch);
    }

    /// Another item that names the path, or a folder above it.
    pub fn other_naming(&self, paths: &Paths, item: &Task, path: PathId) -> Option<OtherWriter> {
        let mut writers = paths.ancestors(path).filter_map(|above| self.named.get(&above));
        let other = writers.find(|writer| !writer.is(item))?;
        Some(OtherWriter::Item(other.item.clone()))
    }

    /// Another item with a glob that covers the path.
    pub fn other_matching(&self, paths: &Paths, item: &Task, path: PathId) -> Option<OtherWriter> {
        let ends: Vec<Vec<u8>> =
            paths.ancestors(path).map(|above| reversed(paths.bytes(above))).collect();
        let path = paths.bytes(path);
        let by_suffix = ends.iter().flat_map(|end| self.globs_by_suffix.prefixes_of(end));
        let mut candidates = self.globs_by_prefix.prefixes_of(path).chain(by_suffix);
        let other = candidates.find(|it| it.glob.covers(path) && !it.writer.is(item))?;
        Some(OtherWriter::Item(other.writer.item.clone()))
    }
}

fn reversed(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().rev().copied().collect()
}

/// Refuses an item's glob that contains another's, as `1*` does `10*`. Comparing all pairs would be
/// quadratic; sorted by their beginnings and then by their ends, such globs are close to each other.
pub fn check_nested_globs(items: &[Task]) -> Result<(), ItemOverlap<'_>> {
    struct Sorted<'a> {
        prefix: String,
        reversed: Vec<u8>,
        item: &'a Task,
        glob: &'a Glob,
    }
    let mut globs = Vec::new();
    for item in items {
        for output in &item.outputs {
            let Output::Glob(glob) = output else { continue };
            let reversed = reversed(glob.text().as_bytes());
            globs.push(Sorted { prefix: glob.prefix(), reversed, item, glob });
        }
    }
    globs.sort_by(|a, b| (&a.prefix, &a.reversed).cmp(&(&b.prefix, &b.reversed)));
    let contains = |outer: &Glob, inner: &Glob| {
        outer.text() == inner.text() || outer.covers(inner.text().as_bytes())
    };
    // An item's own globs may sort between two that are nested.
    let window = items.first().map_or(0, |item| item.outputs.len());
    for (at, first) in globs.iter().enumerate() {
        for second in globs[at + 1..].iter().take(window) {
            if second.item.name != first.item.name
                && (contains(first.glob, second.glob) || contains(second.glob, first.glob))
            {
                return Err(ItemOverlap {
                    item: second.item,
                    other: OtherWriter::Item(first.item.name.clone()),
                    output: second.glob.text().to_owned(),
                });
            }
        }
    }
    Ok(())
}
