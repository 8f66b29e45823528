//! What a command was seen to do that keeps its result from being cached, and how to put it right.

use crate::graph::{Graph, Node, PathId, Task, TaskId, escape, quoted};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Problem {
    /// It read an output of a task that it does not run after.
    Unordered(PathId, TaskId),
    /// It wrote to an output of another task.
    Overwrote(PathId, TaskId),
    /// Something else changed the path while the command ran.
    Changed(PathId),
    /// Its depfile names a path that is not there.
    NoSuchPrerequisite(PathId),
}

impl Problem {
    pub fn path(self) -> PathId {
        let (Self::Unordered(path, _)
        | Self::Overwrote(path, _)
        | Self::Changed(path)
        | Self::NoSuchPrerequisite(path)) = self;
        path
    }

    /// The task that an edge from would put it right.
    pub fn missing_edge(self, graph: &Graph, task: &Task) -> Option<TaskId> {
        let Self::Unordered(_, owner) = self else { return None };
        (owner != task.id && !graph.dag.ancestors(owner).contains(&Node::from(task.id)))
            .then_some(owner)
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
            Self::Unordered(..) if self.missing_edge(graph, task).is_some() => {
                let mut owners: Vec<TaskId> = all.iter().filter_map(|it| it.missing_edge(graph, task)).collect();
                owners.sort_unstable();
                owners.dedup();
                format!("give it {}", deps_line(graph, task, &owners))
            }
            Self::Unordered(..) | Self::Changed(_) => format!("if that is no input, give it {ignore}"),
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
fn deps_line(graph: &Graph, task: &Task, more: &[TaskId]) -> String {
    let names = task.deps.iter().chain(more).map(|&id| quoted(&graph.task(id).name));
    format!("deps = [{}]", names.collect::<Vec<_>>().join(", "))
}
