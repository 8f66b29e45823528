//! A large graph file as it was loaded, kept for the next load. Its plain tasks are kept as they were built,
//! and need no parsing and no checks. All the rest is kept as JSON, and is loaded as ever. A header ties the
//! file to the bytes of the graph file, to the workspace and to weaver's binary, so it is never stale.
//!
//! After the header's line comes the JSON's length and the JSON, and then, in postcard: the graph hash, the
//! tasks' names, the paths, and for each task whether it is plain and what it has. The last four bytes are the
//! CRC-32 of all before them.

use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::digest::{Digest, Hasher};
use crate::durable::{self, Staged};
use crate::graph::{Command, Graph, Input, Options, Output, PathId, Paths, Task, TaskId};
use crate::load::builder::BuiltTask;
use crate::load::json::Members;
use crate::own_program::own_program;

/// A smaller graph file is parsed sooner than a second file is read.
pub const WORTH_SAVING: usize = 16 << 10;

/// What is left to decode of a saved graph. Each method gives `None` if that is malformed.
pub struct SavedTasks<'a> {
    bytes: &'a [u8],
    task_count: usize,
    /// By their numbers in the file.
    paths: Vec<PathId>,
}

#[derive(Serialize, Deserialize)]
enum SavedTask<'a> {
    /// It is the next one in the JSON.
    InJson,
    /// The lists of its dependencies, its inputs and its outputs follow.
    Plain { script: Option<&'a str>, arguments: Option<Vec<String>>, cacheable: bool },
}

/// The JSON and the saved tasks, if `saved` is of the graph file as it is now.
pub fn read(saved: &Path, graph_file: &str) -> Option<(String, Vec<u8>)> {
    let is_large = |meta: std::fs::Metadata| meta.is_file() && meta.len() >= WORTH_SAVING as u64;
    std::fs::metadata(graph_file).is_ok_and(is_large).then_some(())?;
    let mut file = std::fs::File::open(saved).ok()?;
    let header = header(graph_file, digest_of_file(graph_file).ok()?).ok()?;
    let mut start = vec![0; header.len() + 8];
    file.read_exact(&mut start).ok()?;
    let length = u64::from_le_bytes(start.strip_prefix(header.as_bytes())?.try_into().ok()?);
    let (mut json, mut tasks) = (String::new(), Vec::new());
    file.by_ref().take(length).read_to_string(&mut json).ok()?;
    file.read_to_end(&mut tasks).ok()?;
    let checksum = tasks.split_off(tasks.len().checked_sub(4)?);
    (checksum == checksum_of([&start, json.as_bytes(), &tasks])).then_some((json, tasks))
}

fn digest_of_file(name: &str) -> io::Result<Digest> {
    let mut file = std::fs::File::open(name)?;
    let (mut hasher, mut buffer) = (Hasher::default(), [0; 32 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hasher.finish()),
            length => hasher.stream(&buffer[..length]),
        }
    }
}

/// `content` is the digest of the graph file's bytes.
fn header(graph_file: &str, content: Digest) -> io::Result<String> {
    let program = own_program()?.metadata()?;
    let program = [program.len() as i64, program.mtime(), program.mtime_nsec()];
    let mut hasher = Hasher::of(env!("CARGO_PKG_VERSION"));
    hasher.list(program.map(i64::to_le_bytes).iter()).field(graph_file).digest(&content);
    hasher.field(std::env::current_dir()?.as_os_str().as_encoded_bytes());
    Ok(format!("weaver-graph {}\n", hasher.finish()))
}

fn checksum_of(pieces: [&[u8]; 3]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    pieces.iter().for_each(|piece| hasher.update(piece));
    hasher.finalize().to_le_bytes()
}

/// `json` is the whole of the graph file. A plain task has the very options `shared`; with `None`, no task
/// is plain. The file is checked when it is read, so it needs no sync, and losing it costs only time.
pub fn write(
    saved: &Path,
    content: Digest,
    json: &str,
    graph: &Graph,
    shared: Option<&Arc<Options>>,
) -> io::Result<()> {
    let (json, tasks) = match shared {
        None => (json.to_owned(), Vec::new()),
        Some(shared) => {
            let is_plain = Vec::from_iter(graph.tasks.iter().map(|it| is_plain(graph, it, shared)));
            let tasks = encode_tasks(graph, &is_plain).map_err(io::Error::other)?;
            (without_tasks(json, &is_plain)?, tasks)
        }
    };
    let start =
        [header(&graph.file, content)?.as_bytes(), &(json.len() as u64).to_le_bytes()].concat();
    let pieces = [&start, json.as_bytes(), &tasks];
    let mut staged = Staged::create(saved.parent().unwrap_or(saved))?;
    pieces.iter().try_for_each(|piece| staged.write(piece))?;
    staged.write(&checksum_of(pieces))?;
    durable::remove(saved)?;
    staged.rename_to(saved)
}

/// Whether it has only a command, dependencies and named files, and no option of its own.
fn is_plain(graph: &Graph, task: &Task, shared: &Arc<Options>) -> bool {
    let Task {
        id: _,
        name: _,
        command: _,
        deps: _,
        cacheable: _,
        item_deps,
        inputs,
        excludes: None,
        outputs,
        output_rules: None,
        options,
        batch: None,
        item: None,
        edge: None,
    } = task
    else {
        return false;
    };
    let is_named =
        |output: &Output| output.path().is_some_and(|it| !graph.owners.is_marked_as_folder(it));
    Arc::ptr_eq(options, shared)
        && item_deps.is_empty()
        && inputs.iter().all(|input| input.path().is_some())
        && outputs.iter().all(is_named)
}

fn without_tasks(json: &str, is_left_out: &[bool]) -> serde_json::Result<String> {
    let member = |(key, value): (&RawValue, &str)| format!("{key}:{value}");
    let kept = |tasks: &mut dyn Iterator<Item = (Option<&RawValue>, &RawValue)>| {
        let kept = tasks.zip(is_left_out).filter(|(_, is_left_out)| !**is_left_out);
        let text = |((name, task), _): ((Option<_>, &RawValue), _)| {
            name.map_or(task.to_string(), |name| member((name, task.get())))
        };
        Vec::from_iter(kept.map(text)).join(",")
    };
    let mut members = Vec::new();
    for (key, value) in serde_json::from_str::<Members<&RawValue, &RawValue>>(json)?.0 {
        let value = match value.get() {
            other if serde_json::from_str::<String>(key.get())? != "tasks" => other.to_owned(),
            list if list.starts_with('[') => {
                let tasks: Vec<&RawValue> = serde_json::from_str(list)?;
                format!("[{}]", kept(&mut tasks.into_iter().map(|task| (None, task))))
            }
            table => {
                let tasks: Members<&RawValue, &RawValue> = serde_json::from_str(table)?;
                format!(
                    "{{{}}}",
                    kept(&mut tasks.0.into_iter().map(|(name, task)| (Some(name), task)))
                )
            }
        };
        members.push(member((key, &value)));
    }
    Ok(format!("{{{}}}", members.join(",")))
}

fn encode_tasks(graph: &Graph, is_plain: &[bool]) -> postcard::Result<Vec<u8>> {
    fn put(out: &mut Vec<u8>, value: impl Serialize) -> postcard::Result<()> {
        postcard::to_io(&value, out).map(drop)
    }
    let mut out = Vec::new();
    // What a batch hashes may come from other files.
    let has_batches = graph.tasks.iter().any(|task| task.batch.is_some());
    put(&mut out, ((!has_batches).then(|| graph.hash()), graph.tasks.len()))?;
    graph.tasks.iter().try_for_each(|task| put(&mut out, &task.name))?;
    let paths = graph.paths.ids().skip(1);
    put(&mut out, paths.len())?;
    for path in paths {
        put(
            &mut out,
            (
                graph.paths.parent(path).map(PathId::index),
                serde_bytes::Bytes::new(graph.paths.bytes(path)),
            ),
        )?;
    }
    for (task, is_plain) in graph.tasks.iter().zip(is_plain) {
        let (script, arguments) = match &task.command {
            _ if !is_plain => {
                put(&mut out, SavedTask::InJson)?;
                continue;
            }
            Some(Command::Shell(script)) => (Some(&**script), None),
            Some(Command::Args(arguments)) => (None, Some(arguments.to_vec())),
            None => (None, None),
        };
        put(&mut out, SavedTask::Plain { script, arguments, cacheable: task.cacheable })?;
        let deps = Vec::from_iter(task.deps.iter().map(|dep| dep.index()));
        let inputs = Vec::from_iter(task.inputs.iter().filter_map(Input::path).map(PathId::index));
        let outputs = Vec::from_iter(task.output_paths().map(PathId::index));
        put(&mut out, (deps, inputs, outputs))?;
    }
    Ok(out)
}

/// The methods are to be called in this order.
pub enum NextTask {
    Built(BuiltTask),
    /// It is kept as JSON, and goes through the builder again.
    InJson,
}

impl<'a> SavedTasks<'a> {
    /// With the graph hash, if that was saved, and the names of all tasks.
    pub fn open(bytes: &'a [u8]) -> Option<(Self, Option<Digest>, Vec<&'a str>)> {
        let mut saved = Self { bytes, task_count: 0, paths: vec![PathId::ROOT] };
        let hash = saved.take()?;
        let names = saved.list(|saved| saved.take())?.into_vec();
        saved.task_count = names.len();
        Some((saved, hash, names))
    }

    /// `paths` has none yet.
    pub fn add_paths(&mut self, paths: &Paths) -> Option<()> {
        for _ in 0..self.take::<usize>()? {
            let (parent, bytes): (Option<usize>, &[u8]) = self.take()?;
            let parent =
                if let Some(number) = parent { Some(*self.paths.get(number)?) } else { None };
            self.paths.push(paths.add_new(bytes, parent));
        }
        Some(())
    }

    /// `None` if the bytes are malformed.
    pub fn next_task(&mut self) -> Option<NextTask> {
        let SavedTask::Plain { script, arguments, cacheable } = self.take()? else {
            return Some(NextTask::InJson);
        };
        let arguments = arguments.map(|arguments| Command::Args(arguments.into()));
        let dep =
            |saved: &mut Self| saved.take().filter(|&it| it < saved.task_count).map(TaskId::new);
        Some(NextTask::Built(BuiltTask {
            command: script.map(|script| Command::Shell(script.into())).or(arguments),
            deps: self.list(dep)?,
            inputs: self.list(|saved| saved.path().map(Input::Path))?,
            outputs: self.list(|saved| saved.path().map(Output::Path))?,
            cacheable,
        }))
    }

    fn path(&mut self) -> Option<PathId> {
        let number: usize = self.take()?;
        self.paths.get(number).copied()
    }

    fn list<T>(&mut self, element: impl Fn(&mut Self) -> Option<T>) -> Option<Box<[T]>> {
        let length = self.take().filter(|&length| length <= self.bytes.len())?;
        let mut list = Vec::with_capacity(length);
        for _ in 0..length {
            list.push(element(self)?);
        }
        Some(list.into())
    }

    fn take<T: Deserialize<'a>>(&mut self) -> Option<T> {
        let (value, rest) = postcard::take_from_bytes(self.bytes).ok()?;
        self.bytes = rest;
        Some(value)
    }
}
