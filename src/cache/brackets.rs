//! Outputs whose brackets are most likely part of a name, as in `dist/[id].js`. As a glob, that
//! also matches `dist/d.js`. Such an accidental match must not be taken for one of the task's
//! outputs.

use super::outputs;
use crate::fingerprint::{Inputs, Moment};
use crate::graph::{Glob, Output, PathId, Task};

pub struct BracketedOutputs<'t> {
    task: &'t Task,
    globs: Vec<BracketedGlob<'t>>,
}

struct BracketedGlob<'t> {
    declared: &'t Glob,
    /// With the brackets escaped.
    literal: Glob,
    /// A file has those very brackets in its name.
    exists: bool,
}

impl<'t> BracketedOutputs<'t> {
    /// Finds such outputs of a task, and warns of each for which a file with brackets exists.
    pub fn of(inputs: &Inputs, task: &'t Task) -> Self {
        let mut globs = Vec::new();
        for output in &task.outputs {
            let Output::Glob(declared) = output else { continue };
            let Some(literal) = declared.with_plain_brackets() else { continue };
            let exists = outputs::has_match(inputs, task, &literal, Moment::now()).unwrap_or(false);
            if exists {
                inputs.warn(format!(
                    "the output `{}` is a glob, but a file has those brackets in its name; for that name alone, write '{}'",
                    declared.text(),
                    literal.text()
                ));
            }
            if exists || declared.has_word_in_brackets() {
                globs.push(BracketedGlob { declared, literal, exists });
            }
        }
        Self { task, globs }
    }

    /// Whether the path is among the outputs only if brackets are read as wildcards.
    pub fn is_accidental_match(&self, inputs: &Inputs, path: PathId) -> bool {
        self.is_outside_outputs(inputs, path, self.globs.iter())
    }

    /// Whether it is an accidental match, and a file with the brackets in its name is there to
    /// prove it.
    pub fn is_proven_accidental_match(&self, inputs: &Inputs, path: PathId) -> bool {
        self.is_outside_outputs(inputs, path, self.globs.iter().filter(|glob| glob.exists))
    }

    /// Whether no output covers the path once the brackets of `globs` are read literally. False if
    /// `globs` is empty.
    fn is_outside_outputs<'g>(
        &'g self,
        inputs: &Inputs,
        path: PathId,
        globs: impl Iterator<Item = &'g BracketedGlob<'t>> + Clone,
    ) -> bool {
        let paths = &inputs.graph.paths;
        let path = paths.bytes(path);
        let covers = |output: &Output| {
            if let Output::Glob(glob) = output
                && let Some(bracketed) = globs.clone().find(|it| it.declared.text() == glob.text())
            {
                return bracketed.literal.covers(path);
            }
            output.covers(paths, path)
        };
        globs.clone().next().is_some() && !self.task.outputs.iter().any(covers)
    }
}
