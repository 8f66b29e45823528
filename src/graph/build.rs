//! From the file's schema to a valid `Graph`: names, dependencies, paths, and who owns each output.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use hashbrown::HashMap;

use super::batch::Batch;
use super::contradictions::{check_exclusions, check_inputs, check_modifies, check_tool_commands};
use super::file::schema::{Declared, GraphSchema, Run, TaskSchema, Words};
use super::options::Context;
use super::owners::{Overlap, Owners};
use super::paths::Paths;
use super::problem::{Problem, Site};
use super::resolver::{BadPath, MAX_NAME, Resolver, sort_inputs, sort_outputs};
use super::task::{Excludes, Name};
use super::*;

struct Builder<'a> {
    resolver: Resolver<'a>,
    context: Context<'a>,
    defaults: Options,
    /// Shared by the tasks that set none of their own.
    plain_options: Arc<Options>,
    names: &'a Names,
    owners: Owners,
}

struct Names {
    in_order: Vec<Name>,
    ids: HashMap<Name, TaskId>,
}

pub fn build(schema: GraphSchema, file: &str, root: &Path) -> Result<Graph, Problem> {
    let declared = schema.tasks.0;
    let names = Names::new(&declared)?;
    let pools: Vec<Pool> =
        schema.pools.0.into_iter().map(|(name, size)| Pool { name, size: size.get() }).collect();
    let mut context = Context { pools: &pools, expressions: HashMap::new() };
    let mut defaults = Options::default();
    if let Some(given) = &schema.defaults {
        let site = Site::top("defaults");
        if let Some(field) = given.own_field() {
            let message = format!("`{field}` cannot have a default");
            return Err(site.field(field).problem(message, "set it on each task"));
        }
        defaults = defaults.with(given, &site, &mut context)?;
    }
    let plain_options =
        defaults.for_task(&TaskSchema::default(), &Site::top("defaults"), &mut context)?;
    let mut edges: HashMap<TaskId, Vec<TaskId>> = HashMap::new();
    for (number, edge) in schema.edges.iter().enumerate() {
        let end = |name, field| names.find(name, || Site::top("edges").nth(number).field(field));
        edges.entry(end(&edge.to.0, "to")?).or_default().push(end(&edge.from.0, "from")?);
    }
    let default = schema.default.map(|default| names.find_all(&default, || Site::top("default")));

    let paths = Paths::with_capacity(declared.len() * 2);
    let root = root.to_str().unwrap_or_default().to_owned();
    let mut builder = Builder {
        resolver: Resolver::new(&paths, &root, file),
        context,
        defaults,
        plain_options: Arc::new(plain_options),
        names: &names,
        owners: Owners::default(),
    };
    let external_dirs = builder.external_dirs(&schema.external_dirs.unwrap_or_default())?;
    let mut tasks = Vec::with_capacity(declared.len());
    for (index, declared) in declared.into_iter().enumerate() {
        let id = TaskId::new(index);
        tasks.push(builder.task(id, declared, edges.remove(&id).unwrap_or_default())?);
    }
    let owners = builder.owners;
    owners.check(&paths).map_err(|overlap| names.overlap(overlap))?;
    edits::check(&tasks, &paths, &owners)?;
    let git = Git::default();
    let dag = infer::connect(&mut tasks, &paths, &owners, &git)?;
    let retention = schema.retention.unwrap_or_default().over(Retention::default());
    let (file, default, names) = (file.to_owned(), default.transpose()?, names.ids);
    Ok(Graph {
        file,
        root,
        tasks,
        paths,
        dag,
        pools,
        retention,
        external_dirs,
        git,
        default,
        names,
        owners,
    })
}

impl Builder<'_> {
    fn task(
        &mut self,
        id: TaskId,
        given: Declared,
        mut deps: Vec<TaskId>,
    ) -> Result<Task, Problem> {
        deps.extend(self.names.find_all(&given.deps, || Site::task(id).field("deps"))?);
        deps.sort_unstable_by_key(|dep| &self.names.in_order[dep.index()]);
        deps.dedup();
        let options = match &given.rest {
            None => self.plain_options.clone(),
            Some(rest) => {
                Arc::new(self.defaults.for_task(rest, &Site::task(id), &mut self.context)?)
            }
        };
        let mut task = Task {
            id,
            name: self.names.in_order[id.index()].clone(),
            command: command(id, &given)?,
            deps: deps.into(),
            inputs: [].into(),
            excludes: None,
            outputs: [].into(),
            output_rules: None,
            cacheable: false,
            options,
            batch: None,
            item: None,
        };
        let batch = Batch::declared(&task, &given, &mut self.resolver)?;
        // What has placeholders belongs to the items.
        let fixed = |text| batch.as_ref().map_or(Some(Cow::Borrowed(text)), |b| b.fixed_text(text));
        let inputs: Vec<Cow<str>> = given.inputs.iter().filter_map(fixed).collect();
        let outputs: Vec<Cow<str>> = given.outputs.iter().filter_map(fixed).collect();
        let git: Vec<Cow<str>> =
            given.git_inputs().iter().map(String::as_str).filter_map(fixed).collect();
        let modifies: Vec<Cow<str>> = given.modifies().filter_map(fixed).collect();
        check_modifies(&task, &given)?;
        self.inputs(&mut task, &inputs, &git, &modifies)?;
        let optional: Vec<Cow<str>> = given.optional_outputs().filter_map(fixed).collect();
        self.outputs(&mut task, &outputs, &optional)?;
        check_exclusions(&task, &given, self.resolver.paths)?;
        check_inputs(&task, self.resolver.paths)?;
        let mut declares = !(given.inputs.0.is_empty() && given.git_inputs().is_empty())
            || given.all_outputs().next().is_some()
            || given.modifies().next().is_some();
        if let Some(batch) = &batch {
            batch.claim(&task, self.resolver.paths, &mut self.owners);
            if let Some(collect) = &batch.collect {
                declares = true;
                let files = vec![Output::Path(collect.file), Output::Path(collect.manifest)];
                for file in &files {
                    self.owners
                        .add(self.resolver.paths, id, file)
                        .map_err(|o| self.names.overlap(o))?;
                }
            }
        }
        task.cacheable = task.options.cache.unwrap_or(declares && task.options.idempotent);
        task.batch = batch.map(Box::new);
        check_tool_commands(&task)?;
        Ok(task)
    }

    fn excludes(&self, task: TaskId, field: &str, texts: &[Cow<str>]) -> Result<Excludes, Problem> {
        let patterns = texts.iter().filter_map(|text| text.strip_prefix('!'));
        self.resolver
            .excludes(patterns)
            .map_err(|(text, bad)| bad.at(task, field, &format!("!{text}")))
    }

    fn inputs(
        &mut self,
        task: &mut Task,
        texts: &[Cow<str>],
        git: &[Cow<str>],
        modifies: &[Cow<str>],
    ) -> Result<(), Problem> {
        task.excludes = self.excludes(task.id, "inputs", texts)?;
        let mut inputs = Vec::with_capacity(texts.len());
        for text in git {
            let folder =
                self.resolver.git_folder(text).map_err(|bad| bad.at(task.id, "inputs", text))?;
            inputs.push(Input::Tree(Arc::new(Tree::new(
                TreeKind::Git,
                folder,
                task.excludes.clone(),
            ))));
        }
        let unmodified = self.excludes(task.id, "modifies", modifies)?;
        for text in modifies.iter().filter(|text| !text.starts_with('!')) {
            let glob =
                self.resolver.as_glob(text).map_err(|bad| bad.at(task.id, "modifies", text))?;
            inputs.push(Input::Tree(Arc::new(Tree::new(
                TreeKind::Modified,
                glob,
                unmodified.clone(),
            ))));
        }
        for text in texts.iter().filter(|text| !text.starts_with('!')) {
            let input = self.resolver.input(text, &task.excludes);
            inputs.extend(input.map_err(|bad| bad.at(task.id, "inputs", text))?);
        }
        // A tool named by its path is an input like any other, and may be another task's output.
        for tool in task.options.tools.iter().filter(|tool| tool.contains('/')) {
            let path =
                self.resolver.spelling(tool).map_err(|bad| bad.at(task.id, "tools", tool))?;
            inputs.push(Input::Path(self.resolver.paths.intern(path.as_bytes())));
        }
        task.inputs = sort_inputs(inputs, self.resolver.paths);
        Ok(())
    }

    fn outputs(
        &mut self,
        task: &mut Task,
        required: &[Cow<str>],
        optional: &[Cow<str>],
    ) -> Result<(), Problem> {
        let (paths, mut excludes) = (self.resolver.paths, Vec::new());
        let mut outputs = self.output_list(task.id, "outputs", required, &mut excludes)?;
        let optional = self.output_list(task.id, "optional_outputs", optional, &mut excludes)?;
        if let Some(both) = optional.iter().find(|output| outputs.contains(output)) {
            let text = String::from_utf8_lossy(&both.declaration(paths)).into_owned();
            let message = format!("`{text}` is in both `outputs` and `optional_outputs`");
            return Err(BadPath(message, "keep it in one").at(task.id, "optional_outputs", &text));
        }
        outputs.extend_from_slice(&optional);
        task.outputs = sort_outputs(outputs, paths);
        task.output_rules = OutputRules::new(optional, excludes);
        if let Some(rules) = &task.output_rules {
            self.owners.add_rules(task.id, rules);
        }
        Ok(())
    }

    fn output_list(
        &mut self,
        task: TaskId,
        field: &str,
        texts: &[Cow<str>],
        excludes: &mut Vec<Glob>,
    ) -> Result<Vec<Output>, Problem> {
        let mut outputs = Vec::with_capacity(texts.len());
        for text in texts {
            let at = |bad: BadPath| bad.at(task, field, text);
            if let Some(pattern) = text.strip_prefix('!') {
                excludes.push(self.resolver.glob(pattern).map_err(at)?);
                continue;
            }
            let output = self.resolver.output(text).map_err(at)?;
            let added = self.owners.add(self.resolver.paths, task, &output);
            added.map_err(|overlap| self.names.overlap(overlap))?;
            if let (Output::Path(path), true) = (&output, text.ends_with('/')) {
                self.owners.mark_as_folder(*path);
            }
            outputs.push(output);
        }
        Ok(outputs)
    }

    fn external_dirs(&mut self, texts: &Words) -> Result<Vec<PathId>, Problem> {
        let mut dirs = Vec::new();
        for text in texts.iter() {
            let refuse = |message: String| {
                let hint = "name the symlink as it lies in the workspace, such as `results`";
                Site::top("external_dirs").element(text).problem(message, hint)
            };
            match self.resolver.output(text) {
                Ok(Output::Path(path)) => dirs.push(path),
                Err(bad) if !glob::has_wildcards(text) => {
                    return Err(refuse(bad.0.replace("the output", "the external folder")));
                }
                _ => return Err(refuse(format!("`{text}` is a glob"))),
            }
        }
        Ok(dirs)
    }
}

fn command(id: TaskId, given: &Declared) -> Result<Option<Command>, Problem> {
    match &given.run {
        Some(Run::Script(script)) => Ok(Some(Command::Shell(script.as_ref().into()))),
        Some(Run::Args(args)) if args.iter().next().is_none_or(str::is_empty) => Err(Site::task(
            id,
        )
        .field("run")
        .problem("`run` names no program", "leave `run` out if the task only groups its `deps`")),
        Some(Run::Args(args)) => Ok(Some(Command::Args(args.strings().into()))),
        None => match given.all_outputs().next() {
            None => Ok(None),
            Some((field, _)) => Err(Site::task(id).field(field).problem(
                "the task has outputs, but no `run` to produce them",
                "add a `run` command",
            )),
        },
    }
}

impl Names {
    fn new(declared: &[Declared]) -> Result<Self, Problem> {
        let in_order: Vec<Name> = declared.iter().map(|task| task.name.as_ref().into()).collect();
        let mut ids: HashMap<Name, TaskId> = HashMap::with_capacity(declared.len());
        for (index, name) in in_order.iter().enumerate() {
            let site = || Site::task(TaskId::new(index)).field("name");
            if name.is_empty() || name.len() > MAX_NAME {
                let message = format!("a task's name must have 1 to {MAX_NAME} bytes");
                return Err(site().problem(message, "in a list of tasks, each needs a `name`"));
            }
            if ids.insert(name.clone(), TaskId::new(index)).is_some() {
                let message = format!("duplicate task name `{name}`");
                return Err(site().problem(message, "rename or remove one of the two"));
            }
        }
        let mut folded: HashMap<String, &str> = HashMap::new();
        for (index, name) in in_order.iter().enumerate() {
            if name.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
                continue;
            }
            let lower = name.to_lowercase();
            let plain = ids.get_key_value(lower.as_str()).map(|(other, _)| &**other);
            if let Some(other) =
                plain.filter(|other| *other != &**name).or(folded.insert(lower, name))
            {
                return Err(Site::task(TaskId::new(index)).field("name").problem(
                    format!("the task names `{other}` and `{name}` differ only in case"),
                    "rename one: their records would be one file on macOS",
                ));
            }
        }
        drop(folded);
        Ok(Self { in_order, ids })
    }

    fn find(&self, name: &str, site: impl Fn() -> Site) -> Result<TaskId, Problem> {
        self.ids.get(name).copied().ok_or_else(|| {
            let names = self.in_order.iter().map(|name| &**name);
            let hint = did_you_mean(name, names, "name a task here; files belong in `inputs`");
            site().problem(format!("unknown task `{name}`"), hint)
        })
    }

    fn find_all(&self, names: &Words, site: impl Fn() -> Site) -> Result<Vec<TaskId>, Problem> {
        names.iter().map(|name| self.find(name, || site().element(name))).collect()
    }

    fn overlap(&self, Overlap { first, second }: Overlap) -> Problem {
        let name = |id: TaskId| &self.in_order[id.index()];
        let message = format!(
            "overlapping outputs: `{}` of task `{}` and `{}` of task `{}`",
            first.1,
            name(first.0),
            second.1,
            name(second.0)
        );
        let (task, text) = first.max(second);
        let site = Site::task(task).field("outputs").element(&text);
        site.problem(message, "a path has one producer; give each task its own file or folder")
    }
}
