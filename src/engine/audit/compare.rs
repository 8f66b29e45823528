//! Compares what one command used in the workspace with what its task declares.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use hashbrown::HashSet;

use super::findings::{Comparison, Finding, FindingKind};
use super::lines::{abridge, input_text, with_placeholders};
use crate::engine::context::Context;
use crate::engine::observe::{Assessment, Problem, Role, Tracing};
use crate::fingerprint::Fingerprint;
use crate::graph::batch::{CommandTemplate, Piece};
use crate::graph::{Command, Graph, Input, PathId, Task, TaskId, below, is_outside};

/// Does nothing unless the run is an audit.
pub fn audit_success(
    context: &Context,
    task: &Task,
    fingerprint: &Fingerprint,
    tracing: &Tracing,
    seen: &Assessment,
) {
    let Some(audit) = &context.request.audit else { return };
    if let Some(reason) =
        seen.gap.as_ref().or(if let Tracing::Refused(it) = tracing { Some(it) } else { None })
    {
        return audit
            .add(task, Comparison { incomplete: Some(reason.clone()), ..Comparison::default() });
    }
    let graph = context.graph;
    let paths = &graph.paths;
    let declared = Declared::of(context, task, fingerprint, seen);
    let with_role = |role| {
        let used =
            seen.survey.used.iter().filter(move |&&(_, its)| its == role).map(|&(path, _)| path);
        used.filter(|&path| below(paths.bytes(path), b".git").is_none())
    };
    let text = |path| paths.text(path).into_owned();
    let read =
        with_role(Role::Read).filter(|&path| !declared.covers(path) && paths.path(path).exists());
    let holds_no_output = |folder: &str| !graph.owners.may_hold_output(paths, paths.intern(folder));
    let written: HashSet<String> = with_role(Role::Written).map(text).collect();
    let undeclared = [
        (FindingKind::UndeclaredInput, abridge(read.map(text).collect(), holds_no_output)),
        (
            FindingKind::UndeclaredOutput,
            abridge(written.iter().cloned().collect(), |it| holds_only(Path::new(it), &written)),
        ),
        (FindingKind::UndeclaredEdit, with_role(Role::Edited).map(text).collect()),
    ];
    let values = values_of(graph, task);
    let mut findings = of_problems(graph, task, &seen.survey.problems);
    for (kind, of_kind) in undeclared {
        for path in of_kind {
            let entry = with_placeholders(&path, &values);
            findings.push((Finding { kind, path, owner: None }, entry));
        }
    }
    let inputs = graph
        .task(task.id)
        .inputs
        .iter()
        .filter(|input| is_unused(context, input, &seen.survey.used));
    let unused = inputs.map(|input| input_text(graph, input)).collect();
    let reads_git = seen
        .survey
        .used
        .iter()
        .any(|&(path, _)| paths.bytes(path) == b".git/HEAD" && !declared.covers(path));
    let incomplete = (reads_git && task.options.tool_commands.is_empty())
        .then(|| r#"it asks git; if the answer matters, put that in its key, as in tools = [{ run = "git rev-parse HEAD" }]"#.into());
    audit.add(task, Comparison { findings, unused, incomplete });
}

pub fn audit_failure(context: &Context, task: &Task, missing_edges: &[Problem]) {
    let Some(audit) = &context.request.audit else { return };
    let findings = of_problems(context.graph, task, missing_edges);
    audit.add(
        task,
        Comparison { findings, incomplete: Some("it failed".into()), ..Comparison::default() },
    );
}

fn of_problems(graph: &Graph, task: &Task, problems: &[Problem]) -> Vec<(Finding, String)> {
    let mut findings = Vec::new();
    let mut seen = HashSet::new();
    for &problem in problems {
        let (Problem::Unordered(path, owner) | Problem::Overwrote(path, owner)) = problem else {
            continue;
        };
        // One path is enough to show each.
        if seen.insert((owner, matches!(problem, Problem::Unordered(..)))) {
            let is_edge = problem.is_missing_edge(graph, task);
            let kind = if is_edge { FindingKind::MissingEdge } else { FindingKind::Conflict };
            let owner = Some(graph.task(owner).name.to_string());
            findings.push((
                Finding { kind, path: graph.paths.text(path).into(), owner },
                String::new(),
            ));
        }
    }
    findings
}

/// All that a task's key or its depfile covers.
struct Declared<'a> {
    graph: &'a Graph,
    /// The files, the folders and symlinks on the way to them, and where they lead.
    paths: HashSet<PathId>,
    /// The tasks whose results are in the key.
    deps: HashSet<TaskId>,
}

impl<'a> Declared<'a> {
    fn of(context: &'a Context, task: &Task, fingerprint: &Fingerprint, seen: &Assessment) -> Self {
        let graph = context.graph;
        let intern = |absolute: &[u8]| graph.paths.intern(context.inputs.places().local(absolute));
        let mut paths: HashSet<PathId> =
            seen.listed.iter().map(|access| intern(&access.path)).collect();
        for (path, _) in fingerprint.files() {
            paths.extend(graph.paths.ancestors(path));
            paths.extend(real_path(context, path));
        }
        let mut deps = HashSet::new();
        let named_by = |task: &Task| {
            Vec::from_iter(task.deps.iter().copied().chain(task.batches_in_item_deps()))
        };
        let mut pending = named_by(task);
        while let Some(id) = pending.pop() {
            let dep = graph.task(id);
            if deps.insert(id)
                && (task.is_transitive() || (dep.outputs.is_empty() && dep.batch.is_none()))
            {
                pending.extend(named_by(dep));
            }
        }
        Self { graph, paths, deps }
    }

    fn covers(&self, path: PathId) -> bool {
        self.paths.contains(&path)
            || self.graph.owner(path, None).is_some_and(|it| self.deps.contains(&it))
    }
}

fn real_path(context: &Context, path: PathId) -> Option<PathId> {
    let paths = &context.graph.paths;
    let real = paths.path(path).canonicalize().ok()?;
    Some(paths.intern(context.inputs.places().local(real.as_os_str().as_bytes())))
}

/// Of an entry outside the workspace, or of `modifies`, that is not known.
fn is_unused(context: &Context, input: &Input, used: &[(PathId, Role)]) -> bool {
    let paths = &context.graph.paths;
    let (base, glob) = match input {
        Input::Path(path) => (*path, None),
        Input::Tree(tree) => (paths.intern(tree.glob.base()), Some(&tree.glob)),
    };
    let real = real_path(context, base).unwrap_or(base);
    let uses = |&(path, role): &(PathId, Role)| match glob {
        Some(glob) if real == base => {
            glob.covers(paths.bytes(path)) || (role == Role::Listed && path == base)
        }
        _ => path == base || below(paths.bytes(path), paths.bytes(real)).is_some(),
    };
    input.modified().is_none() && !is_outside(paths.bytes(real)) && !used.iter().any(uses)
}

/// Whether all the files below a folder are among these.
fn holds_only(folder: &Path, files: &HashSet<String>) -> bool {
    let is_among = |entry: std::fs::DirEntry| match entry.file_type() {
        Ok(kind) if kind.is_dir() => holds_only(&entry.path(), files),
        _ => files.contains(&*entry.path().to_string_lossy()),
    };
    std::fs::read_dir(folder).is_ok_and(|entries| entries.flatten().all(is_among))
}

/// The placeholders in an item's command, each with its value.
fn values_of<'t>(graph: &Graph, task: &'t Task) -> Vec<(String, &'t str)> {
    let (Some(batch), Some(item)) = (&graph.task(task.id).batch, &task.item) else {
        return Vec::new();
    };
    let values: Vec<(usize, &str)> = match (&batch.command, &task.command) {
        (CommandTemplate::Script { variables, .. }, _) => variables
            .iter()
            .copied()
            .zip(item.variables.iter().map(|(_, value)| &**value))
            .collect(),
        (CommandTemplate::Args(templates), Some(Command::Args(arguments))) => {
            let value = |(pieces, argument): (&[Piece], &'t String)| match pieces {
                [Piece::Text(before), Piece::Value(index), Piece::Text(after)] => {
                    Some((*index, argument.strip_prefix(before)?.strip_suffix(after)?))
                }
                _ => None,
            };
            templates.iter().map(|it| &it.0[..]).zip(arguments.iter()).filter_map(value).collect()
        }
        (CommandTemplate::Args(_), _) => Vec::new(),
    };
    values
        .into_iter()
        .map(|(index, value)| (batch.placeholders[index].text(&batch.axes), value))
        .collect()
}
