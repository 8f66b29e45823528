//! Refuses declarations of one task that defeat each other, such as an input that can only ever
//! match the task's own outputs.

use std::sync::Arc;

use super::declaration::PathLists;
use super::error::{BuildError, TaskField};
use crate::graph::batch::PathField;
use crate::graph::{Command, Glob, Input, Paths, Task, TaskKind, TreeKind, runs_posix_shell};
use crate::load::diagnostic::{Diagnostic, USE_MODIFIES};

pub fn check_modifies(task: &Task, declared: &PathLists) -> Result<(), BuildError> {
    let Some(first) = declared.modifies.first() else { return Ok(()) };
    if task.kind() == TaskKind::Group {
        let diagnostic =
            Diagnostic::new("the task has `modifies`, but no `run`", "add a `run` command");
        return Err(BuildError::in_field(task.id, PathField::Modifies, diagnostic));
    }
    if declared.modifies.iter().all(|text| text.starts_with('!')) {
        let diagnostic = Diagnostic::new(
            format!("`{first}` has nothing to exclude from"),
            "a `!` entry takes a part out of another entry of `modifies`",
        );
        return Err(BuildError::in_entry(task.id, PathField::Modifies, first, diagnostic));
    }
    Ok(())
}

/// Refuses a `!` among the outputs that has no output to exclude from, or excludes all of one.
pub fn check_exclusions(
    task: &Task,
    declared: &PathLists,
    paths: &Paths,
) -> Result<(), BuildError> {
    const HINT: &str = "a `!` entry takes a part out of another output; for a name that begins with `!`, write `./!…`";
    let is_exclusion = |(_, text): &(PathField, &str)| text.starts_with('!');
    let Some((field, first)) = declared.output_entries().find(is_exclusion) else { return Ok(()) };
    if declared.output_entries().all(|entry| is_exclusion(&entry)) {
        let message = format!("`{first}` has no output to exclude from");
        return Err(BuildError::in_entry(task.id, field, first, Diagnostic::new(message, HINT)));
    }
    for output in task.outputs.iter().map(|output| output.as_glob(paths)) {
        let covers_output = |exclude: &&Glob| {
            if output.is_literal() {
                exclude.covers(output.base().as_bytes())
            } else {
                output.is_within(std::iter::once(*exclude))
            }
        };
        if let Some(exclude) = task.output_excludes().iter().find(covers_output) {
            let text = format!("!{}", exclude.text());
            let message = format!("`{text}` excludes all of the output `{}`", output.text());
            return Err(BuildError::in_entry(
                task.id,
                field,
                &text,
                Diagnostic::new(message, HINT),
            ));
        }
    }
    Ok(())
}

/// An input that lies wholly within the task's own outputs. It could never show a file, and the
/// task's sources would be taken for its outputs.
pub fn input_within_outputs(task: &Task, paths: &Paths) -> Option<String> {
    if task.outputs.is_empty() {
        return None;
    }
    let has_globs = task.outputs.iter().any(|output| output.path().is_none());
    for input in &task.inputs {
        let glob = match input {
            Input::Tree(tree) if tree.kind == TreeKind::Modified => continue,
            Input::Tree(tree) => tree.glob.clone(),
            // A named input that is an output or lies inside one is refused later, as a cycle. What
            // is left is a folder whose files a glob takes, as `src/*` does those of `src`.
            Input::Path(path) if !has_globs || task.writes(paths, paths.bytes(*path)) => continue,
            Input::Path(path) => Arc::new(Glob::literal(&paths.text(*path))),
        };
        if task.writes_all_of(paths, &glob) {
            return Some(glob.text().to_owned());
        }
    }
    None
}

pub fn check_inputs(task: &Task, paths: &Paths) -> Result<(), BuildError> {
    let Some(text) = input_within_outputs(task, paths) else { return Ok(()) };
    let message = format!("all that the input `{text}` matches is an output of the same task");
    Err(BuildError::in_entry(
        task.id,
        PathField::Inputs,
        &text,
        Diagnostic::new(message, USE_MODIFIES),
    ))
}

/// A tool's command is the same for all items. Other braces, as in `docker --format`, are its own.
pub fn check_tool_commands(task: &Task) -> Result<(), BuildError> {
    let Some(command) = task.options.tool_commands.iter().find(|it| names_axis(task, it)) else {
        return Ok(());
    };
    let diagnostic = Diagnostic::new(
        format!("the tool command `{command}` has a placeholder"),
        "it runs once for all items; ask for every tool that they use in one command",
    );
    Err(BuildError::in_field(task.id, TaskField::Tools, diagnostic))
}

fn names_axis(task: &Task, text: &str) -> bool {
    let is_axis = |after_braces: &str| {
        let name = after_braces.trim_start().split(['.', '}', ' ']).next();
        task.batch.iter().flat_map(|batch| &batch.axes).any(|axis| Some(&*axis.name) == name)
    };
    text.split("{{").skip(1).any(is_axis)
}

/// Refuses `args` that the command would never see.
pub fn check_arguments(task: &Task) -> Result<(), BuildError> {
    let Some(args) = &task.options.args else { return Ok(()) };
    let reads_arguments = |script: &str| {
        let is_argument = |c: char| matches!(c, '@' | '*' | '1'..='9');
        script.split('$').skip(1).any(|it| it.trim_start_matches('{').starts_with(is_argument))
    };
    let (message, hint) = match &task.command {
        None => ("the task has `args`, but no `run`", "add a `run` command"),
        Some(Command::Shell(script))
            if runs_posix_shell(task.options.shell.as_deref()) && !reads_arguments(script) =>
        {
            ("the task has `args`, which its `run` does not use", r#"put "$@" where they belong"#)
        }
        _ if args.default.iter().any(|word| names_axis(task, word)) => {
            ("`args` are the same for every item", "put the placeholder in `run`")
        }
        _ => return Ok(()),
    };
    Err(BuildError::in_field(task.id, TaskField::Args, Diagnostic::new(message, hint)))
}
