//! What is worth a word in a valid graph: a setting that does not reach a task, and sources of a package
//! that no task has as an input.

use super::params::{Parameters, Settings, overlap};
use crate::graph::batch::AxisSource;
use crate::graph::{Graph, Input, Reach, Task, below, path_in};
use crate::load::packages::Members;

pub fn of_settings(graph: &Graph, params: &Parameters, settings: &Settings) -> Vec<String> {
    let warning = |name: &String| {
        let reads_key = |file: &String| {
            let mut tasks = graph.tasks.iter();
            tasks.find(|task| task.options.keys_of(file.as_bytes()).any(|key| overlap(key, name)))
        };
        match params.file.as_ref().and_then(|file| Some((file, reads_key(file)?))) {
            Some((file, task)) => Some(format!(
                "--set {name} does not change {file}, from which `{}` reads it",
                task.name
            )),
            None if params.is_used(name) => None,
            None => {
                Some(format!("--set {name} has no effect: no task uses `{{{{params.{name}}}}}`"))
            }
        }
    };
    settings.keys().filter_map(warning).collect()
}

pub fn of_outsiders(graph: &Graph, members: &Members) -> Vec<String> {
    let has_members = |task: &&Task| {
        let mut axes = task.batch.iter().flat_map(|batch| &batch.axes);
        axes.any(|axis| matches!(axis.source, AxisSource::Workspace { .. }))
    };
    let warning = |(folder, member): (&String, &String)| {
        let sources = path_in(folder, "src");
        let reaches = |input: &Input| match input {
            Input::Path(path) => {
                let (path, sources) = (graph.paths.bytes(*path), sources.as_bytes());
                below(path, sources).or(below(sources, path)).is_some()
            }
            Input::Tree(tree) => tree.glob.reach_folder(sources.as_bytes()) != Reach::No,
        };
        let mut inputs = graph.tasks.iter().filter(has_members).flat_map(|task| &task.inputs);
        (!inputs.any(reaches)).then(|| {
            format!("`{member}` depends on the package in `{folder}`, which is no member, so edits to that will not be seen; add `{sources}` to `inputs`")
        })
    };
    members.outsiders.iter().filter_map(warning).collect()
}
