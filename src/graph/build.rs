//! From the file's schema to a valid `Graph`: names, dependencies, paths, and who owns each output.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use hashbrown::HashMap;

use super::batch::Batch;
use super::file::schema::{Declared, GraphSchema, Run, TaskSchema, Words};
use super::options::Context;
use super::owners::{Overlap, Owners};
use super::paths::{self, Paths};
use super::problem::{Problem, Site};
use super::task::{Excludes, Name, is_excluded};
use super::*;

const MAX_NAME: usize = 4096;

/// The hint for a task that reads its own outputs.
pub const USE_MODIFIES: &str = "outputs are cleared before a task runs, and restored from the cache; declare files that it edits in place under `modifies` alone";

/// Turns the text of inputs and outputs into paths and globs.
pub struct Resolver<'a> {
    pub paths: &'a Paths,
    /// The workspace's absolute path, with which an absolute path may begin.
    pub root: &'a str,
    pub graph_file: &'a str,
    globs: HashMap<String, Arc<Glob>>,
}

/// What is wrong with one path, and what to do.
pub struct BadPath(pub String, pub &'static str);

pub enum Pattern {
    Path(PathId),
    Glob(Arc<Glob>),
}

impl<'a> Resolver<'a> {
    pub fn new(paths: &'a Paths, root: &'a str, graph_file: &'a str) -> Self {
        Self { paths, root, graph_file, globs: HashMap::new() }
    }

    pub fn spelling<'t>(&self, text: &'t str) -> Result<Cow<'t, str>, BadPath> {
        if text.is_empty() {
            return Err(BadPath(
                "a path is empty".into(),
                "remove it, or write `.` for the workspace",
            ));
        }
        if text.len() > MAX_NAME {
            return Err(BadPath(format!("a path is longer than {MAX_NAME} bytes"), "shorten it"));
        }
        let path = paths::normalize(text);
        if paths::is_outside(path.as_bytes())
            && !self.root.is_empty()
            && let absolute = Path::new(self.root).join(&*path)
            && let absolute = paths::normalize(absolute.to_str().unwrap_or_default())
            && let Some(inside) = paths::below(absolute.as_bytes(), self.root.as_bytes())
        {
            return Ok(paths::normalize(&String::from_utf8_lossy(inside)).into_owned().into());
        }
        Ok(path)
    }

    pub fn glob(&self, text: &str) -> Result<Glob, BadPath> {
        Glob::parse(&self.spelling(text)?).map_err(|cause| {
            let hint = "write `\\` before a `*`, `?`, `[` or `{` that is part of the name";
            BadPath(format!("`{text}` is not a valid glob: {cause}"), hint)
        })
    }

    pub fn pattern(&mut self, text: &str) -> Result<Pattern, BadPath> {
        if !glob::has_wildcards(text) {
            return Ok(Pattern::Path(self.paths.intern(self.spelling(text)?.as_bytes())));
        }
        let glob = match self.globs.get(text) {
            Some(glob) => glob.clone(),
            None => Arc::new(self.glob(text)?),
        };
        if glob.is_literal() {
            return Ok(Pattern::Path(self.paths.intern(glob.base())));
        }
        self.globs.entry_ref(text).or_insert_with(|| glob.clone());
        Ok(Pattern::Glob(glob))
    }

    /// `None` for a named file that an exclusion takes out again.
    pub fn input(&mut self, text: &str, excludes: &Excludes) -> Result<Option<Input>, BadPath> {
        Ok(match self.pattern(text)? {
            Pattern::Path(path) if is_excluded(excludes, self.paths.bytes(path)) => None,
            Pattern::Path(path) => Some(Input::Path(path)),
            Pattern::Glob(glob) => {
                Some(Input::Tree(Arc::new(Tree::new(TreeKind::Plain, glob, excludes.clone()))))
            }
        })
    }

    /// The `patterns` are `!` entries without their `!`. An error has the one that is bad.
    pub fn excludes<'t>(
        &self,
        patterns: impl Iterator<Item = &'t str>,
    ) -> Result<Excludes, (&'t str, BadPath)> {
        let globs = patterns.map(|text| self.glob(text).map_err(|bad| (text, bad)));
        let mut globs = globs.collect::<Result<Vec<_>, _>>()?;
        globs.sort_by(|a, b| a.text().cmp(b.text()));
        globs.dedup_by(|a, b| a.text() == b.text());
        Ok((!globs.is_empty()).then(|| globs.into()))
    }

    /// A path too, as a glob.
    pub fn as_glob(&mut self, text: &str) -> Result<Arc<Glob>, BadPath> {
        Ok(match self.pattern(text)? {
            Pattern::Path(path) => Arc::new(Glob::literal(&self.paths.text(path))),
            Pattern::Glob(glob) => glob,
        })
    }

    pub fn git_folder(&mut self, text: &str) -> Result<Arc<Glob>, BadPath> {
        let glob = self.as_glob(text)?;
        if !glob.is_literal() || text.starts_with('!') {
            let hint = "name one folder, and leave parts of it out with `!` entries beside it";
            return Err(BadPath(format!("`git` takes a folder, and `{text}` is a pattern"), hint));
        }
        Ok(glob)
    }

    pub fn output(&mut self, text: &str) -> Result<Output, BadPath> {
        let output = match self.pattern(text)? {
            Pattern::Path(path) => Output::Path(path),
            Pattern::Glob(glob) => Output::Glob(glob),
        };
        let base = match &output {
            Output::Path(path) => self.paths.bytes(*path),
            Output::Glob(glob) => glob.base().as_bytes(),
        };
        let reserved =
            |name: &[u8]| RESERVED_NAMES.iter().any(|r| name.eq_ignore_ascii_case(r.as_bytes()));
        let covers = |path: &str| output.covers(self.paths, path.as_bytes());
        let fault = if paths::is_outside(base) {
            "leaves the workspace"
        } else if covers(".") {
            "is the workspace itself"
        } else if base.split(|&byte| byte == b'/').any(reserved)
            || (base == b"." && RESERVED_NAMES.into_iter().any(covers))
        {
            "covers `.git` or `.weaver`"
        } else if covers(self.graph_file) {
            "covers the graph file"
        } else {
            return Ok(output);
        };
        let hint =
            "outputs are cleared before their task runs; give them a folder such as `build/`";
        Err(BadPath(format!("the output `{text}` {fault}"), hint))
    }
}

pub fn sort_inputs(mut inputs: Vec<Input>, paths: &Paths) -> Box<[Input]> {
    inputs.sort_by(|a, b| a.sort_key(paths).cmp(&b.sort_key(paths)));
    inputs.dedup_by(|a, b| a.sort_key(paths) == b.sort_key(paths));
    inputs.into()
}

pub fn sort_outputs(mut outputs: Vec<Output>, paths: &Paths) -> Box<[Output]> {
    outputs.sort_by(|a, b| a.declaration(paths).cmp(&b.declaration(paths)));
    outputs.dedup_by(|a, b| a.declaration(paths) == b.declaration(paths));
    outputs.into()
}

impl BadPath {
    pub fn at(self, task: TaskId, field: &str, text: &str) -> Problem {
        Site::task(task).field(field).element(text).problem(self.0, self.1)
    }
}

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
                Ok(Output::Glob(_)) => return Err(refuse(format!("`{text}` is a glob"))),
                Err(bad) => return Err(refuse(bad.0.replace("the output", "the external folder"))),
            }
        }
        Ok(dirs)
    }
}

fn check_modifies(task: &Task, given: &Declared) -> Result<(), Problem> {
    let Some(first) = given.modifies().next() else { return Ok(()) };
    let site = Site::task(task.id).field("modifies");
    if task.command.is_none() {
        return Err(site.problem("the task has `modifies`, but no `run`", "add a `run` command"));
    }
    if given.modifies().all(|text| text.starts_with('!')) {
        let hint = "a `!` entry takes a part out of another entry of `modifies`";
        return Err(site
            .element(first)
            .problem(format!("`{first}` has nothing to exclude from"), hint));
    }
    Ok(())
}

/// Refuses a `!` among the outputs that leaves nothing to take from, or nothing of an output.
fn check_exclusions(task: &Task, given: &Declared, paths: &Paths) -> Result<(), Problem> {
    let Some((field, first)) = given.all_outputs().find(|(_, text)| text.starts_with('!')) else {
        return Ok(());
    };
    let hint = "a `!` entry takes a part out of another output; for a name that begins with `!`, write `./!…`";
    if given.all_outputs().all(|(_, text)| text.starts_with('!')) {
        return Err(BadPath(format!("`{first}` has no output to exclude from"), hint)
            .at(task.id, field, first));
    }
    for output in task.outputs.iter().map(|output| output.as_glob(paths)) {
        let covers_it = |exclude: &&Glob| match output.is_literal() {
            true => exclude.covers(output.base().as_bytes()),
            false => output.is_within([*exclude].into_iter()),
        };
        if let Some(exclude) = task.output_excludes().iter().find(covers_it) {
            let text = format!("!{}", exclude.text());
            let message = format!("`{text}` excludes all of the output `{}`", output.text());
            return Err(BadPath(message, hint).at(task.id, field, &text));
        }
    }
    Ok(())
}

/// Such an input could never show a file, and the task's sources would be taken for its outputs.
pub fn input_within_outputs(task: &Task, paths: &Paths) -> Option<String> {
    // A named input is within a named output only if it lies inside that, which is refused as a cycle.
    let has_globs = task.outputs.iter().any(|output| output.path().is_none());
    task.inputs.iter().filter(|_| !task.outputs.is_empty()).find_map(|input| {
        let glob = match input {
            Input::Tree(tree) if tree.kind == TreeKind::Modified => return None,
            Input::Tree(tree) => tree.glob.clone(),
            Input::Path(path) => has_globs.then(|| Arc::new(Glob::literal(&paths.text(*path))))?,
        };
        let is_named_output =
            matches!(input, Input::Path(_)) && task.writes(paths, glob.base().as_bytes());
        (!is_named_output && task.writes_all_of(paths, &glob)).then(|| glob.text().to_owned())
    })
}

fn check_inputs(task: &Task, paths: &Paths) -> Result<(), Problem> {
    let Some(text) = input_within_outputs(task, paths) else { return Ok(()) };
    let message = format!("all that the input `{text}` matches is an output of the same task");
    Err(BadPath(message, USE_MODIFIES).at(task.id, "inputs", &text))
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
