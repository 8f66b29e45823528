//! One task of a graph file, as it is written: its options are laid over the defaults, but its text
//! still has parameters in it, and its paths start from its own file. Paths are moved, not copied.

use std::borrow::Cow;
use std::sync::Arc;

use super::conflicts::{CommonFields, check_fields};
use super::options::{OptionsReader, read_file_path};
use super::schema::{AxisSchema, InputTable, ReadySchema, Run, TaskEntry, TaskSchema};
use super::site::{Site, SiteError};
use crate::digest::{Digest, Hasher};
use crate::graph::{Command, KeyedInput, Options, TaskId, add_command, normalize};
use crate::load::builder::{ItemDepDeclaration, PathLists};

pub struct WrittenTask<'a> {
    pub command: Option<Command>,
    pub deps: Vec<TaskId>,
    pub item_deps: Vec<ItemDepDeclaration>,
    /// With the keyed inputs and the depfile.
    pub paths: PathLists<'a>,
    pub options: Arc<Options>,
    pub batch: Option<WrittenBatch<'a>>,
    pub ready: Option<Box<ReadySchema<'a>>>,
}

pub struct WrittenBatch<'a> {
    pub axes: Vec<(String, AxisSchema)>,
    pub collect: Option<Cow<'a, str>>,
}

impl<'a> WrittenTask<'a> {
    /// `index` is its place in its file. It has no dependencies yet.
    pub fn new(
        index: usize,
        entry: TaskEntry<'a>,
        reader: &mut OptionsReader,
    ) -> Result<Self, SiteError> {
        let TaskEntry { run, inputs, outputs, mut rest, .. } = entry;
        if let Some(rest) = &rest {
            let common =
                CommonFields { has_run: run.is_some(), has_outputs: !outputs.0.is_empty() };
            check_fields(rest, common, &Site::task(index))?;
        }
        let mut options = reader.for_task(index, rest.as_deref())?;
        let mut paths = PathLists {
            inputs: inputs.into_texts(),
            outputs: outputs.into_texts(),
            ..PathLists::default()
        };
        if let Some(rest) = &mut rest {
            if let Some(inputs) = rest.inputs.take() {
                add_input_tables(index, inputs.tables, &mut paths, Arc::make_mut(&mut options))?;
            }
            paths.modifies = rest.modifies.take().unwrap_or_default().into_texts();
            paths.optional_outputs = rest.optional_outputs.take().unwrap_or_default().into_texts();
        }
        // As an output it is cleared before the command, has its folder made, and comes back from a worker.
        if let Some(depfile) = &options.depfile
            && !paths.output_entries().any(|(_, text)| normalize(text) == *depfile)
        {
            paths.outputs.push(depfile.clone().into());
        }
        let command = command(index, run, &paths)?;
        let batch = match &mut rest {
            Some(rest) => take_batch(index, rest)?,
            None => None,
        };
        let ready = rest.and_then(|rest| rest.ready).map(Box::new);
        Ok(Self { command, deps: Vec::new(), item_deps: Vec::new(), paths, options, batch, ready })
    }

    /// Of every field that may have a parameter in it. The order of a list's entries is not in it.
    pub fn digest(&self) -> Digest {
        let options = &self.options;
        let mut hasher = Hasher::of("written task");
        add_command(self.command.as_ref(), &mut hasher);
        let paths =
            self.paths.entries().map(|(field, text)| format!("{}{}", field as u8, normalize(text)));
        let keys =
            options.keyed_inputs.iter().map(|it| format!("{}\0{}", it.file, it.keys.join("\0")));
        let item_deps = self.item_deps.iter().map(|dep| dep.text.clone());
        for mut list in [Vec::from_iter(paths), keys.collect(), item_deps.collect()] {
            list.sort_unstable();
            list.dedup();
            hasher.list(list.iter());
        }
        hasher.list(options.dir.iter()).list(options.depfile.iter());
        hasher.list(options.env.keys()).list(options.env.values());
        hasher.field([u8::from(options.args.is_some())]).list(options.argument_words().iter());
        if let Some(WrittenBatch { axes, collect }) = &self.batch {
            hasher.list(collect.iter().map(|file| &**file));
            for (name, axis) in axes {
                hasher.field(name).field(&axis.text);
            }
        }
        hasher.finish()
    }
}

fn add_input_tables(
    index: usize,
    tables: Vec<InputTable>,
    paths: &mut PathLists,
    options: &mut Options,
) -> Result<(), SiteError> {
    for table in tables {
        match table {
            InputTable::Git(folder) => paths.git_inputs.push(folder.into()),
            InputTable::Keyed { file, mut keys } => {
                let file =
                    read_file_path(&file, &Site::task(index).field("inputs").element(&file))?;
                keys.sort_unstable();
                keys.dedup();
                options.keyed_inputs.push(KeyedInput { file, keys });
            }
        }
    }
    // A file that is a plain input as well counts whole.
    options.keyed_inputs.retain(|it| !paths.inputs.iter().any(|text| normalize(text) == it.file));
    options.keyed_inputs.sort_by(|a, b| (&a.file, &a.keys).cmp(&(&b.file, &b.keys)));
    paths.inputs.extend(options.keyed_inputs.iter().map(|input| input.file.clone().into()));
    Ok(())
}

fn command(
    index: usize,
    run: Option<Run>,
    paths: &PathLists,
) -> Result<Option<Command>, SiteError> {
    match run {
        Some(Run::Script(script)) => Ok(Some(Command::Shell(script.as_ref().into()))),
        Some(Run::Args(args)) if args.iter().next().is_none_or(str::is_empty) => {
            let hint = "leave `run` out if the task only groups its `deps`";
            Err(Site::task(index).field("run").error("`run` names no program", hint))
        }
        Some(Run::Args(args)) => Ok(Some(Command::Args(args.strings().into()))),
        None => {
            let Some((field, _)) = paths.output_entries().next() else { return Ok(None) };
            let message = "the task has outputs, but no `run` to produce them";
            Err(Site::task(index).field(field.name()).error(message, "add a `run` command"))
        }
    }
}

/// `None` if the task has no `foreach`. Then it may have no other field of a batch either.
fn take_batch<'a>(
    index: usize,
    task: &mut TaskSchema<'a>,
) -> Result<Option<WrittenBatch<'a>>, SiteError> {
    if let Some(foreach) = task.foreach.take() {
        let collect = task.collect.take().map(|file| file.0);
        return Ok(Some(WrittenBatch { axes: foreach.0, collect }));
    }
    let Some(field) = task.batch_only_field() else { return Ok(None) };
    let message = format!("`{field}` is only for a batch");
    Err(Site::task(index).field(field).error(message, "add `foreach`, or remove it"))
}
