//! The task key. One pass over a task's parts feeds both the hash and the list by which it is
//! explained, so the two cannot disagree.

use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::tools::is_shim;
use super::{FileVariables, Found, InputError, Inputs, Moment, Read};
use crate::digest::{Digest, Hasher};
use crate::graph::{Command, Options, PathId, Task, TaskId};

/// The same for both schemas: a task that no corrected default touches has one key under both.
const KEY_PURPOSE: &str = "weaver key 1";

#[derive(Clone, Copy, PartialEq)]
pub enum KeySchema {
    /// `transitive` is false unless it is set, and Python's bytecode counts as input.
    First = 1,
    Current = 2,
}

/// What a key takes from one of the task's `deps`.
pub struct Dependency {
    pub output_hash: Digest,
    /// The results further upstream that the output hash does not reflect.
    pub behind: Option<Digest>,
}

/// The numbers are hashed, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartKind {
    System = 1,
    Name = 2,
    Item = 3,
    Run = 4,
    Shell = 5,
    Dir = 6,
    Env = 7,
    EnvInput = 8,
    Tool = 9,
    Normalize = 10,
    Output = 11,
    Input = 12,
    /// A glob or a folder. Its value is the digest of its manifest.
    Tree = 13,
    Dependency = 14,
    Platform = 15,
    /// The workspace's path, for a task that is not relocatable.
    Workspace = 16,
    /// What lies behind a dependency, for a transitive task.
    Upstream = 17,
    Modifies = 18,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Part {
    pub kind: PartKind,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    pub value: String,
}

/// A key with all that went into it.
#[derive(Clone)]
pub struct Fingerprint {
    pub key: Digest,
    pub parts: Vec<Part>,
    pub reads: Vec<Read>,
    /// What its `env_file` sets, which the command must get just as it went into the key.
    pub from_files: Vec<(String, String)>,
}

struct Builder {
    hasher: Hasher,
    /// `None` where only the key is wanted.
    details: Option<(Vec<Part>, Vec<Read>)>,
}

impl Builder {
    fn text(&mut self, kind: PartKind, name: &[u8], value: &str) {
        self.hasher.stream(&[kind as u8]);
        self.hasher.field(name).field(value);
        self.explain(kind, name, || value.to_owned());
    }

    /// `letter` says what the digest is of; for a file, its kind.
    fn digest(&mut self, kind: PartKind, name: &[u8], (letter, digest): (u8, Digest)) {
        // A glob counts by the files that it matches, not by how it is written.
        self.hasher.stream(&[kind as u8 | 0x80, letter]);
        self.hasher.field(if kind == PartKind::Tree { b"" } else { name }).digest(&digest);
        self.explain(kind, name, || format!("{}:{digest}", char::from(letter)));
    }

    fn explain(&mut self, kind: PartKind, name: &[u8], value: impl FnOnce() -> String) {
        if let Some((parts, _)) = &mut self.details {
            parts.push(Part {
                kind,
                name: String::from_utf8_lossy(name).into_owned(),
                value: value(),
            });
        }
    }

    fn keep(&mut self, read: Read) {
        if let Some((_, reads)) = &mut self.details {
            reads.push(read);
        }
    }
}

impl Fingerprint {
    /// Every file that went into the key, as it was found.
    pub fn files(&self) -> impl Iterator<Item = (PathId, Found)> {
        self.reads.iter().flat_map(|read| {
            let (file, listed) = match read {
                Read::File(path, found) => (Some((*path, *found)), &[][..]),
                Read::Tree(listing) => (None, &listing.files[..]),
            };
            file.into_iter().chain(listed.iter().copied())
        })
    }
}

impl Part {
    pub fn digest(&self) -> Option<Digest> {
        self.value.get(2..)?.parse().ok()
    }
}

impl Inputs<'_> {
    /// No observation older than `since` is used.
    pub fn key(
        &self,
        task: &Task,
        upstream: impl Fn(TaskId) -> Dependency,
        schema: KeySchema,
        since: Moment,
    ) -> Result<Digest, InputError> {
        let mut builder = Builder { hasher: Hasher::of(KEY_PURPOSE), details: None };
        self.add_parts(&mut builder, task, upstream, schema, since)?;
        Ok(builder.hasher.finish())
    }

    pub fn fingerprint(
        &self,
        task: &Task,
        upstream: impl Fn(TaskId) -> Dependency,
        schema: KeySchema,
        since: Moment,
    ) -> Result<Fingerprint, InputError> {
        let mut builder =
            Builder { hasher: Hasher::of(KEY_PURPOSE), details: Some(Default::default()) };
        let from_files = self.add_parts(&mut builder, task, upstream, schema, since)?;
        let (parts, reads) = builder.details.unwrap_or_default();
        Ok(Fingerprint { key: builder.hasher.finish(), parts, reads, from_files })
    }

    /// Returns the variables of the task's `env_file`.
    fn add_parts(
        &self,
        key: &mut Builder,
        task: &Task,
        upstream: impl Fn(TaskId) -> Dependency,
        schema: KeySchema,
        since: Moment,
    ) -> Result<Vec<(String, String)>, InputError> {
        let (graph, options) = (self.graph, &task.options);
        let declared = graph.task(task.id);
        key.text(PartKind::System, std::env::consts::OS.as_bytes(), std::env::consts::ARCH);
        key.text(PartKind::Name, b"", &declared.name);
        if let (Some(item), Some(batch)) = (&task.item, &declared.batch) {
            // Standard output is part of the result only where it is collected.
            let mode = b'0' + u8::from(batch.collect.is_some()) + 2 * u8::from(options.persistent);
            key.digest(PartKind::Item, b"", (mode, item.identity()));
            // Two scripts that differ only in which placeholder stands where have one text.
            for (name, value) in &item.variables {
                key.digest(PartKind::Item, name.as_bytes(), (b'v', Digest::of(&**value)));
            }
        }
        match &task.command {
            Some(command @ Command::Shell(_)) => key.text(PartKind::Run, b"", &command.text()),
            Some(command @ Command::Args(_)) => key.text(PartKind::Run, b"list", &command.text()),
            None => {}
        }
        if let Some(shell) = &options.shell {
            key.text(PartKind::Shell, b"", &Command::Args(shell[..].into()).text());
        }
        if let Some(dir) = &options.dir {
            key.text(PartKind::Dir, b"", dir);
        }
        let from_files = self.file_variables(task, since, |read| key.keep(read))?;
        add_variables(key, options, &from_files);
        self.add_tools(key, task, &from_files, since)?;
        for (name, value) in &options.platform {
            key.text(PartKind::Platform, name.as_bytes(), value);
        }
        for regex in &options.normalize {
            key.text(PartKind::Normalize, regex.as_str().as_bytes(), "");
        }
        for output in &task.outputs {
            let kind = if task.is_optional(output) { "optional" } else { "" };
            key.text(PartKind::Output, &output.declaration(&graph.paths), kind);
        }
        for glob in task.output_excludes() {
            key.text(PartKind::Output, format!("!{}", glob.text()).as_bytes(), "excluded");
        }
        match options.relocatable {
            Some(false) => key.digest(PartKind::Workspace, b"", (b'p', Digest::of(&self.root))),
            Some(true) => key.text(PartKind::Workspace, b"", "any"),
            None => {}
        }
        for input in &task.inputs {
            if input.modified().is_some() {
                key.text(PartKind::Modifies, &input.declaration(&graph.paths), "");
            }
            let read = self.read(task, input, schema, since)?;
            match &read {
                Read::File(path, found) => {
                    key.digest(
                        PartKind::Input,
                        graph.paths.bytes(*path),
                        self.identity(*path, found),
                    );
                }
                Read::Tree(listing) => {
                    key.digest(
                        PartKind::Tree,
                        listing.tree.glob.text().as_bytes(),
                        (b'd', listing.digest),
                    );
                }
            }
            key.keep(read);
        }
        let is_transitive = match schema {
            KeySchema::First => options.transitive == Some(true),
            KeySchema::Current => task.is_transitive(),
        };
        for &dep in &task.deps {
            let (name, Dependency { output_hash, behind }) =
                (graph.task(dep).name.as_bytes(), upstream(dep));
            key.digest(PartKind::Dependency, name, (b'o', output_hash));
            if let Some(behind) = behind.filter(|_| is_transitive) {
                key.digest(PartKind::Upstream, name, (b'o', behind));
            }
        }
        Ok(from_files)
    }

    fn add_tools(
        &self,
        key: &mut Builder,
        task: &Task,
        from_files: &FileVariables,
        since: Moment,
    ) -> Result<(), InputError> {
        for name in &task.options.tools {
            if !name.contains('/') {
                let (path, found) = self.tool(task, name, from_files, since)?;
                key.digest(PartKind::Tool, name.as_bytes(), found.identity());
                key.keep(Read::File(path, found));
            } else if name.starts_with('/') && is_shim(name.as_ref()) {
                // It is among the inputs.
                self.warn_of_shim(task, name);
            }
        }
        for command in &task.options.tool_commands {
            let output = self.tool_output(task, command, from_files, since)?;
            key.digest(PartKind::Tool, command.as_bytes(), (b'r', output));
        }
        Ok(())
    }
}

fn add_variables(key: &mut Builder, options: &Options, from_files: &FileVariables) {
    for (name, value) in &options.env {
        key.digest(PartKind::Env, name.as_bytes(), variable(name, value.as_bytes()));
    }
    for (name, value) in from_files {
        key.digest(PartKind::EnvInput, name.as_bytes(), variable(name, value.as_bytes()));
    }
    for name in options.env_inputs.iter().filter(|name| from_files.iter().all(|it| it.0 != **name))
    {
        match std::env::var_os(name) {
            Some(value) => {
                key.digest(PartKind::EnvInput, name.as_bytes(), variable(name, value.as_bytes()))
            }
            None => key.text(PartKind::EnvInput, name.as_bytes(), "unset"),
        }
    }
}

fn variable(name: &str, value: &[u8]) -> (u8, Digest) {
    (b'v', Hasher::of("variable").field(name).field(value).finish())
}
