//! Reads the values of a batch's axes, and makes one item for each combination. An item's name is
//! unique in the graph, and depends on its values, not on its position in the list.

use std::path::Path;

use hashbrown::{HashMap, HashSet};
use rayon::prelude::*;

use super::axis_value::{AxisValue, axis_values};
use super::expansion::Expansion;
use super::item::{ItemBuilder, ItemIdentity};
use super::own_edges::add_own_edges;
use crate::graph::batch::{AxisSource, Batch, Value};
use crate::graph::{Graph, Input, Output, PathId, Paths, Task, TaskName, Tree, path_from};
use crate::load::item_file::{self, Row};
use crate::load::limits::count_items;
use crate::load::resolver::GlobCache;

/// A larger batch is built on several threads, this many items at a time.
const ITEMS_PER_CHUNK: usize = 2048;

/// Makes the items, and records their outputs in the graph in place of those of any earlier
/// expansion. `matches` lists the paths that a glob axis matches, and `is_leftover` knows those that
/// items of an earlier list wrote.
pub fn expand(
    graph: &Graph,
    task: &Task,
    batch: &Batch,
    mut matches: impl FnMut(&Tree) -> Result<Vec<PathId>, String>,
    is_leftover: impl Fn(PathId) -> bool,
) -> Result<Expansion, String> {
    graph.owners.remove_items(task.id);
    let mut warnings = Vec::new();
    let mut notes = Vec::new();
    let mut axes = Vec::new();
    for (number, axis) in batch.axes.iter().enumerate() {
        let rows = match (&axis.source, &axis.input) {
            (AxisSource::List(values) | AxisSource::Param(values), _) => {
                values.iter().cloned().map(row_of).collect()
            }
            (AxisSource::Workspace { file, members }, _) => {
                if members.is_empty() {
                    warnings.push(format!("the workspace of {file} has no members"));
                }
                members.iter().cloned().map(row_of).collect()
            }
            (AxisSource::Range { start, end }, _) => {
                (*start..*end).map(|n| row_of(Value::Literal(n.to_string()))).collect()
            }
            (AxisSource::Glob(pattern), Some(Input::Tree(tree))) => {
                let matched = matches(&tree.for_item_of(task.id))?;
                if matched.is_empty() {
                    warnings.push(format!("the glob `{pattern}` matches nothing"));
                }
                let rows = matched.iter().map(|&path| row_of_path(&graph.paths, batch, path));
                rows.collect::<Result<Vec<_>, _>>()?
            }
            (AxisSource::Glob(_), _) => Vec::new(),
            (AxisSource::File(path, encoding), _) => {
                let file = item_file::read(Path::new(path), *encoding, &batch.fields_of(number))?;
                notes.extend(file.notes);
                warnings.extend(file.warnings);
                file.rows
            }
        };
        axes.push(rows);
    }
    let mut items = combine(graph, task, batch, &axes)?;
    if drop_own_outputs(&graph.paths, batch, &mut axes, &items, is_leftover) {
        items = combine(graph, task, batch, &axes)?;
    }
    graph.add_item_outputs(&items)?;
    let mut expansion = Expansion::of(items);
    (expansion.warnings, expansion.notes) = (warnings, notes);
    add_own_edges(graph, task, &mut expansion)?;
    Ok(expansion)
}

fn row_of(value: Value) -> Row {
    Row { line: None, value }
}

fn row_of_path(paths: &Paths, batch: &Batch, path: PathId) -> Result<Row, String> {
    match paths.path(path).to_str() {
        Some(text) => {
            Ok(row_of(Value::Text(path_from(batch.folder.as_deref().unwrap_or("."), text))))
        }
        None => Err(format!("the name `{}` is not UTF-8", paths.text(path))),
    }
}

/// A glob never matches its task's own outputs, and that holds for an axis too. Returns whether any
/// row was dropped.
fn drop_own_outputs(
    paths: &Paths,
    batch: &Batch,
    axes: &mut [Vec<Row>],
    items: &[Task],
    is_leftover: impl Fn(PathId) -> bool,
) -> bool {
    if !batch.axes.iter().any(|axis| matches!(axis.source, AxisSource::Glob(_))) {
        return false;
    }
    let outputs: HashSet<PathId> =
        items.iter().flat_map(|item| &item.outputs).filter_map(Output::path).collect();
    let is_own_output = |row: &Row| {
        let path = paths.intern(batch.path_of_value(&row.value.text()).as_bytes());
        paths.ancestors(path).any(|above| outputs.contains(&above)) || is_leftover(path)
    };
    let mut dropped = false;
    for (axis, rows) in batch.axes.iter().zip(axes) {
        if matches!(axis.source, AxisSource::Glob(_)) {
            let before = rows.len();
            rows.retain(|row| !is_own_output(row));
            dropped |= rows.len() < before;
        }
    }
    dropped
}

/// One item for each combination of the axes' rows.
fn combine(
    graph: &Graph,
    task: &Task,
    batch: &Batch,
    axes: &[Vec<Row>],
) -> Result<Vec<Task>, String> {
    let count = count_items(axes.iter().map(|rows| rows.len() as u64))?;
    let mut values_by_axis: Vec<Vec<AxisValue>> = Vec::with_capacity(axes.len());
    for (axis, rows) in axes.iter().enumerate() {
        values_by_axis.push(axis_values(batch, &graph.paths, axis, rows)?);
    }
    let build = |identities: Vec<ItemIdentity>| {
        let mut globs = GlobCache::new();
        let mut builder = ItemBuilder::new(graph, task, batch, &mut globs);
        let mut items = Vec::with_capacity(identities.len());
        for identity in identities {
            let name = identity.name.clone();
            let values = values_at(&values_by_axis, identity.position as usize);
            let item = builder.build(identity, &values);
            items.push(item.map_err(|cause| format!("item `{name}`: {cause}"))?);
        }
        Ok(items)
    };
    let identities = identify(graph, task, batch, &values_by_axis, count);
    if count <= ITEMS_PER_CHUNK {
        return build(identities);
    }
    let chunks: Vec<_> = identities.into_par_iter().chunks(ITEMS_PER_CHUNK).map(build).collect();
    let mut items = Vec::with_capacity(count);
    for chunk in chunks {
        items.extend(chunk?);
    }
    Ok(items)
}

/// An item's position has one digit for each axis, and the last axis is the lowest digit.
fn values_at(values_by_axis: &[Vec<AxisValue>], mut position: usize) -> Vec<&AxisValue> {
    let mut values = Vec::with_capacity(values_by_axis.len());
    for axis in values_by_axis.iter().rev() {
        values.push(&axis[position % axis.len()]);
        position /= axis.len();
    }
    values.reverse();
    values
}

/// Names the `count` combinations.
fn identify(
    graph: &Graph,
    task: &Task,
    batch: &Batch,
    values_by_axis: &[Vec<AxisValue>],
    count: usize,
) -> Vec<ItemIdentity> {
    // Lines and names list the axes by name, so that reordering the axes changes neither. That
    // matters for a name too, because a start record knows its item by name.
    let mut by_name: Vec<usize> = (0..values_by_axis.len()).collect();
    by_name.sort_by_key(|&axis| &batch.axes[axis].name);

    let mut identities = Vec::with_capacity(count);
    let mut repeats = Repeats::with_capacity(count);
    for position in 0..count {
        let values = values_at(values_by_axis, position);
        let members: Vec<&str> = by_name.iter().map(|&axis| &*values[axis].member).collect();
        let labels: Vec<&str> = by_name.iter().map(|&axis| &*values[axis].label).collect();
        let mut identity = ItemIdentity {
            name: [&task.name, "[", &labels.join(","), "]"].concat().into(),
            line: ["{", &members.join(","), "}"].concat().into(),
            ordinal: 0,
            position: position as u32,
        };
        repeats.disambiguate(&mut identity, &identities);
        // Records go by name, so an item gives way to a task that is named like it.
        while graph.lookup(&identity.name).is_some() {
            identity.name = format!("{}#1", identity.name).into();
        }
        identities.push(identity);
    }
    identities
}

/// Tells apart items that would have the same name, as those of `n = [1, 1]` or `n = [1, "1"]` would.
struct Repeats {
    /// By name: the index of the first item that has it.
    first_items: HashMap<TaskName, u32>,
    /// By name, for the repeated names alone: how many items have it so far.
    name_counts: HashMap<TaskName, usize>,
    /// By line, for the repeated names alone: how many items have it so far.
    line_counts: HashMap<Box<str>, u32>,
}

impl Repeats {
    fn with_capacity(items: usize) -> Self {
        Self {
            first_items: HashMap::with_capacity(items),
            name_counts: HashMap::new(),
            line_counts: HashMap::new(),
        }
    }

    /// Gives a repeated name a suffix such as `#2`, and counts the equal items before it. Equal items
    /// have equal names, so only a repeated name can have an ordinal.
    fn disambiguate(&mut self, item: &mut ItemIdentity, earlier: &[ItemIdentity]) {
        let Some(&first) = self.first_items.get(&item.name) else {
            self.first_items.insert(item.name.clone(), earlier.len() as u32);
            return;
        };
        let equals_first = earlier[first as usize].line == item.line;
        let equal = self.line_counts.entry(item.line.clone()).or_insert(u32::from(equals_first));
        item.ordinal = *equal;
        *equal += 1;

        let count = self.name_counts.entry(item.name.clone()).or_insert(1);
        *count += 1;
        item.name = format!("{}#{count}", item.name).into();
    }
}
