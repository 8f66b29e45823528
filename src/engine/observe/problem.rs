//! What a command was seen to do that keeps its result from being cached, and how to put it right.

use crate::graph::{Graph, PathId, Task, TaskId, escape, quoted};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Problem {
    /// It read an output of a task that it does not run after.
    Unordered(PathId, TaskId),
    /// It wrote to an output of another task.
    Overwrote(PathId, TaskId),
    /// Something else changed the path while the command ran.
    Changed(PathId),
    /// Python took this source's bytecode for current, though that is older.
    OldBytecode(PathId),
    /// Its depfile names a path that is not there.
    NoSuchPrerequisite(PathId),
}

impl Problem {
    pub fn path(self) -> PathId {
        let (Self::Unordered(path, _)
        | Self::Overwrote(path, _)
        | Self::Changed(path)
        | Self::OldBytecode(path)
        | Self::NoSuchPrerequisite(path)) = self;
        path
    }

    /// Whether the command may have read something else than is there now.
    pub fn is_change(self) -> bool {
        matches!(self, Self::Changed(_) | Self::OldBytecode(_))
    }

    pub fn owner(self) -> Option<TaskId> {
        if let Self::Unordered(_, owner) | Self::Overwrote(_, owner) = self {
            Some(owner)
        } else {
            None
        }
    }

    /// Whether an edge from the owner would put it right, and make no cycle.
    pub fn is_missing_edge(self, graph: &Graph, task: &Task) -> bool {
        matches!(self, Self::Unordered(_, owner) if !graph.dag.needed_by(&[owner])[task.id.index()])
    }

    /// What happened, with `name` for the task.
    pub fn fact(self, graph: &Graph, task: &Task, name: &str) -> String {
        let path = graph.paths.text(self.path());
        let name_of = |owner: TaskId| match &graph.task(owner).name {
            batch if owner == task.id => format!("another item of `{batch}`"),
            other => format!("`{other}`"),
        };
        match self {
            Self::Unordered(_, owner) => format!(
                "`{name}` read `{path}`, an output of {}, without running after it",
                name_of(owner)
            ),
            Self::Overwrote(_, owner) => {
                format!("`{name}` wrote `{path}`, an output of {}", name_of(owner))
            }
            Self::Changed(_) => format!("`{path}` changed while `{name}` was using it"),
            Self::OldBytecode(_) => {
                format!(
                    "`{name}` ran bytecode from before the last edit to `{path}`, which Python missed because both fell in one second"
                )
            }
            Self::NoSuchPrerequisite(_) => {
                format!("the depfile of `{name}` names `{path}`, which does not exist")
            }
        }
    }

    /// `all` are the problems of the same command.
    pub fn remedy(self, graph: &Graph, task: &Task, all: &[Self]) -> String {
        let pattern = quoted(&escape(&graph.paths.text(self.path())));
        let ignore = format!("observe = {{ ignore = [{pattern}] }}");
        match self {
            Self::Unordered(..) if self.is_missing_edge(graph, task) => {
                let owners = missing_edges_among(graph, task, all).into_iter().filter_map(Self::owner);
                format!("give it {}, or if that is no input, {ignore}", deps_line(graph, task, owners))
            }
            Self::Unordered(..) | Self::Changed(_) => format!("if that is no input, give it {ignore}"),
            Self::OldBytecode(_) => "remove the `__pycache__` beside it, and run again".into(),
            Self::Overwrote(..) => {
                "let only one task write there, or take the path out of the other's `outputs` with `!`".into()
            }
            Self::NoSuchPrerequisite(_) => {
                "a depfile's paths start from the task's `dir`, so use that in place of `cd`".into()
            }
        }
    }
}

/// The task's `deps`, with more of them.
fn deps_line(graph: &Graph, task: &Task, more: impl Iterator<Item = TaskId>) -> String {
    let more = more.map(|id| graph.task(id).name.to_string());
    let names = graph.written_deps(task).into_iter().chain(more).map(|name| quoted(&name));
    format!("deps = [{}]", names.collect::<Vec<_>>().join(", "))
}

/// The first problem for each edge that is missing.
pub(super) fn missing_edges_among(
    graph: &Graph,
    task: &Task,
    problems: &[Problem],
) -> Vec<Problem> {
    let mut owners = hashbrown::HashSet::new();
    let first_of_each = problems
        .iter()
        .filter(|it| matches!(it, Problem::Unordered(_, owner) if owners.insert(*owner)));
    first_of_each.copied().filter(|it| it.is_missing_edge(graph, task)).collect()
}
