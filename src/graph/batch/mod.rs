//! Batches: a task with `foreach` stands for one item for each combination of its axes' values.
//! Until it is expanded, the rest of the graph sees its inputs and outputs as the globs that
//! their placeholders may match.

mod axis;
mod expand;
mod path_templates;
mod preamble;
mod prepared;
mod rows;
mod shell;
mod table;
mod template;
mod value;

use std::borrow::Cow;
use std::sync::Arc;

pub use axis::{Axis, AxisSchema};
pub use expand::{Expansion, Item};
pub use path_templates::Field;
pub use value::{Members, Value};

use self::path_templates::{InputTemplate, OutputTemplate, PathTemplate};
use self::template::{Placeholder, Refusal, Template};
use super::file::schema::Declared;
use super::owners::Owners;
use super::problem::{Problem, Site};
use super::resolver::Resolver;
use super::{Command, Glob, Input, Output, PathId, Paths, Task, Tree, TreeKind, glob};
use crate::digest::Hasher;

pub const MAX_ITEMS: u64 = 2_000_000;

pub struct Batch {
    pub axes: Vec<Axis>,
    pub collect: Option<Collect>,
    placeholders: Vec<Placeholder>,
    command: CommandTemplate,
    env: Vec<(String, Template)>,
    dir: Option<Template>,
    inputs: Vec<InputTemplate>,
    outputs: Vec<OutputTemplate>,
    /// The `!` entries among the outputs that have placeholders.
    output_excludes: Vec<PathTemplate>,
}

pub struct Collect {
    pub file: PathId,
    pub manifest: PathId,
}

enum CommandTemplate {
    /// The same for every item: the values are in variables.
    Script {
        text: Arc<str>,
        variables: Vec<usize>,
        arithmetic: Vec<usize>,
    },
    Args(Vec<Template>),
}

impl Batch {
    /// Checks the batch fields of a task. `None` if it has no `foreach`.
    pub(super) fn declared(
        task: &Task,
        given: &Declared,
        resolver: &mut Resolver,
    ) -> Result<Option<Self>, Problem> {
        let Some(rest) = &given.rest else { return Ok(None) };
        let site = Site::task(task.id);
        let Some(foreach) = &rest.foreach else {
            let set = [
                rest.collect.is_some(),
                rest.persistent == Some(true),
                rest.max_failures.is_some(),
            ];
            return match ["collect", "persistent", "max_failures"]
                .iter()
                .zip(set)
                .find(|(_, set)| *set)
            {
                None => Ok(None),
                Some((field, _)) => Err(site.field(field).problem(
                    format!("`{field}` is only for a batch"),
                    "add `foreach`, or remove it",
                )),
            };
        };
        let axes = axes(task, &foreach.0, resolver)?;
        let mut placeholders = Vec::new();
        let refused = |site: Site| move |(message, hint): Refusal| site.problem(message, hint);
        let mut parse = |text: &str, site: Site| {
            Template::parse(text, &axes, &mut placeholders).map_err(refused(site.element(text)))
        };
        let command = match &task.command {
            None => {
                return Err(site
                    .field("foreach")
                    .problem("a batch needs `run`", "add the command for one item"));
            }
            Some(Command::Shell(script)) => {
                let template = parse(script, site.field("run"))?;
                script_template(task, &template).map_err(refused(site.field("run")))?
            }
            Some(Command::Args(args)) => {
                let args = args
                    .iter()
                    .map(|arg| parse(arg, site.field("run")))
                    .collect::<Result<_, _>>()?;
                args_template(args).map_err(refused(site.field("run")))?
            }
        };
        let variable = |(name, value): (&String, &String)| {
            Ok((name.clone(), parse(value, site.field("env").field(name))?))
        };
        let env = task.options.env.iter().map(variable).collect::<Result<_, _>>()?;
        let dir = task.options.dir.as_ref().map(|dir| parse(dir, site.field("dir"))).transpose()?;
        for (field, text) in path_templates::entries(given) {
            parse(text, site.field(field.name()))?;
        }
        let collect =
            rest.collect.as_ref().map(|file| collect(task, &file.0, resolver)).transpose()?;
        let mut batch = Self {
            axes,
            collect,
            placeholders,
            command,
            env,
            dir,
            inputs: vec![],
            outputs: vec![],
            output_excludes: vec![],
        };
        if task.options.persistent && batch.process_varies() {
            return Err(site.field("persistent").problem(
                "a persistent worker serves many items, so `run`, `env` and `dir` cannot have placeholders",
                "read each item's values from its line on standard input",
            ));
        }
        batch.add_paths(task, given, resolver)?;
        Ok(Some(batch))
    }

    fn process_varies(&self) -> bool {
        let varies = |template: &Template| template.fixed().is_none();
        let command = match &self.command {
            CommandTemplate::Script { variables, .. } => !variables.is_empty(),
            CommandTemplate::Args(args) => args.iter().any(varies),
        };
        command || self.env.iter().map(|(_, value)| value).chain(&self.dir).any(varies)
    }

    /// The fields of an axis's values that placeholders name.
    fn fields_of(&self, axis: usize) -> Vec<String> {
        let own = self.placeholders.iter().filter(|it| it.axis == axis && !it.fields.is_empty());
        own.map(|placeholder| placeholder.fields.join(".")).collect()
    }

    fn template(&self, text: &str) -> Option<Template> {
        Template::parse(text, &self.axes, &mut self.placeholders.clone()).ok()
    }

    /// An input or an output as it is for every item; `None` if it has a placeholder.
    pub(super) fn fixed_text(&self, text: &str) -> Option<Cow<'static, str>> {
        self.template(text)?.fixed().map(|text| text.to_owned().into())
    }

    pub(super) fn claim(&self, task: &Task, paths: &Paths, owners: &mut Owners) {
        for output in &self.outputs {
            owners.add_template(paths, task.id, output.stand_in.clone());
        }
    }

    /// What the axes read, and the stand-ins for what the items read.
    pub(super) fn reads_mut(&mut self) -> impl Iterator<Item = &mut Input> {
        let axes = self.axes.iter_mut().filter_map(|axis| axis.input.as_mut());
        axes.chain(self.inputs.iter_mut().filter_map(|input| input.stand_in.as_mut()))
    }

    pub(super) fn reads(&self) -> impl Iterator<Item = &Input> {
        let axes = self.axes.iter().filter_map(|axis| axis.input.as_ref());
        axes.chain(self.inputs.iter().filter_map(|input| input.stand_in.as_ref()))
    }

    /// The stand-ins for its items' outputs, and its collect file.
    pub(super) fn outputs_as_globs(&self, paths: &Paths) -> impl Iterator<Item = Arc<Glob>> {
        let collected = self.collect.iter().flat_map(|collect| [collect.file, collect.manifest]);
        let collected = collected.map(|file| Output::Path(file).as_glob(paths));
        self.outputs.iter().map(|output| output.stand_in.clone()).chain(collected)
    }

    pub fn has_outputs(&self) -> bool {
        !self.outputs.is_empty()
    }

    /// For each output, a glob that covers it whatever an item's values are.
    pub fn output_globs(&self) -> impl Iterator<Item = &Glob> {
        self.outputs.iter().map(|output| &*output.stand_in)
    }

    pub(super) fn is_optional_output(&self, path: &[u8]) -> bool {
        self.outputs.iter().any(|output| {
            output.path.field == Field::OptionalOutputs && output.stand_in.covers(path)
        })
    }

    /// Adds what the batch declares to the graph hash. The order of the axes is part of it,
    /// because it is the order of the collect file.
    pub(super) fn declare(&self, paths: &Paths, hasher: &mut Hasher) {
        for axis in &self.axes {
            let input =
                axis.input.as_ref().map(|input| input.declaration(paths)).unwrap_or_default();
            hasher.field(&axis.name).field(input).field(match &axis.source {
                AxisSchema::List(values) => Value::List(values.clone()).to_string(),
                AxisSchema::Range(from, to) => format!("{from}..{to}"),
                AxisSchema::Glob(_) => "glob".into(),
                AxisSchema::File(_, None) => "file".into(),
                AxisSchema::File(_, Some(encoding)) => format!("file in {}", encoding.name()),
            });
        }
        hasher
            .list(self.templates(Field::Inputs).iter())
            .list(self.templates(Field::Outputs).iter());
        hasher.list(self.collect.iter().map(|collect| paths.bytes(collect.file)));
        for field in [Field::GitInputs, Field::Modifies, Field::OptionalOutputs] {
            let templates = self.templates(field);
            if !templates.is_empty() {
                hasher.field(field.name()).list(templates.iter());
            }
        }
    }
}

fn axes(
    task: &Task,
    given: &[(String, AxisSchema)],
    resolver: &mut Resolver,
) -> Result<Vec<Axis>, Problem> {
    let site = Site::task(task.id).field("foreach");
    if given.is_empty() {
        return Err(site.problem("`foreach` has no axis", "write it like { n = [1, 2, 3] }"));
    }
    let lengths = given.iter().filter_map(|(_, source)| source.known_length());
    check_count(lengths)
        .map_err(|message| site.problem(message, "split the batch into several"))?;
    let axis = |(name, source): &(String, AxisSchema)| {
        let site = site.field(name);
        if name.is_empty() || name.trim() != name || name.contains(['.', '{', '}']) {
            let hint = "a placeholder could not name it; use no `.`, `{`, `}` or outer space";
            return Err(site.problem(format!("`{name}` cannot be the name of an axis"), hint));
        }
        let input = match source {
            AxisSchema::List(_) | AxisSchema::Range(..) => Ok(None),
            AxisSchema::File(path, _) => resolver.input(&glob::escape(path), &None),
            AxisSchema::Glob(pattern) => resolver.glob(pattern).map(|glob| {
                Some(Input::Tree(Arc::new(Tree::new(TreeKind::Plain, Arc::new(glob), None))))
            }),
        };
        let input = input.map_err(|bad| site.problem(bad.0, bad.1))?;
        Ok(Axis { name: name.clone(), source: source.clone(), input })
    };
    given.iter().map(axis).collect()
}

fn check_count(lengths: impl Iterator<Item = u64>) -> Result<usize, String> {
    match lengths.fold(1, u64::saturating_mul) {
        count @ ..=MAX_ITEMS => Ok(count as usize),
        _ => Err(format!("the axes make more than the limit of {MAX_ITEMS} items")),
    }
}

fn collect(task: &Task, text: &str, resolver: &mut Resolver) -> Result<Collect, Problem> {
    let site = Site::task(task.id).field("collect");
    if text.contains("{{") {
        return Err(
            site.problem("`collect` cannot have a placeholder", "it is one file for all items")
        );
    }
    match resolver.output(&glob::escape(text)).map_err(|bad| site.problem(bad.0, bad.1))? {
        Output::Glob(_) => Err(site.problem("`collect` is not one file", "give it a plain path")),
        Output::Path(file) => {
            let manifest = [resolver.paths.bytes(file), b".manifest.json"].concat();
            Ok(Collect { file, manifest: resolver.paths.intern(manifest) })
        }
    }
}

pub fn is_posix_shell(program: &str) -> bool {
    shell::POSIX_SHELLS.contains(&program.rsplit('/').next().unwrap_or(program))
}

fn script_template(task: &Task, template: &Template) -> Result<CommandTemplate, Refusal> {
    let mut variables: Vec<usize> = template.placeholders().collect();
    variables.sort_unstable();
    variables.dedup();
    let foreign = |shell: &Vec<String>| !shell.iter().any(|word| is_posix_shell(word));
    if !variables.is_empty() && task.options.shell.as_ref().is_some_and(foreign) {
        return Err((
            "placeholders in a `run` string need a POSIX shell".into(),
            "pass the value in `env`, or read the item from standard input".into(),
        ));
    }
    let script = shell::reference_variables(template)?;
    Ok(CommandTemplate::Script {
        text: script.text.into(),
        variables,
        arithmetic: script.arithmetic,
    })
}

/// The script among a shell's arguments, if it is given one with `-c`.
fn script_among(args: &[Template]) -> Option<&Template> {
    let (mut args, mut has_script) = (args.iter(), false);
    loop {
        let arg = args.next()?;
        let Some(option) = arg.fixed().filter(|text| text.starts_with(['-', '+'])) else {
            return has_script.then_some(arg);
        };
        let letters = if option.starts_with("--") { "" } else { option };
        has_script |= letters.contains('c');
        if letters.contains(['o', 'O']) || matches!(option, "--rcfile" | "--init-file") {
            args.next();
        }
    }
}

fn args_template(args: Vec<Template>) -> Result<CommandTemplate, Refusal> {
    // The shell may stand behind another program, such as `env` or `timeout`.
    let shells = (0..args.len()).filter(|&at| args[at].fixed().is_some_and(is_posix_shell));
    if shells.filter_map(|at| script_among(&args[at + 1..])).any(|it| it.fixed().is_none()) {
        return Err((
            "this placeholder would make a value part of a shell script".into(),
            "write `run` as a string, or pass the value as a further argument and use `\"$1\"`"
                .into(),
        ));
    }
    Ok(CommandTemplate::Args(args))
}
