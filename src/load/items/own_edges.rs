//! The edges among the items of one batch: from an item that another names in `deps`, or whose output
//! another names as an input. A cycle among them is refused before any starts.

use std::sync::Arc;

use super::expansion::Expansion;
use crate::graph::{Dag, Graph, Input, PathId, Paths, Task, TaskId, TreeKind};

/// Sets the expansion's `edges`, and has each input that lies in another item's output show that.
pub fn add_own_edges(graph: &Graph, batch: &Task, expansion: &mut Expansion) -> Result<(), String> {
    let mut edges = Vec::new();
    for (position, item) in expansion.items.iter().enumerate() {
        for selector in item.item_deps.iter().filter(|selector| selector.batch == batch.id) {
            let named = expansion.named_by(graph, item, selector)?;
            edges.extend(named.into_iter().map(|other| (other as usize, position)));
        }
    }
    if batch.may_read_own_items() {
        add_input_edges(graph, batch, expansion, &mut edges);
    }
    if edges.is_empty() {
        return Ok(());
    }
    edges.sort_unstable();
    edges.dedup();
    let mut dag = Dag::new(expansion.items.len());
    for (from, to) in edges {
        dag.add_dependency(TaskId::new(from), TaskId::new(to));
    }
    dag.sort().map_err(|cycle| {
        let path = cycle.text(|position| &expansion.items[position.index()].name);
        format!("{path}; each of these items waits for the next")
    })?;
    let dag = Arc::new(dag);
    graph.owners.set_item_edges(batch.id, dag.clone());
    expansion.edges = Some(dag);
    Ok(())
}

/// A glob never matches its own batch's outputs, so only a named input counts, unless it is a folder that
/// holds an output of the item itself.
fn add_input_edges(
    graph: &Graph,
    batch: &Task,
    expansion: &mut Expansion,
    edges: &mut Vec<(usize, usize)>,
) {
    for position in 0..expansion.items.len() {
        for number in 0..expansion.items[position].inputs.len() {
            let Input::Tree(tree) = &expansion.items[position].inputs[number] else { continue };
            if !tree.glob.is_literal() || tree.kind != TreeKind::Plain {
                continue;
            }
            let path = graph.paths.intern(tree.glob.base());
            if holds_own_output(&expansion.items[position], &graph.paths, path) {
                continue;
            }
            let writers = match expansion.may_hold_outputs(&graph.paths, path) {
                true => expansion.reached_by(&graph.paths, &tree.glob, &[]),
                false => Vec::from_iter(expansion.writer(&graph.paths, path)),
            };
            if writers.is_empty() || writers.contains(&(position as u32)) {
                continue;
            }
            edges.extend(writers.into_iter().map(|writer| (writer as usize, position)));
            let mut visible = [&tree.visible[..], &[batch.id]].concat();
            visible.sort_unstable();
            let showing = Input::Tree(Arc::new(tree.showing(visible.into())));
            expansion.items[position].inputs[number] = showing;
        }
    }
}

fn holds_own_output(item: &Task, paths: &Paths, folder: PathId) -> bool {
    let folders = item.outputs.iter().filter_map(|output| output.folder(paths));
    folders.flat_map(|it| paths.ancestors(it)).any(|above| above == folder)
}
