//! From the words that name a run's targets to the part of the graph that it needs. A target is a
//! task; else an item; else a declared output's path; else a pattern over the names of tasks.

use super::dag::Node;
use super::model::{Graph, UnknownTask};
use super::ninja::NinjaGraph;
use super::paths::normalize;
use super::target::Target;
use super::task_id::TaskId;

/// The targets of a run and all that they depend on.
pub struct Selection {
    /// `None` if none is named, by the command line or by `default`.
    pub targets: Option<Vec<Target>>,
    /// Each node comes after those it depends on.
    pub order: Vec<Node>,
    included: Vec<bool>,
}

impl Selection {
    /// With no names, the graph's default.
    pub fn named(graph: &Graph, names: &[String]) -> Result<Self, UnknownTask> {
        if names.is_empty() {
            let default = graph.default_targets.clone();
            return Ok(default.map_or_else(|| Self::bare(graph), |it| Self::of(graph, Some(it))));
        }
        let mut targets = Vec::new();
        for name in names {
            targets.extend(find_targets(graph, name)?);
        }
        Ok(Self::of(graph, Some(targets)))
    }

    pub fn of(graph: &Graph, targets: Option<Vec<Target>>) -> Self {
        let mut included = match &targets {
            None => vec![true; graph.dag.len()],
            Some(targets) => graph.dag.needed_by(&Vec::from_iter(targets.iter().map(Target::task))),
        };
        add_validations(graph, &mut included);
        let order = graph.dag.order().iter().copied().filter(|n| included[n.index()]).collect();
        Self { targets, order, included }
    }

    /// For a run that names no target, in a graph without `default`: every task but the services that
    /// no command needs, and the groups that have those.
    pub fn bare(graph: &Graph) -> Self {
        let mut all = Self::of(graph, None);
        let services = Vec::from_iter(graph.ids().filter(|&id| graph.task(id).options.service));
        if !services.is_empty() {
            let follows_service = graph.dag.downstream_of(&services);
            let is_root =
                |&id: &TaskId| graph.task(id).has_result() || !follows_service[id.index()];
            all.included = graph.dag.needed_by(&Vec::from_iter(graph.ids().filter(is_root)));
            all.order.retain(|node| all.included[node.index()]);
        }
        all
    }

    pub fn contains(&self, node: impl Into<Node>) -> bool {
        self.included[node.into().index()]
    }

    /// The selected tasks, each after those it depends on.
    pub fn tasks<'a>(&'a self, graph: &'a Graph) -> impl Iterator<Item = TaskId> + 'a {
        self.order.iter().filter_map(|&node| graph.dag.task(node))
    }
}

/// What one word stands for. A path gives a target for each batch whose items may write it.
pub fn find_targets(graph: &Graph, name: &str) -> Result<Vec<Target>, UnknownTask> {
    if graph.lookup(name).is_some() || graph.ninja.is_some() || name.is_empty() {
        return Ok(vec![Target::Task(graph.find(name)?)]);
    }
    if let Some(batch) = graph.batch_of(name) {
        return Ok(vec![Target::Items { batch: batch.id, name: name.to_owned() }]);
    }
    let path = graph.paths.intern(&*normalize(name));
    let path = graph.relative_path(path).unwrap_or(path);
    let writer = graph.owners.writer(&graph.paths, path);
    // The stand-in for an item's output may well match the text of a pattern.
    let matches = if writer.is_none() { matching_tasks(graph, name) } else { Vec::new() };
    let mut targets: Vec<Target> = writer.into_iter().chain(matches).map(Target::Task).collect();
    if targets.is_empty() {
        let batches = graph.tasks.iter().filter(|it| it.items_may_write(graph.paths.bytes(path)));
        targets.extend(batches.map(|batch| Target::Output { batch: batch.id, path }));
    }
    if targets.is_empty() { Err(graph.unknown_task(name)) } else { Ok(targets) }
}

/// A `*` matches any part of a name, `/` and `:` included.
fn matching_tasks(graph: &Graph, pattern: &str) -> Vec<TaskId> {
    let mut chars: Vec<char> = pattern.chars().collect();
    // To the `glob` crate `**` stands for folders.
    chars.dedup_by(|a, b| (*a, *b) == ('*', '*'));
    match glob::Pattern::new(&String::from_iter(chars)) {
        Ok(glob) => graph.ids().filter(|&id| glob.matches(&graph.task(id).name)).collect(),
        Err(_) => Vec::new(),
    }
}

/// A validation may have validations of its own.
fn add_validations(graph: &Graph, included: &mut [bool]) {
    let Some(NinjaGraph { validations, .. }) = &graph.ninja else { return };
    loop {
        let missing =
            validations.iter().filter(|(of, it)| included[of.index()] && !included[it.index()]);
        let missing: Vec<TaskId> = missing.map(|&(_, validation)| validation).collect();
        if missing.is_empty() {
            return;
        }
        for (is_included, is_needed) in included.iter_mut().zip(graph.dag.needed_by(&missing)) {
            *is_included |= is_needed;
        }
    }
}
