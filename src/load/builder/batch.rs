//! Builds the `Batch` of a task with `foreach`: its axes, and the templates of its command and
//! options. It refuses a placeholder wherever an item's value would become shell code.

use std::sync::Arc;

use super::declaration::{AxisDeclaration, BatchDeclaration, ItemDepDeclaration, PathLists};
use super::error::{BuildError, TaskField};
use super::item_deps::selector_templates;
use super::path_templates::add_path_templates;
use super::placeholders::parse_template;
use super::shell::{check_placeholders_may_stand_in, reference_variables, variable_name};
use crate::graph::batch::{Axis, AxisSource, Batch, Collect, CommandTemplate, PathField, Template};
use crate::graph::{
    Command, Input, Output, Task, TaskId, TreeKind, escape, is_posix_shell, path_in,
};
use crate::load::diagnostic::Diagnostic;
use crate::load::limits::count_items;
use crate::load::resolver::Resolver;

/// `task` has its command and its options, and no paths yet.
pub fn build_batch(
    task: &Task,
    declaration: BatchDeclaration,
    paths: &PathLists,
    item_deps: &[ItemDepDeclaration],
    resolver: &mut Resolver,
) -> Result<Batch, BuildError> {
    let id = task.id;
    let axes = build_axes(id, declaration.axes, declaration.folder.as_deref(), resolver)?;
    let mut placeholders = Vec::new();
    let mut parse = |text: &str, field: TaskField, entry: &str| {
        parse_template(text, &axes, &mut placeholders)
            .map_err(|diagnostic| BuildError::in_entry(id, field, entry, diagnostic))
    };
    let command = match &task.command {
        None => {
            let diagnostic = Diagnostic::new("a batch needs `run`", "add the command for one item");
            return Err(BuildError::in_field(id, TaskField::Axes, diagnostic));
        }
        Some(Command::Shell(script)) => {
            script_template(task, &parse(script, TaskField::Command, script)?)
        }
        Some(Command::Args(args)) => {
            let args = args.iter().map(|arg| parse(arg, TaskField::Command, arg));
            let args = args.collect::<Result<Vec<_>, _>>()?;
            check_argument_list(&args).map(|()| CommandTemplate::Args(args))
        }
    };
    let command = command.map_err(|error| BuildError::in_field(id, TaskField::Command, error))?;
    let mut env = Vec::new();
    for (name, value) in &task.options.env {
        env.push((name.clone(), parse(value, TaskField::Env, name)?));
    }
    let dir = match &task.options.dir {
        Some(dir) => Some(parse(dir, TaskField::Dir, dir)?),
        None => None,
    };
    let depfile = match &task.options.depfile {
        Some(depfile) => Some(parse(depfile, TaskField::Depfile, depfile)?),
        None => None,
    };
    // This only gathers their placeholders. They are parsed again once they are normalized.
    for (field, text) in paths.entries() {
        parse(text, field.into(), text)?;
    }
    let mut keyed_files = Vec::new();
    for input in &task.options.keyed_inputs {
        keyed_files.push(parse(&input.file, PathField::Inputs.into(), &input.file)?);
    }
    let item_deps = selector_templates(id, item_deps, &axes, &mut placeholders)?;
    let collect = match &declaration.collect {
        Some(file) => {
            let collect = build_collect(file, resolver);
            Some(collect.map_err(|error| BuildError::in_field(id, TaskField::Collect, error))?)
        }
        None => None,
    };
    let mut batch = Batch {
        axes,
        folder: declaration.folder,
        collect,
        placeholders,
        command,
        env,
        dir,
        depfile,
        keyed_files,
        item_deps,
        inputs: Vec::new(),
        outputs: Vec::new(),
        output_excludes: Vec::new(),
    };
    if task.options.persistent
        && (batch.command_has_placeholders() || batch.options_have_placeholders())
    {
        let diagnostic = Diagnostic::new(
            "a persistent worker serves many items, so `run`, `env` and `dir` cannot have placeholders",
            "read each item's values from its line on standard input",
        );
        return Err(BuildError::in_field(id, TaskField::Persistent, diagnostic));
    }
    add_path_templates(&mut batch, id, paths, resolver)?;
    Ok(batch)
}

fn build_axes(
    task: TaskId,
    declared: Vec<AxisDeclaration>,
    folder: Option<&str>,
    resolver: &mut Resolver,
) -> Result<Vec<Axis>, BuildError> {
    if declared.is_empty() {
        let diagnostic =
            Diagnostic::new("`foreach` has no axis", "write it like { n = [1, 2, 3] }");
        return Err(BuildError::in_field(task, TaskField::Axes, diagnostic));
    }
    if let Err(message) = count_items(declared.iter().filter_map(|it| it.source.known_length())) {
        let diagnostic = Diagnostic::new(message, "split the batch into several");
        return Err(BuildError::in_field(task, TaskField::Axes, diagnostic));
    }
    let mut axes = Vec::with_capacity(declared.len());
    for AxisDeclaration { name, source, id } in declared {
        let at_axis = |diagnostic| BuildError::in_entry(task, TaskField::Axes, &name, diagnostic);
        if name.is_empty() || name.trim() != name || name.contains(['.', '{', '}']) {
            return Err(at_axis(Diagnostic::new(
                format!("`{name}` cannot be the name of an axis"),
                "a placeholder could not name it; use no `.`, `{`, `}` or outer space",
            )));
        }
        let input = match &source {
            AxisSource::List(_)
            | AxisSource::Range { .. }
            | AxisSource::Param(_)
            | AxisSource::Workspace { .. } => None,
            AxisSource::File(path, _) => resolver.input(&escape(path), &None).map_err(at_axis)?,
            AxisSource::Glob(pattern) => {
                let pattern = folder.map_or(pattern.clone(), |it| path_in(&escape(it), pattern));
                let glob = resolver.glob(&pattern).map_err(at_axis)?;
                Some(Input::tree(TreeKind::Plain, Arc::new(glob), None))
            }
        };
        axes.push(Axis { name, source, id, input });
    }
    Ok(axes)
}

fn build_collect(text: &str, resolver: &mut Resolver) -> Result<Collect, Diagnostic> {
    if text.contains("{{") {
        let hint = "it is one file for all items";
        return Err(Diagnostic::new("`collect` cannot have a placeholder", hint));
    }
    let Output::Path(file) = resolver.output(&escape(text))? else {
        return Err(Diagnostic::new("`collect` is not one file", "give it a plain path"));
    };
    let manifest = [resolver.paths.bytes(file), b".manifest.json"].concat();
    Ok(Collect { file, manifest: resolver.paths.intern(manifest) })
}

fn script_template(task: &Task, template: &Template) -> Result<CommandTemplate, Diagnostic> {
    let mut variables: Vec<usize> = template.placeholders().collect();
    variables.sort_unstable();
    variables.dedup();
    if !variables.is_empty() {
        check_placeholders_may_stand_in(task.options.shell.as_deref())?;
    }
    let script = reference_variables(template, variable_name)?;
    Ok(CommandTemplate::Script {
        text: script.text.into(),
        variables,
        arithmetic: script.arithmetic,
    })
}

/// Refuses an argument list in which a value would become part of a shell's script.
pub fn check_argument_list(args: &[Template]) -> Result<(), Diagnostic> {
    // The shell may stand behind another program, such as `env` or `timeout`.
    let shells = (0..args.len()).filter(|&at| args[at].fixed().is_some_and(is_posix_shell));
    if shells.filter_map(|at| script_among(&args[at + 1..])).any(|it| it.fixed().is_none()) {
        return Err(Diagnostic::new(
            "this placeholder would make a value part of a shell script",
            "write `run` as a string, or pass the value as a further argument and use `\"$1\"`",
        ));
    }
    Ok(())
}

/// The script among a shell's arguments, if it is given one with `-c`.
fn script_among(args: &[Template]) -> Option<&Template> {
    let mut args = args.iter();
    let mut has_script = false;
    loop {
        let arg = args.next()?;
        let Some(option) = arg.fixed().filter(|text| text.starts_with(['-', '+'])) else {
            return has_script.then_some(arg);
        };
        let letters = if option.starts_with("--") { "" } else { option };
        has_script |= letters.contains('c');
        // These take a value, as in `-o pipefail`.
        if letters.contains(['o', 'O']) || matches!(option, "--rcfile" | "--init-file") {
            args.next();
        }
    }
}
