//! Makes the items of a batch, each a `Task` of its own. Everything that can be wrong with a value
//! is found here, before any item starts.

use std::path::Path;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::prepared::Prepared;
use super::rows::{self, Row};
use super::template::Template;
use super::{AxisSchema, Batch, CommandTemplate, Field, Value, check_count, shell};
use crate::digest::{Digest, Hasher};
use crate::graph::contradictions::{USE_MODIFIES, input_within_outputs};
use crate::graph::resolver::{Resolver, sort_inputs, sort_outputs};
use crate::graph::task::{Excludes, is_excluded};
use crate::graph::*;

pub struct Item {
    /// The values as one JSON object, in a single spelling.
    pub line: Box<str>,
    /// How many equal items come before it.
    pub ordinal: u32,
    /// The variables that a script's placeholders refer to.
    pub variables: Box<[(Arc<str>, Box<str>)]>,
}

impl Item {
    /// Depends on the values alone, never on the item's position or on what it reads.
    pub fn identity(&self) -> Digest {
        Hasher::of("item").field(&*self.line).field(self.ordinal.to_le_bytes()).finish()
    }
}

#[derive(Default)]
pub struct Expansion {
    /// The first axis varies slowest.
    pub items: Vec<Task>,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

struct Expander<'a> {
    graph: &'a Graph,
    task: &'a Task,
    batch: &'a Batch,
    resolver: Resolver<'a>,
    variable_names: Vec<Arc<str>>,
    /// The batch's inputs without placeholders, as its items see them.
    shared_inputs: Vec<Input>,
    /// The options, if no placeholder is in them.
    shared_options: Option<Arc<Options>>,
}

impl Graph {
    /// `matches` lists the paths that a glob axis matches, and `is_leftover` knows those that items
    /// of an earlier list wrote.
    pub fn expand(
        &self,
        task: &Task,
        batch: &Batch,
        mut matches: impl FnMut(&Tree) -> Result<Vec<PathId>, String>,
        is_leftover: impl Fn(PathId) -> bool,
    ) -> Result<Expansion, String> {
        self.release_items(task.id);
        let (mut warnings, mut notes, mut axes) = (Vec::new(), Vec::new(), Vec::new());
        for (number, axis) in batch.axes.iter().enumerate() {
            let plain = |value| Row { line: 0, value };
            axes.push(match (&axis.source, &axis.input) {
                (AxisSchema::List(values), _) => values.iter().cloned().map(plain).collect(),
                (AxisSchema::Range(from, to), _) => {
                    (*from..*to).map(|n| plain(Value::Literal(n.to_string()))).collect()
                }
                (AxisSchema::Glob(pattern), Some(Input::Tree(tree))) => {
                    let paths = matches(&tree.for_item_of(task.id))?;
                    if paths.is_empty() {
                        warnings.push(format!("the glob `{pattern}` matches nothing"));
                    }
                    let text = |&path| match self.paths.path(path).to_str() {
                        Some(text) => Ok(plain(Value::Text(text.into()))),
                        None => Err(format!("the name `{}` is not UTF-8", self.paths.text(path))),
                    };
                    paths.iter().map(text).collect::<Result<Vec<_>, _>>()?
                }
                (AxisSchema::Glob(_), _) => Vec::new(),
                (AxisSchema::File(path, encoding), _) => {
                    let read = rows::read(Path::new(path), *encoding, &batch.fields_of(number))?;
                    notes.extend(read.notes);
                    warnings.extend(read.warnings);
                    read.rows
                }
            });
        }
        let mut expander = Expander::new(self, task, batch);
        let mut items = expander.items(&axes)?;
        if expander.drop_own_outputs(&mut axes, &items, is_leftover) {
            items = expander.items(&axes)?;
        }
        self.claim_items(&items)?;
        Ok(Expansion { items, warnings, notes })
    }

    /// An item of an earlier list, of which only the name and the outputs are known.
    pub fn former_item(&self, batch: &Task, name: &str, outputs: &[String]) -> Task {
        let mut resolver = Resolver::new(&self.paths, &self.root, &self.file);
        let own_excludes = outputs.iter().filter_map(|text| text.strip_prefix('!'));
        let excludes = own_excludes.chain(batch.output_excludes().iter().map(Glob::text));
        let excludes = excludes.filter_map(|text| resolver.glob(text).ok()).collect();
        let outputs = outputs.iter().filter(|text| !text.starts_with('!'));
        Task {
            id: batch.id,
            name: name.into(),
            command: None,
            deps: Box::default(),
            inputs: Box::default(),
            excludes: None,
            outputs: outputs.filter_map(|text| resolver.output(text).ok()).collect(),
            output_rules: OutputRules::new(Vec::new(), excludes),
            options: batch.options.clone(),
            cacheable: batch.cacheable,
            batch: None,
            item: None,
        }
    }
}

impl<'a> Expander<'a> {
    fn new(graph: &'a Graph, task: &'a Task, batch: &'a Batch) -> Self {
        let for_items = |input: &Input| match input {
            Input::Tree(tree) => Input::Tree(Arc::new(tree.for_item_of(task.id))),
            path => path.clone(),
        };
        let mut expander = Self {
            graph,
            task,
            batch,
            resolver: Resolver::new(&graph.paths, &graph.root, &graph.file),
            variable_names: (0..batch.placeholders.len())
                .map(|n| shell::variable(n).into())
                .collect(),
            shared_inputs: task.inputs.iter().map(for_items).collect(),
            shared_options: None,
        };
        let mut templates = batch.env.iter().map(|(_, value)| value).chain(&batch.dir);
        if templates.all(|template| template.fixed().is_some()) {
            expander.shared_options = expander.options(|_| "").ok();
        }
        expander
    }

    /// A glob never matches its task's own outputs, and that holds for an axis too.
    fn drop_own_outputs(
        &self,
        axes: &mut [Vec<Row>],
        items: &[Task],
        is_leftover: impl Fn(PathId) -> bool,
    ) -> bool {
        let paths = &self.graph.paths;
        let outputs: HashSet<PathId> =
            items.iter().flat_map(|item| &item.outputs).filter_map(Output::path).collect();
        let mut dropped = false;
        for (axis, rows) in self.batch.axes.iter().zip(axes) {
            if matches!(axis.source, AxisSchema::Glob(_)) {
                let before = rows.len();
                let own = |row: &Row| {
                    let path = paths.intern(row.value.text().as_bytes());
                    paths.ancestors(path).any(|above| outputs.contains(&above)) || is_leftover(path)
                };
                rows.retain(|row| !own(row));
                dropped |= rows.len() < before;
            }
        }
        dropped
    }

    fn items(&mut self, axes: &[Vec<Row>]) -> Result<Vec<Task>, String> {
        let count = check_count(axes.iter().map(|rows| rows.len() as u64))?;
        let prepare = |(axis, rows): (usize, &Vec<Row>)| {
            rows.iter()
                .map(|row| Prepared::new(self.batch, &self.graph.paths, axis, row))
                .collect::<Result<Vec<_>, _>>()
        };
        let prepared = axes.iter().enumerate().map(prepare).collect::<Result<Vec<_>, _>>()?;
        let mut by_name: Vec<usize> = (0..axes.len()).collect();
        by_name.sort_by_key(|&axis| &self.batch.axes[axis].name);
        let mut items: Vec<Task> = Vec::with_capacity(count);
        let mut names: HashMap<Arc<str>, u32> = HashMap::with_capacity(count);
        let mut repeated: HashMap<Box<str>, u32> = HashMap::new();
        let mut uses: HashMap<Arc<str>, usize> = HashMap::new();
        let mut values: Vec<&Prepared> = Vec::with_capacity(axes.len());
        for number in 0..count {
            values.clear();
            prepared.iter().rev().fold(number, |rest, axis| {
                values.push(&axis[rest % axis.len()]);
                rest / axis.len()
            });
            values.reverse();
            let members: Vec<&str> =
                by_name.iter().map(|&axis| values[axis].member.as_str()).collect();
            let line: Box<str> = format!("{{{}}}", members.join(",")).into();
            // By the axes' names too, because a start record knows its item by name.
            let labels: Vec<&str> =
                by_name.iter().map(|&axis| values[axis].label.as_str()).collect();
            let mut name: Arc<str> = format!("{}[{}]", self.task.name, labels.join(",")).into();
            // Equal items have equal names, so only a repeated name can have an ordinal.
            let mut ordinal = 0;
            if let Some(&first) = names.get(&name) {
                let repeats = uses.entry(name.clone()).or_insert(1);
                *repeats += 1;
                let equals_first =
                    items[first as usize].item.as_ref().is_some_and(|i| i.line == line);
                let seen = repeated.entry(line.clone()).or_insert(u32::from(equals_first));
                (ordinal, *seen) = (*seen, *seen + 1);
                name = format!("{name}#{repeats}").into();
            } else {
                names.insert(name.clone(), number as u32);
            }
            // Records go by name, so an item gives way to a task that is named like it.
            while self.graph.lookup(&name).is_some() {
                name = format!("{name}#1").into();
            }
            let item = self.item(name.clone(), line, ordinal, &values);
            items.push(item.map_err(|cause| format!("item `{name}`: {cause}"))?);
        }
        Ok(items)
    }

    fn options<'v>(&self, text: impl Fn(usize) -> &'v str) -> Result<Arc<Options>, String> {
        if let Some(shared) = &self.shared_options {
            return Ok(shared.clone());
        }
        let variable = |(name, value): &(String, Template)| (name.clone(), value.fill(&text));
        let elsewhere = |dir| format!("its values lead its `dir` elsewhere, to `{dir}`");
        let dir = self.batch.dir.as_ref().map(|dir| dir.fill_folder(&text).map_err(elsewhere));
        Ok(Arc::new(Options {
            env: self.batch.env.iter().map(variable).collect(),
            dir: dir.transpose()?.filter(|dir| dir != "."),
            ..Options::clone(&self.task.options)
        }))
    }

    fn item(
        &mut self,
        name: Arc<str>,
        line: Box<str>,
        ordinal: u32,
        values: &[&Prepared],
    ) -> Result<Task, String> {
        let (task, batch) = (self.task, self.batch);
        let text = |index: usize| values[batch.placeholders[index].axis].texts[index].as_str();
        let (command, variables) = match &batch.command {
            CommandTemplate::Script { text: script, variables, .. } => {
                let variable =
                    |&index: &usize| (self.variable_names[index].clone(), text(index).into());
                (Command::Shell(script.clone()), variables.iter().map(variable).collect())
            }
            CommandTemplate::Args(args) => {
                (Command::Args(args.iter().map(|arg| arg.fill(text)).collect()), Box::default())
            }
        };
        let mut item = Task {
            id: task.id,
            name,
            command: Some(command),
            deps: task.deps.clone(),
            inputs: Box::default(),
            excludes: None,
            outputs: Box::default(),
            output_rules: None,
            options: self.options(text)?,
            cacheable: task.cacheable,
            batch: None,
            item: Some(Box::new(Item { line, ordinal, variables })),
        };
        self.add_outputs(&mut item, &text)?;
        self.add_inputs(&mut item, &text, values)?;
        Ok(item)
    }

    /// `text` gives a placeholder's value.
    fn add_outputs<'v>(
        &mut self,
        item: &mut Task,
        text: &impl Fn(usize) -> &'v str,
    ) -> Result<(), String> {
        let (batch, paths) = (self.batch, &self.graph.paths);
        let (mut outputs, mut optional) = (Vec::with_capacity(batch.outputs.len()), Vec::new());
        for declared in &batch.outputs {
            let filled = declared.path.fill(text);
            let output = self.resolver.output(&filled).map_err(|bad| bad.0)?;
            let mut values = declared.path.template.placeholders().map(text);
            let climbs = values.any(|value| value.split('/').any(|name| name == ".."));
            let strays = output.path().is_some_and(|it| !declared.stand_in.covers(paths.bytes(it)));
            if climbs || strays {
                let written = &declared.path.text;
                return Err(format!(
                    "its values lead the output `{written}` elsewhere, to `{filled}`"
                ));
            }
            if declared.path.field == Field::OptionalOutputs {
                optional.push(output.clone());
            }
            outputs.push(output);
        }
        let mut excludes = Vec::new();
        let shared = self.task.output_excludes().iter().map(|glob| glob.text().to_owned());
        for pattern in
            shared.chain(batch.output_excludes.iter().map(|it| it.fill(text)[1..].to_owned()))
        {
            excludes.push(self.resolver.glob(&pattern).map_err(|bad| bad.0)?);
        }
        item.outputs = sort_outputs(outputs, paths);
        item.output_rules = OutputRules::new(optional, excludes);
        Ok(())
    }

    fn add_inputs<'v>(
        &mut self,
        item: &mut Task,
        text: &impl Fn(usize) -> &'v str,
        values: &[&Prepared],
    ) -> Result<(), String> {
        let (batch, paths) = (self.batch, &self.graph.paths);
        // The graph does not know an item's own globs, so its inputs have to leave them out.
        let own_globs = batch.outputs.iter().map(|it| it.path.fill(text));
        let mut excludes = Vec::new();
        for filled in own_globs.filter(|_| item.outputs.iter().any(|it| it.path().is_none())) {
            if let Ok(Output::Glob(glob)) = self.resolver.output(&filled) {
                excludes.push(glob.text().to_owned());
            }
        }
        let mut unmodified = excludes.clone();
        for exclusion in batch.inputs.iter().filter(|input| input.stand_in.is_none()) {
            let list = if exclusion.path.field == Field::Modifies {
                &mut unmodified
            } else {
                &mut excludes
            };
            list.push(exclusion.path.fill(text)[1..].to_owned());
        }
        let unmodified = self.resolver.excludes(unmodified.iter().map(String::as_str));
        let unmodified = unmodified.map_err(|(_, bad)| bad.0)?;
        let (excludes, mut inputs) = self.narrowed_inputs(excludes)?;
        for file in values.iter().filter_map(|value| value.file) {
            if !is_excluded(&excludes, paths.bytes(file)) && !item.writes(paths, paths.bytes(file))
            {
                inputs.push(Input::Path(file));
            }
        }
        for declared in &batch.inputs {
            let Some(Input::Tree(stand_in)) = &declared.stand_in else { continue };
            let excludes =
                if stand_in.kind == TreeKind::Modified { &unmodified } else { &excludes };
            let view =
                |glob| Input::Tree(Arc::new(stand_in.narrowed(glob, excludes.clone(), item.id)));
            if stand_in.kind != TreeKind::Plain {
                let glob = self.resolver.as_glob(&declared.path.fill(text)).map_err(|bad| bad.0)?;
                if stand_in.kind == TreeKind::Modified {
                    self.check_modified(item, &glob)?;
                }
                inputs.push(view(glob));
                continue;
            }
            let input =
                self.resolver.input(&declared.path.fill(text), excludes).map_err(|bad| bad.0)?;
            inputs.extend(match input {
                Some(Input::Path(path)) if item.writes(paths, paths.bytes(path)) => {
                    let path = paths.text(path);
                    return Err(format!("`{path}` is both an input and an output; {USE_MODIFIES}"));
                }
                Some(Input::Path(path)) if self.graph.owners.may_touch(paths, path) => {
                    Some(view(Arc::new(Glob::literal(&paths.text(path)))))
                }
                Some(Input::Tree(tree)) => Some(view(tree.glob.clone())),
                other => other,
            });
        }
        (item.inputs, item.excludes) = (sort_inputs(inputs, paths), excludes);
        match input_within_outputs(item, paths) {
            Some(input) => {
                Err(format!("all that the input `{input}` matches is an output; {USE_MODIFIES}"))
            }
            None => Ok(()),
        }
    }

    fn check_modified(&self, item: &Task, glob: &Glob) -> Result<(), String> {
        let paths = &self.graph.paths;
        let other = self.graph.owner(paths.intern(glob.base()), Some(item.id));
        let own = item.writes_all_of(paths, glob).then_some(item.id);
        let Some(producer) = own.or(other) else { return Ok(()) };
        let (text, name) = (glob.text(), &self.graph.task(producer).name);
        Err(format!("it modifies `{text}`, an output of `{name}`, which would undo every edit"))
    }

    /// The batch's exclusions and shared inputs, with one item's further exclusions applied.
    fn narrowed_inputs(&self, further: Vec<String>) -> Result<(Excludes, Vec<Input>), String> {
        if further.is_empty() {
            return Ok((self.task.excludes.clone(), self.shared_inputs.clone()));
        }
        let shared = self.task.excludes.iter().flat_map(|globs| globs.iter().map(Glob::text));
        let globs =
            shared.chain(further.iter().map(String::as_str)).map(|text| self.resolver.glob(text));
        let excludes = Some(globs.collect::<Result<Arc<[Glob]>, _>>().map_err(|bad| bad.0)?);
        let narrow = |input: &Input| match input {
            Input::Path(path) => {
                (!is_excluded(&excludes, self.graph.paths.bytes(*path))).then(|| input.clone())
            }
            Input::Tree(tree) => {
                let tree = tree.narrowed(tree.glob.clone(), excludes.clone(), self.task.id);
                Some(Input::Tree(Arc::new(tree)))
            }
        };
        let inputs = self.shared_inputs.iter().filter_map(narrow).collect();
        Ok((excludes, inputs))
    }
}
