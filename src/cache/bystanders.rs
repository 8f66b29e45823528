//! What may lie at a task's outputs without being part of its result, or a stray that spoils it:
//! Python's bytecode, and the neighbours of a file whose name reads as a glob.

use std::os::unix::ffi::OsStrExt;

use super::{Entry, InPlace, outputs};
use crate::digest::Digest;
use crate::fingerprint::{Found, Inputs, Moment};
use crate::graph::{Glob, Output, PathId, Task, is_in_bytecode_folder, names_bytecode};

/// Whoever imports from an output folder writes bytecode into it, and rewrites what is there.
pub fn is_bytecode(inputs: &Inputs, task: &Task, path: PathId) -> bool {
    let paths = &inputs.graph.paths;
    let names_it = |output: &Output| names_bytecode(&output.declaration(paths));
    is_in_bytecode_folder(paths.bytes(path)) && !task.outputs.iter().any(names_it)
}

/// The outputs whose brackets are most likely part of a name, as in `dist/[id].js`. As a glob, that
/// also matches its neighbour `dist/d.js`.
pub struct Bracketed<'t> {
    task: &'t Task,
    readings: Vec<Reading<'t>>,
}

struct Reading<'t> {
    glob: &'t Glob,
    /// With the brackets escaped.
    as_name: Glob,
    /// A file of that very name is there.
    exists: bool,
}

impl<'t> Bracketed<'t> {
    pub fn of(inputs: &Inputs, task: &'t Task) -> Self {
        let mut readings = Vec::new();
        for output in &task.outputs {
            let Output::Glob(glob) = output else { continue };
            let Some(as_name) = glob.with_plain_brackets() else { continue };
            let exists = outputs::has_match(inputs, task, &as_name, Moment::now()).unwrap_or(false);
            if exists {
                inputs.warn(format!(
                    "the output `{}` is a glob, but a file has those brackets in its name; for that name alone, write '{}'",
                    glob.text(),
                    as_name.text()
                ));
            }
            if exists || glob.has_word_in_brackets() {
                readings.push(Reading { glob, as_name, exists });
            }
        }
        Self { task, readings }
    }

    /// Whether the path is at the outputs only if brackets are read as wildcards.
    pub fn is_neighbour(&self, inputs: &Inputs, path: PathId) -> bool {
        self.is_neighbour_among(inputs, path, self.readings.iter())
    }

    /// The same, where the file of that very name is there to prove it.
    pub fn is_surely_neighbour(&self, inputs: &Inputs, path: PathId) -> bool {
        self.is_neighbour_among(inputs, path, self.readings.iter().filter(|it| it.exists))
    }

    fn is_neighbour_among<'r>(
        &'r self,
        inputs: &Inputs,
        path: PathId,
        readings: impl Iterator<Item = &'r Reading<'t>> + Clone,
    ) -> bool {
        let (paths, path) = (&inputs.graph.paths, inputs.graph.paths.bytes(path));
        let is_meant = |output: &Output| {
            let is_this = |it: &&Reading| matches!(output, Output::Glob(glob) if glob.text() == it.glob.text());
            match readings.clone().find(is_this) {
                Some(reading) => reading.as_name.covers(path),
                None => output.covers(paths, path),
            }
        };
        readings.clone().next().is_some() && !self.task.outputs.iter().any(is_meant)
    }
}

impl InPlace {
    /// Whether these are the result's outputs, bystanders apart. `collected` is the digest of the
    /// item's line in its collect file.
    pub fn matches(
        &self,
        inputs: &Inputs,
        task: &Task,
        entry: &Entry,
        collected: Option<Digest>,
    ) -> bool {
        let (paths, bracketed) = (&inputs.graph.paths, Bracketed::of(inputs, task));
        let mut recorded = 0;
        for &(path, found) in &self.files {
            let wanted = entry.output(paths.bytes(path));
            recorded += usize::from(wanted.is_some());
            let is_right = match wanted {
                Some(wanted) if wanted.identity() == found.identity() => true,
                _ if is_bytecode(inputs, task, path) => true,
                Some(_) => false,
                // What it holds is judged by itself, unless it is excluded.
                None if found == Found::Folder && has_entries(paths.bytes(path)) => true,
                None => bracketed.is_neighbour(inputs, path),
            };
            if !is_right {
                return false;
            }
        }
        recorded == entry.outputs.len() && collected == entry.collected.map(|line| line.digest)
    }
}

fn has_entries(folder: &[u8]) -> bool {
    let entries = std::fs::read_dir(std::ffi::OsStr::from_bytes(folder));
    entries.is_ok_and(|mut entries| entries.next().is_some())
}
