//! Declarations of one task that defeat each other, and are refused at load.

use std::sync::Arc;

use super::file::schema::Declared;
use super::problem::{Problem, Site};
use super::resolver::BadPath;
use super::*;

/// The hint for a task that reads its own outputs.
pub const USE_MODIFIES: &str = "outputs are cleared before a task runs, and restored from the cache; declare files that it edits in place under `modifies` alone";

pub fn check_modifies(task: &Task, given: &Declared) -> Result<(), Problem> {
    let Some(first) = given.modifies().next() else { return Ok(()) };
    let site = Site::task(task.id).field("modifies");
    if task.kind() == TaskKind::Group {
        return Err(site.problem("the task has `modifies`, but no `run`", "add a `run` command"));
    }
    if given.modifies().all(|text| text.starts_with('!')) {
        let hint = "a `!` entry takes a part out of another entry of `modifies`";
        return Err(site
            .element(first)
            .problem(format!("`{first}` has nothing to exclude from"), hint));
    }
    Ok(())
}

/// Refuses a `!` among the outputs that leaves nothing to take from, or nothing of an output.
pub fn check_exclusions(task: &Task, given: &Declared, paths: &Paths) -> Result<(), Problem> {
    let Some((field, first)) = given.all_outputs().find(|(_, text)| text.starts_with('!')) else {
        return Ok(());
    };
    let hint = "a `!` entry takes a part out of another output; for a name that begins with `!`, write `./!…`";
    if given.all_outputs().all(|(_, text)| text.starts_with('!')) {
        return Err(BadPath(format!("`{first}` has no output to exclude from"), hint)
            .at(task.id, field, first));
    }
    for output in task.outputs.iter().map(|output| output.as_glob(paths)) {
        let covers_it = |exclude: &&Glob| match output.is_literal() {
            true => exclude.covers(output.base().as_bytes()),
            false => output.is_within([*exclude].into_iter()),
        };
        if let Some(exclude) = task.output_excludes().iter().find(covers_it) {
            let text = format!("!{}", exclude.text());
            let message = format!("`{text}` excludes all of the output `{}`", output.text());
            return Err(BadPath(message, hint).at(task.id, field, &text));
        }
    }
    Ok(())
}

/// Such an input could never show a file, and the task's sources would be taken for its outputs.
pub fn input_within_outputs(task: &Task, paths: &Paths) -> Option<String> {
    // A named input is within a named output only if it lies inside that, which is refused as a cycle.
    let has_globs = task.outputs.iter().any(|output| output.path().is_none());
    task.inputs.iter().filter(|_| !task.outputs.is_empty()).find_map(|input| {
        let glob = match input {
            Input::Tree(tree) if tree.kind == TreeKind::Modified => return None,
            Input::Tree(tree) => tree.glob.clone(),
            Input::Path(path) => has_globs.then(|| Arc::new(Glob::literal(&paths.text(*path))))?,
        };
        let is_named_output =
            matches!(input, Input::Path(_)) && task.writes(paths, glob.base().as_bytes());
        (!is_named_output && task.writes_all_of(paths, &glob)).then(|| glob.text().to_owned())
    })
}

pub fn check_inputs(task: &Task, paths: &Paths) -> Result<(), Problem> {
    let Some(text) = input_within_outputs(task, paths) else { return Ok(()) };
    let message = format!("all that the input `{text}` matches is an output of the same task");
    Err(BadPath(message, USE_MODIFIES).at(task.id, "inputs", &text))
}

/// A tool's command is the same for all items. Other braces, as in `docker --format`, are its own.
pub fn check_tool_commands(task: &Task) -> Result<(), Problem> {
    let axes = task.batch.iter().flat_map(|batch| &batch.axes);
    let names_axis = |text: &str| {
        let name = text.trim_start().split(['.', '}', ' ']).next();
        axes.clone().any(|axis| Some(&*axis.name) == name)
    };
    let has_placeholder = |command: &&String| command.split("{{").skip(1).any(names_axis);
    let Some(command) = task.options.tool_commands.iter().find(has_placeholder) else {
        return Ok(());
    };
    let message = format!("the tool command `{command}` has a placeholder");
    let hint = "it runs once for all items; ask for every tool that they use in one command";
    Err(Site::task(task.id).field("tools").problem(message, hint))
}
