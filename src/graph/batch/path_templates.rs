//! A batch's inputs and outputs that have placeholders. Each has a stand-in: a glob for all that it
//! may be in any item, which is how the rest of the graph sees it.

use std::sync::Arc;

use super::template::{Piece, Placeholder, Template};
use super::{AxisSchema, Batch};
use crate::graph::contradictions::USE_MODIFIES;
use crate::graph::file::schema::Declared;
use crate::graph::problem::Problem;
use crate::graph::resolver::{BadPath, Resolver};
use crate::graph::{Glob, Input, Task, Tree, TreeKind, glob};

/// The lists of paths that a task declares.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    Inputs,
    /// The `{ git }` entries of `inputs`.
    GitInputs,
    Modifies,
    Outputs,
    OptionalOutputs,
}

impl Field {
    pub fn name(self) -> &'static str {
        match self {
            Self::Inputs | Self::GitInputs => "inputs",
            Self::Modifies => "modifies",
            Self::Outputs => "outputs",
            Self::OptionalOutputs => "optional_outputs",
        }
    }
}

pub(super) fn entries<'d>(given: &'d Declared) -> impl Iterator<Item = (Field, &'d str)> {
    let inputs = given.inputs.iter().map(|text| (Field::Inputs, text));
    let outputs = given.outputs.iter().map(|text| (Field::Outputs, text));
    let optional = given.optional_outputs().map(|text| (Field::OptionalOutputs, text));
    let git = given.git_inputs().iter().map(|text| (Field::GitInputs, text.as_str()));
    let modifies = given.modifies().map(|text| (Field::Modifies, text));
    inputs.chain(git).chain(modifies).chain(outputs).chain(optional)
}

pub(super) struct PathTemplate {
    pub field: Field,
    /// As written, with the `!` of an exclusion.
    pub text: String,
    pub template: Template,
}

pub(super) struct InputTemplate {
    pub path: PathTemplate,
    /// `None` for an exclusion.
    pub stand_in: Option<Input>,
}

pub(super) struct OutputTemplate {
    pub path: PathTemplate,
    pub stand_in: Arc<Glob>,
}

impl PathTemplate {
    /// A value is never a glob.
    pub fn fill<'v>(&self, value: impl Fn(usize) -> &'v str) -> String {
        self.template.fill(|index| glob::escape(value(index)))
    }
}

impl Batch {
    /// The entries of a field that have placeholders, as written.
    pub fn templates(&self, field: Field) -> Vec<&str> {
        let inputs = self.inputs.iter().map(|input| &input.path);
        let all = inputs.chain(self.outputs.iter().map(|it| &it.path)).chain(&self.output_excludes);
        all.filter(|path| path.field == field).map(|path| path.text.as_str()).collect()
    }

    pub(super) fn add_paths(
        &mut self,
        task: &Task,
        given: &Declared,
        resolver: &mut Resolver,
    ) -> Result<(), Problem> {
        let mut entries: Vec<(Field, &str)> = entries(given).collect();
        entries.sort();
        entries.dedup();
        for (field, written) in entries {
            let added = self.add_path(field, written, resolver);
            added.map_err(|bad| bad.at(task.id, field.name(), written))?;
        }
        Ok(())
    }

    fn add_path(
        &mut self,
        field: Field,
        written: &str,
        resolver: &mut Resolver,
    ) -> Result<(), BadPath> {
        let text = resolver.spelling(written)?.into_owned();
        let is_exclusion = written.starts_with('!');
        // The fixed exclusions of `modifies` belong to entries that all have placeholders.
        let is_items =
            |it: &Template| it.fixed().is_none() || (field == Field::Modifies && is_exclusion);
        let Some(template) = self.template(&text).filter(is_items) else {
            return match field {
                Field::Modifies => Err(BadPath(
                    format!("every item would edit `{written}`"),
                    "put a placeholder in it, so that each item has files of its own",
                )),
                Field::Outputs | Field::OptionalOutputs if !is_exclusion => Err(BadPath(
                    format!("every item would write the output `{written}`"),
                    "put a placeholder in it, or gather the items' results with `collect`",
                )),
                _ => Ok(()),
            };
        };
        let pattern = template.fill(|index| {
            let Placeholder { axis, fields } = &self.placeholders[index];
            self.axes[*axis].source.stand_in(fields)
        });
        // Too many alternatives, or a `..` after one: fall back on all below the fixed part.
        let everything = || format!("{}/**", fixed_folder(&template));
        let stand_in = Arc::new(resolver.glob(&pattern).or_else(|_| resolver.glob(&everything()))?);
        let path = PathTemplate { field, text, template };
        match field {
            Field::Inputs | Field::GitInputs | Field::Modifies => {
                let kind = match field {
                    Field::GitInputs => {
                        resolver.git_folder(&path.fill(|_| "…"))?;
                        TreeKind::Git
                    }
                    Field::Modifies => TreeKind::Modified,
                    _ => TreeKind::Plain,
                };
                let tree = Input::Tree(Arc::new(Tree::new(kind, stand_in, None)));
                let stand_in = (!path.text.starts_with('!')).then_some(tree);
                self.inputs.push(InputTemplate { path, stand_in });
            }
            Field::Outputs | Field::OptionalOutputs if is_exclusion => {
                self.output_excludes.push(path)
            }
            Field::Outputs | Field::OptionalOutputs => {
                self.check_output(&path, resolver)?;
                self.outputs.push(OutputTemplate { path, stand_in });
            }
        }
        Ok(())
    }

    fn check_output(&self, path: &PathTemplate, resolver: &mut Resolver) -> Result<(), BadPath> {
        if let Err(BadPath(message, hint)) = resolver.output(&path.template.fill(|_| "\u{1}")) {
            return Err(BadPath(message.replace('\u{1}', "…"), hint));
        }
        let is_matched_file = match &path.template.0[..] {
            [Piece::Text(before), Piece::Value(index), Piece::Text(after)] => {
                let Placeholder { axis, fields } = &self.placeholders[*index];
                let is_glob = matches!(self.axes[*axis].source, AxisSchema::Glob(_));
                is_glob && fields.is_empty() && before.is_empty() && after.is_empty()
            }
            _ => false,
        };
        let is_read = self.inputs.iter().any(|input| input.path.text == path.text);
        if is_matched_file || is_read {
            let message = format!("`{}` is both an input and an output of each item", path.text);
            return Err(BadPath(message, USE_MODIFIES));
        }
        Ok(())
    }
}

fn fixed_folder(template: &Template) -> String {
    let text = template.fill(|_| "\0");
    let fixed = text.split('\0').next().unwrap_or_default();
    fixed.rsplit_once('/').map_or(".", |(folder, _)| folder).to_owned()
}
