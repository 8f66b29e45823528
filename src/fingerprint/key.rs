//! The task key. One pass over a task's parts feeds both the hash and the list by which it is
//! explained, so the two cannot disagree. The order and the encoding of the parts are a released
//! format.

use std::borrow::Cow;
use std::os::unix::ffi::OsStrExt;

use super::error::InputError;
use super::inputs::Inputs;
use super::key_schema::KeySchema;
use super::part::{Part, PartKind};
use super::path_state::PathState;
use super::resolve::{InputState, check_order, resolve_input};
use super::stamp::Moment;
use super::tools::is_shim;
use super::variable::FileVariables;
use crate::digest::{Digest, Hasher};
use crate::graph::{
    Command, Deps, EdgeInput, Graph, NinjaEdge, Options, PathId, ResponseFile, Task, TaskId,
    TaskName,
};

/// The same for both schemas: a task that no corrected default touches has one key under both.
const KEY_PURPOSE: &str = "weaver key 1";

/// What a key takes from one of the task's `deps`.
pub struct Dependency {
    pub output_hash: Digest,
    /// The results further upstream that the output hash does not reflect.
    pub upstream_hash: Option<Digest>,
}

/// The results of what a task names in `deps`.
pub trait Dependencies {
    fn of_task(&self, task: &Task, dep: TaskId) -> Dependency;

    /// Sorted by the item's name.
    fn of_items(&self, task: &Task) -> Vec<(TaskName, Dependency)>;
}

/// A key with all that went into it.
#[derive(Clone)]
pub struct Fingerprint {
    pub key: Digest,
    pub parts: Vec<Part>,
    pub reads: Vec<InputState>,
    /// What its `env_file` sets, which the command must get just as it went into the key.
    pub from_files: Vec<(String, String)>,
}

impl Fingerprint {
    /// The list of the files of the glob that has this digest.
    pub fn manifest(&self, digest: Digest) -> Option<Vec<u8>> {
        self.reads.iter().find_map(|read| match read {
            InputState::Tree(listing) if listing.digest == digest => Some(listing.manifest.clone()),
            _ => None,
        })
    }

    /// Every file that went into the key, as it was then.
    pub fn files(&self) -> impl Iterator<Item = (PathId, PathState)> {
        self.reads.iter().flat_map(|read| {
            let (file, listed) = match read {
                InputState::File(path, state) => (Some((*path, *state)), &[][..]),
                InputState::Tree(listing) => (None, &listing.files[..]),
            };
            file.into_iter().chain(listed.iter().copied())
        })
    }
}

/// A task's key alone. No stat older than `since` is used.
pub fn task_key(
    inputs: &Inputs,
    task: &Task,
    dependencies: &impl Dependencies,
    schema: KeySchema,
    since: Moment,
) -> Result<Digest, InputError> {
    let mut builder = KeyBuilder { hasher: Hasher::of(KEY_PURPOSE), details: None };
    add_parts(&mut builder, inputs, task, dependencies, schema, since)?;
    Ok(builder.hasher.finish())
}

/// A task's key, with all that went into it. No stat older than `since` is used.
pub fn task_fingerprint(
    inputs: &Inputs,
    task: &Task,
    dependencies: &impl Dependencies,
    schema: KeySchema,
    since: Moment,
) -> Result<Fingerprint, InputError> {
    let mut builder =
        KeyBuilder { hasher: Hasher::of(KEY_PURPOSE), details: Some(Details::default()) };
    let from_files = add_parts(&mut builder, inputs, task, dependencies, schema, since)?;
    let Details { parts, reads } = builder.details.unwrap_or_default();
    Ok(Fingerprint { key: builder.hasher.finish(), parts, reads, from_files })
}

struct KeyBuilder {
    hasher: Hasher,
    /// `None` where only the key is wanted.
    details: Option<Details>,
}

#[derive(Default)]
struct Details {
    parts: Vec<Part>,
    reads: Vec<InputState>,
}

impl KeyBuilder {
    fn text(&mut self, kind: PartKind, name: &[u8], value: &str) {
        self.hasher.stream(&[kind as u8]);
        self.hasher.field(name).field(value);
        self.record_part(kind, name, || value.to_owned());
    }

    /// `letter` says what the digest is of; for a file, its kind.
    fn digest(&mut self, kind: PartKind, name: &[u8], letter: u8, digest: Digest) {
        self.hasher.stream(&[kind as u8 | 0x80, letter]);
        // A glob counts by the files that it matches, not by how it is written.
        self.hasher.field(if kind == PartKind::Tree { b"" } else { name }).digest(&digest);
        self.record_part(kind, name, || format!("{}:{digest}", char::from(letter)));
    }

    /// A variable counts by a digest, so that its value is never stored.
    fn variable(&mut self, kind: PartKind, name: &str, value: &[u8]) {
        let digest = Hasher::of("variable").field(name).field(value).finish();
        self.digest(kind, name.as_bytes(), b'v', digest);
    }

    fn record_part(&mut self, kind: PartKind, name: &[u8], value: impl FnOnce() -> String) {
        if let Some(details) = &mut self.details {
            let name = String::from_utf8_lossy(name).into_owned();
            details.parts.push(Part { kind, name, value: value() });
        }
    }

    fn record_read(&mut self, read: InputState) {
        if let Some(details) = &mut self.details {
            details.reads.push(read);
        }
    }
}

/// Adds every part of the key, in order. Returns the variables of the task's `env_file`.
fn add_parts(
    key: &mut KeyBuilder,
    inputs: &Inputs,
    task: &Task,
    dependencies: &impl Dependencies,
    schema: KeySchema,
    since: Moment,
) -> Result<Vec<(String, String)>, InputError> {
    let graph = inputs.graph;
    let options = &task.options;
    key.text(PartKind::System, std::env::consts::OS.as_bytes(), std::env::consts::ARCH);
    if let Some(edge) = &task.edge {
        add_edge(key, inputs, task, edge, dependencies, since)?;
        return Ok(Vec::new());
    }
    add_name(key, graph, task);
    add_command(key, task);
    let record = |path, state| key.record_read(InputState::File(path, state));
    let from_files = inputs.env_files.variables(graph, &inputs.files, task, since, record)?;
    add_variables(key, options, &from_files);
    add_tools(key, inputs, task, &from_files, since)?;
    for (name, value) in &options.platform {
        key.text(PartKind::Platform, name.as_bytes(), value);
    }
    add_outputs(key, graph, task);
    match options.relocatable {
        Some(false) => key.digest(PartKind::Workspace, b"", b'p', Digest::of(&inputs.root)),
        Some(true) => key.text(PartKind::Workspace, b"", "any"),
        None => {}
    }
    add_inputs(key, inputs, task, schema, since)?;
    add_dependencies(key, graph, task, dependencies, schema);
    Ok(from_files)
}

/// The parts of an edge of a manifest. Commands and objects hold absolute paths, so the build folder's
/// path is one. A generator goes by times alone, whatever its command is.
fn add_edge(
    key: &mut KeyBuilder,
    inputs: &Inputs,
    task: &Task,
    edge: &NinjaEdge,
    dependencies: &impl Dependencies,
    since: Moment,
) -> Result<(), InputError> {
    let graph = inputs.graph;
    let paths = &graph.paths;
    if let Some(Command::Shell(command)) = &task.command {
        key.text(PartKind::Workspace, &inputs.root, "");
        for output in task.output_paths() {
            key.text(PartKind::Output, paths.bytes(output), "");
        }
        if edge.generator {
            return Ok(());
        }
        key.text(PartKind::Run, b"", command);
        for (name, value) in inputs.environment.for_edge(command) {
            key.variable(PartKind::EnvInput, name, value.as_bytes());
        }
    }
    if let Some(ResponseFile { path, content }) = edge.rspfile.as_deref() {
        key.digest(PartKind::ResponseFile, path, b'f', Digest::of(content));
    }
    let depfile = edge.depfile.as_deref().unwrap_or_default();
    match &edge.deps {
        Deps::None if depfile.is_empty() => {}
        Deps::None => key.text(PartKind::Depfile, depfile, "kept"),
        Deps::Gcc => key.text(PartKind::Depfile, depfile, "gcc"),
        Deps::Msvc { prefix } => key.text(PartKind::Depfile, prefix, "msvc"),
    }
    for &EdgeInput { path, producer } in &edge.inputs {
        let state = inputs.assumed(path).map_or_else(|| inputs.files.follow(path, since), Ok)?;
        key.record_read(InputState::File(path, state));
        let phony = producer.map(|id| graph.task(id)).filter(|producer| producer.command.is_none());
        if let Some(phony) = phony {
            key.digest(
                PartKind::Dependency,
                paths.bytes(path),
                b'o',
                dependencies.of_task(task, phony.id).output_hash,
            );
        }
        // A folder often has a phony target's name, and comes and goes with the build.
        if phony.is_none() || matches!(state, PathState::File(_)) {
            let (letter, digest) = state.identity();
            key.digest(PartKind::Input, paths.bytes(path), letter, digest);
        }
    }
    Ok(())
}

/// The task's name; for an item, its batch's name and its own values.
fn add_name(key: &mut KeyBuilder, graph: &Graph, task: &Task) {
    let declared = graph.task(task.id);
    key.text(PartKind::Name, b"", &declared.name);
    if let (Some(item), Some(batch)) = (&task.item, &declared.batch) {
        // Standard output is part of the result only where it is collected.
        let mode = b'0' + u8::from(batch.collect.is_some()) + 2 * u8::from(task.options.persistent);
        key.digest(PartKind::Item, b"", mode, item.identity());
        // Two scripts that differ only in which placeholder stands where have one text.
        for (name, value) in &item.variables {
            key.digest(PartKind::Item, name.as_bytes(), b'v', Digest::of(&**value));
        }
    }
}

fn add_command(key: &mut KeyBuilder, task: &Task) {
    match &task.command {
        Some(command @ Command::Shell(_)) => key.text(PartKind::Run, b"", &command.text()),
        Some(command @ Command::Args(_)) => key.text(PartKind::Run, b"list", &command.text()),
        None => {}
    }
    if let Some(shell) = &task.options.shell {
        key.text(PartKind::Shell, b"", &Command::Args(shell[..].into()).text());
    }
    if let Some(dir) = &task.options.dir {
        key.text(PartKind::Dir, b"", dir);
    }
    if let Some(args) = &task.options.args {
        key.text(PartKind::Arguments, b"", &Command::Args(args.words().into()).text());
    }
    for param in task.options.used_params() {
        key.text(PartKind::Param, param.name.as_bytes(), &abridged(&param.text));
    }
}

/// A long value counts by its digest, because every result stores the parts of its key.
fn abridged(text: &str) -> Cow<'_, str> {
    const LENGTH: usize = 200;
    if text.len() <= LENGTH {
        return text.into();
    }
    format!("{}… {}", &text[..text.floor_char_boundary(LENGTH)], Digest::of(text)).into()
}

fn add_variables(key: &mut KeyBuilder, options: &Options, from_files: &FileVariables) {
    for (name, value) in &options.env {
        key.variable(PartKind::Env, name, value.as_bytes());
    }
    for (name, value) in from_files {
        key.variable(PartKind::EnvInput, name, value.as_bytes());
    }
    for name in &options.env_inputs {
        if from_files.iter().any(|(from_file, _)| from_file == name) {
            continue;
        }
        match std::env::var_os(name) {
            Some(value) => key.variable(PartKind::EnvInput, name, value.as_bytes()),
            None => key.text(PartKind::EnvInput, name.as_bytes(), "unset"),
        }
    }
}

fn add_tools(
    key: &mut KeyBuilder,
    inputs: &Inputs,
    task: &Task,
    from_files: &FileVariables,
    since: Moment,
) -> Result<(), InputError> {
    let Inputs { graph, files, environment, tools, tool_commands, .. } = inputs;
    for name in &task.options.tools {
        if name.contains('/') {
            // A tool that is given by its path is among the inputs already.
            if name.starts_with('/') && is_shim(name.as_ref()) {
                warn_of_shim(inputs, task, name);
            }
            continue;
        }
        let tool = tools.locate(&graph.paths, task, name, from_files, since)?;
        if tool.is_shim {
            warn_of_shim(inputs, task, name);
        }
        check_order(graph, task, name, tool.real)?;
        let state = files.follow(tool.real, since)?;
        let (letter, digest) = state.identity();
        key.digest(PartKind::Tool, name.as_bytes(), letter, digest);
        key.record_read(InputState::File(tool.real, state));
    }
    for script in &task.options.tool_commands {
        let output = tool_commands.output(files, environment, task, script, from_files, since)?;
        key.digest(PartKind::Tool, script.as_bytes(), b'r', output);
    }
    Ok(())
}

fn warn_of_shim(inputs: &Inputs, task: &Task, name: &str) {
    if !task.options.tool_commands.iter().any(|command| command.contains(name)) {
        inputs.warn(format!(
            "the tool `{name}` is a version manager's shim, which stays the same when the version that it runs changes; in `tools`, write {{ run = \"{name} --version\" }}"
        ));
    }
}

/// How the outputs are declared and normalized, not what they hold.
fn add_outputs(key: &mut KeyBuilder, graph: &Graph, task: &Task) {
    for regex in &task.options.normalize {
        key.text(PartKind::Normalize, regex.as_str().as_bytes(), "");
    }
    for output in &task.outputs {
        let kind = if task.is_optional(output) { "optional" } else { "" };
        key.text(PartKind::Output, &output.declaration(&graph.paths), kind);
    }
    for glob in task.output_excludes() {
        key.text(PartKind::Output, format!("!{}", glob.text()).as_bytes(), "excluded");
    }
}

fn add_inputs(
    key: &mut KeyBuilder,
    inputs: &Inputs,
    task: &Task,
    schema: KeySchema,
    since: Moment,
) -> Result<(), InputError> {
    let paths = &inputs.graph.paths;
    for input in &task.inputs {
        if input.modified().is_some() {
            key.text(PartKind::Modifies, &input.declaration(paths), "");
        }
        let read = resolve_input(inputs, task, input, schema, since)?;
        let keys_of = |path: &PathId| task.options.keys_of(paths.bytes(*path));
        match &read {
            InputState::File(path, PathState::File(file))
                if keys_of(path).next().is_some() && input.modified().is_none() =>
            {
                for name in keys_of(path) {
                    let value = inputs.keyed_files.value(paths, *path, file.digest, name)?;
                    let part = format!("{name} of {}", paths.text(*path));
                    key.digest(PartKind::Key, part.as_bytes(), b'v', Digest::of(value));
                }
            }
            InputState::File(path, state) => {
                let (letter, digest) = inputs.identity(*path, state);
                key.digest(PartKind::Input, paths.bytes(*path), letter, digest);
            }
            InputState::Tree(listing) => {
                let glob = listing.tree.glob.text();
                key.digest(PartKind::Tree, glob.as_bytes(), b'd', listing.digest);
            }
        }
        key.record_read(read);
    }
    Ok(())
}

fn add_dependencies(
    key: &mut KeyBuilder,
    graph: &Graph,
    task: &Task,
    dependencies: &impl Dependencies,
    schema: KeySchema,
) {
    let is_transitive = match schema {
        KeySchema::First => task.options.transitive == Some(true),
        KeySchema::Current => task.is_transitive(),
    };
    let tasks =
        task.deps.iter().map(|&id| (graph.task(id).name.clone(), dependencies.of_task(task, id)));
    for (name, result) in tasks.chain(dependencies.of_items(task)) {
        let name = name.as_bytes();
        key.digest(PartKind::Dependency, name, b'o', result.output_hash);
        if is_transitive && let Some(upstream_hash) = result.upstream_hash {
            key.digest(PartKind::Upstream, name, b'o', upstream_hash);
        }
    }
}
