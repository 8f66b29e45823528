//! A batch's items, and the lookups by which another task finds some of them: by their values, or by
//! what they write. Each index is built when it is first needed.

use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::label::{label, labels_in};
use crate::graph::batch::{Selector, Value, split_selector};
use crate::graph::{
    Dag, Glob, Graph, Output, Owners, PathId, Paths, Target, Task, TaskId, nearest,
};

/// By the labels of some axes, joined with commas: the positions of the items that have them.
type ByLabels = HashMap<String, Vec<u32>>;

#[derive(Default)]
pub struct Expansion {
    /// The first axis varies slowest.
    pub items: Vec<Task>,
    /// How the items wait for each other, with a node for each position. `None` if none does.
    pub edges: Option<Arc<Dag>>,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
    /// Its owners are positions, not tasks.
    by_output: OnceLock<Owners>,
    /// By the places of those axes in a name.
    by_labels: Mutex<HashMap<Vec<usize>, ByLabels>>,
}

impl Expansion {
    pub fn of(items: Vec<Task>) -> Self {
        Self { items, ..Self::default() }
    }

    /// Adds the positions of the items that these wait for, by any chain of edges within the batch.
    pub fn add_before(&self, positions: &mut HashSet<u32>) {
        self.add_reached(positions, Dag::upstream_of);
    }

    /// The same for the items that wait for these.
    pub fn add_after(&self, positions: &mut HashSet<u32>) {
        self.add_reached(positions, Dag::downstream_of);
    }

    fn add_reached(&self, positions: &mut HashSet<u32>, reach: fn(&Dag, &[TaskId]) -> Vec<bool>) {
        let Some(edges) = &self.edges else { return };
        let nodes = Vec::from_iter(positions.iter().map(|&it| TaskId::new(it as usize)));
        positions.extend((0..).zip(reach(edges, &nodes)).filter(|it| it.1).map(|it| it.0));
    }

    /// The positions of the items that a target of this batch stands for.
    pub fn find(&self, graph: &Graph, target: &Target) -> Result<Vec<u32>, String> {
        match target {
            Target::Task(_) => Ok((0..self.items.len() as u32).collect()),
            Target::Output { batch, path } => {
                self.writer(&graph.paths, *path).map(|position| vec![position]).ok_or_else(|| {
                    let (name, path) = (&graph.task(*batch).name, graph.paths.text(*path));
                    format!("no item of `{name}` writes `{path}`")
                })
            }
            Target::Items { batch, name } => {
                if let Some(position) = self.items.iter().position(|item| *item.name == **name) {
                    return Ok(vec![position as u32]);
                }
                let brackets = &name[graph.task(*batch).name.len()..];
                let pairs = split_selector(brackets).ok_or(format!("there is no item `{name}`"))?;
                let values =
                    pairs.into_iter().map(|(axis, it)| (axis.into(), Value::Text(it.into())));
                self.select(graph, &Selector { batch: *batch, values: values.collect() })
            }
        }
    }

    /// The same as [`Self::select`], for a selector in the `deps` of `reader`.
    pub fn named_by(
        &self,
        graph: &Graph,
        reader: &Task,
        selector: &Selector,
    ) -> Result<Vec<u32>, String> {
        let with_reader = |cause| format!("`{}` has a dependency, but {cause}", reader.name);
        self.select(graph, selector).map_err(with_reader)
    }

    /// The positions of the items that a selector of this batch names. It is an error if there is none.
    pub fn select(&self, graph: &Graph, selector: &Selector) -> Result<Vec<u32>, String> {
        let batch = graph.task(selector.batch);
        let mut axes = Vec::from_iter(batch.batch.iter().flat_map(|batch| &batch.axes));
        axes.sort_by_key(|axis| &axis.name);
        let mut places = Vec::new();
        let mut labels = Vec::new();
        for (name, value) in &selector.values {
            let Some(place) = axes.iter().position(|axis| axis.name == *name) else {
                return Err(format!("`{}` has no axis `{name}`", batch.name));
            };
            places.push(place);
            labels.push(label(axes[place], value));
        }
        let wanted = labels.join(",");
        let mut indexes = self.by_labels.lock();
        let index = indexes.entry(places).or_insert_with_key(|it| self.index_labels(batch, it));
        if let Some(positions) = index.get(&wanted) {
            return Ok(positions.clone());
        }
        // Such a label is that of a row, which has a digest of all its fields.
        let abridged = format!("{wanted}~");
        let hint = match nearest(&wanted, index.keys().map(String::as_str)) {
            _ if index.keys().any(|it| it.starts_with(&abridged)) => {
                "; to name a row by one of its fields, give its axis that field as `id`".into()
            }
            Some(like) => format!("; did you mean `{}[{like}]`?", batch.name),
            None => String::new(),
        };
        Err(format!("there is no item `{}`{hint}", selector.text(&batch.name)))
    }

    fn index_labels(&self, batch: &Task, places: &[usize]) -> ByLabels {
        let mut index = ByLabels::with_capacity(self.items.len());
        for (item, position) in self.items.iter().zip(0..) {
            let labels = labels_in(&item.name, &batch.name).enumerate();
            let labels = labels.filter(|(place, _)| places.contains(place)).map(|(_, it)| it);
            index.entry(Vec::from_iter(labels).join(",")).or_default().push(position);
        }
        index
    }

    fn by_output(&self, paths: &Paths) -> &Owners {
        self.by_output.get_or_init(|| {
            let mut owners = Owners::default();
            for (position, item) in self.items.iter().enumerate() {
                for output in &item.outputs {
                    // Two items with one output have been refused already.
                    let _ = owners.add(paths, TaskId::new(position), output);
                    // Whether it is one is not known, and a glob must wait for all that it may enter.
                    if let Output::Path(path) = output {
                        owners.mark_as_folder(*path);
                    }
                }
            }
            owners
        })
    }

    /// The position of the item whose output the path is, or lies inside.
    pub fn writer(&self, paths: &Paths, path: PathId) -> Option<u32> {
        self.by_output(paths).writer(paths, path).map(|owner| owner.index() as u32)
    }

    /// Whether a path may be a folder with outputs in it, so that it has more writers than one.
    pub fn may_hold_outputs(&self, paths: &Paths, path: PathId) -> bool {
        let owners = self.by_output(paths);
        owners.holds_outputs(path) || owners.has_globs()
    }

    /// The positions, sorted, of the items with an output that a glob may cover.
    pub fn reached_by(&self, paths: &Paths, glob: &Glob, excludes: &[Glob]) -> Vec<u32> {
        let reached = self.by_output(paths).reached_by(paths, glob, excludes);
        let mut positions: Vec<u32> = reached.map(|(owner, _)| owner.index() as u32).collect();
        positions.sort_unstable();
        positions.dedup();
        positions
    }
}
