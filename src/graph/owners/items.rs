//! The outputs of the batches that have been expanded. Overlaps that the declarations show are
//! refused at once. Two globs nearly always could share some name, so they are held to overlap
//! only when a file that both match exists.

use std::sync::Arc;

use hashbrown::HashMap;

use super::{ByPrefix, Owners, Reach};
use crate::graph::task::Name;
use crate::graph::{Glob, Graph, Output, PathId, Paths, Task, TaskId};

#[derive(Default)]
pub struct ItemOutputs {
    named: HashMap<PathId, Writer>,
    globs: ByPrefix<(Writer, Arc<Glob>)>,
    /// Those whose prefix tells nothing, as in `out/*_{{n}}`, by their fixed end read backwards.
    crowded: ByPrefix<(Writer, Arc<Glob>)>,
}

struct Writer {
    batch: TaskId,
    item: Name,
}

/// The other side of an overlap.
enum Rival<'a> {
    Item(&'a Name),
    Task(TaskId),
}

impl Writer {
    fn of(item: &Task) -> Self {
        Self { batch: item.id, item: item.name.clone() }
    }

    fn rival_of(&self, item: &Task) -> Option<Rival<'_>> {
        (self.batch != item.id || self.item != item.name).then_some(Rival::Item(&self.item))
    }
}

impl ItemOutputs {
    pub fn batch_of(&self, path: PathId) -> Option<TaskId> {
        self.named.get(&path).map(|writer| writer.batch)
    }

    fn add_glob(&mut self, item: &Task, glob: &Arc<Glob>) {
        const CROWD: usize = 8;
        let (prefix, value) = (glob.prefix().into_bytes(), (Writer::of(item), glob.clone()));
        match self.globs.count(&prefix) {
            ..CROWD => self.globs.insert(prefix, value),
            _ => self.crowded.insert(glob.suffix().iter().rev().copied().collect(), value),
        }
    }

    /// Another item that names the path, or a folder above it.
    fn naming(&self, paths: &Paths, item: &Task, path: PathId) -> Option<Rival<'_>> {
        let mut writers = paths.ancestors(path).filter_map(|above| self.named.get(&above));
        writers.find_map(|writer| writer.rival_of(item))
    }

    /// Another item with a glob that covers the path.
    fn matching(&self, paths: &Paths, item: &Task, path: PathId) -> Option<Rival<'_>> {
        let backwards = |above| Vec::from_iter(paths.bytes(above).iter().rev().copied());
        let (ends, path) =
            (Vec::from_iter(paths.ancestors(path).map(backwards)), paths.bytes(path));
        let globs =
            self.globs.before(path).chain(ends.iter().flat_map(|it| self.crowded.before(it)));
        let mut covering = globs.filter(|(_, glob)| glob.covers(path));
        covering.find_map(|(writer, _)| writer.rival_of(item))
    }
}

impl Owners {
    /// A task whose output is the path, or lies above or inside it.
    fn task_in_the_way(&self, paths: &Paths, batch: TaskId, path: PathId) -> Option<TaskId> {
        let inside = || {
            let mut inside = self.reached_by(paths, &Glob::literal(&paths.text(path)), &[]);
            inside.find(|&(task, reach)| task != batch && reach == Reach::Yes).map(|(task, _)| task)
        };
        self.writer(paths, path).or_else(|| self.holds_outputs(path).then(inside)?)
    }
}

impl Graph {
    pub(in crate::graph) fn release_items(&self, batch: TaskId) {
        let mut claimed = self.owners.items.write();
        claimed.named.retain(|_, writer| writer.batch != batch);
        claimed.globs.retain(|(writer, _)| writer.batch != batch);
        claimed.crowded.retain(|(writer, _)| writer.batch != batch);
    }

    pub(in crate::graph) fn claim_items(&self, items: &[Task]) -> Result<(), String> {
        let (paths, mut claimed) = (&self.paths, self.owners.items.write());
        let outputs =
            || items.iter().flat_map(|item| item.outputs.iter().map(move |output| (item, output)));
        let overlap = |item, other: Rival, path: &str| {
            Err(format!("{} both write `{path}`", self.both(item, other)))
        };
        for (item, output) in outputs() {
            match output {
                Output::Glob(glob) => claimed.add_glob(item, glob),
                Output::Path(path) => {
                    if let Some(other) = claimed.named.insert(*path, Writer::of(item)) {
                        return overlap(item, Rival::Item(&other.item), &paths.text(*path));
                    }
                }
            }
        }
        for (item, path) in outputs().filter_map(|(item, output)| Some((item, output.path()?))) {
            let task = || self.owners.task_in_the_way(paths, item.id, path).map(Rival::Task);
            if let Some(other) = claimed.naming(paths, item, path).or_else(task) {
                return overlap(item, other, &paths.text(path));
            }
        }
        nested_globs(items).map_or(Ok(()), |(item, other, glob)| {
            overlap(item, Rival::Item(&other.name), glob.text())
        })
    }

    /// Refuses a file at an item's outputs that is at another's too. Neither may take it or clear it.
    pub fn check_own(
        &self,
        item: &Task,
        files: impl IntoIterator<Item = PathId>,
    ) -> Result<(), String> {
        let claimed = item.item.as_ref().map(|_| self.owners.items.read());
        let Some(claimed) = claimed.filter(|it| !(it.globs.is_empty() && it.crowded.is_empty()))
        else {
            return Ok(());
        };
        let paths = &self.paths;
        for path in files {
            let other = claimed.naming(paths, item, path);
            let other = other.or_else(|| claimed.matching(paths, item, path));
            if let Some(other) = other.or_else(|| self.owners.writer(paths, path).map(Rival::Task))
            {
                let (path, both) = (paths.text(path), self.both(item, other));
                return Err(format!(
                    "`{path}` is among the outputs of both {both}; narrow the wildcard, or give each item a folder"
                ));
            }
        }
        Ok(())
    }

    fn both(&self, item: &Task, other: Rival) -> String {
        match other {
            Rival::Item(other) => format!("item `{}` and item `{other}`", item.name),
            Rival::Task(other) => {
                format!("item `{}` and task `{}`", item.name, self.task(other).name)
            }
        }
    }
}

/// An item's glob that holds another's, as `1*` does `10*`. Comparing all pairs would be quadratic;
/// sorted by their beginnings and then by their ends, such globs are close to each other.
fn nested_globs(items: &[Task]) -> Option<(&Task, &Task, &Glob)> {
    let mut globs = Vec::new();
    for item in items {
        for output in &item.outputs {
            let Output::Glob(glob) = output else { continue };
            globs.push((glob.prefix(), glob.text().bytes().rev().collect::<Vec<_>>(), item, glob));
        }
    }
    globs.sort_by(|a, b| (&a.0, &a.1).cmp(&(&b.0, &b.1)));
    let holds = |outer: &Glob, inner: &Glob| {
        outer.text() == inner.text() || outer.covers(inner.text().as_bytes())
    };
    let close = items.first()?.outputs.len();
    globs.iter().enumerate().find_map(|(at, &(.., other, first))| {
        let mut next = globs[at + 1..].iter().take(close);
        let &(.., item, second) = next.find(|(.., item, second)| {
            item.name != other.name && (holds(first, second) || holds(second, first))
        })?;
        Some((item, other, &**second))
    })
}
