//! The builder's interface. A front end gives it the names of all tasks, adds a declaration for each
//! name in the same order, and finishes. Whatever graph comes out is valid.

use std::path::Path;
use std::sync::Arc;

use super::declaration::{BuiltTask, ItemDepDeclaration, TaskDeclaration};
use super::edits::check_modifies_are_sources;
use super::error::BuildError;
use super::infer::infer_edges;
use super::item_deps::check_item_deps;
use super::listed_inputs::narrow_listed_inputs;
use super::names::Names;
use super::task::TaskBuilder;
use crate::git::Git;
use crate::graph::{
    Graph, Options, Output, Owners, PathId, Paths, Pool, Retention, Task, TaskId, has_wildcards,
};
use crate::load::diagnostic::Diagnostic;
use crate::load::resolver::{GlobCache, Resolver};

pub struct GraphBuilder {
    file: String,
    /// Empty if the workspace's path is not UTF-8.
    root: String,
    names: Names,
    paths: Paths,
    globs: GlobCache,
    owners: Owners,
    external_dirs: Vec<PathId>,
    tasks: Vec<Task>,
    /// Each with its task. They are checked when all batches are known.
    item_deps: Vec<(TaskId, ItemDepDeclaration)>,
    /// `None` until a task is known to have a `{ git }` input.
    git: Option<Git>,
}

impl GraphBuilder {
    /// `file` is the file that declares the graph, which no output may cover, and `root` is the
    /// workspace's absolute path. A task's id is its place among `names`.
    pub fn new(
        file: &str,
        root: &Path,
        names: impl Iterator<Item: AsRef<str>>,
    ) -> Result<Self, BuildError> {
        let names = Names::new(names)?;
        Ok(Self {
            file: file.to_owned(),
            root: root.to_str().unwrap_or_default().to_owned(),
            paths: Paths::with_capacity(names.count() * 2),
            globs: GlobCache::new(),
            owners: Owners::default(),
            external_dirs: Vec::new(),
            tasks: Vec::with_capacity(names.count()),
            item_deps: Vec::new(),
            git: None,
            names,
        })
    }

    /// The task need not have been added yet.
    pub fn lookup(&self, name: &str) -> Option<TaskId> {
        self.names.lookup(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.names.iter()
    }

    /// Adds a symlink in the workspace through which outputs may leave it.
    pub fn add_external_dir(&mut self, text: &str) -> Result<(), Diagnostic> {
        let message = match self.task_builder().resolver.output(text) {
            Ok(Output::Path(path)) => {
                self.external_dirs.push(path);
                return Ok(());
            }
            Err(error) if !has_wildcards(text) => {
                error.message.replace("the output", "the external folder")
            }
            _ => format!("`{text}` is a glob"),
        };
        let hint = "name the symlink as it lies in the workspace, such as `results`";
        Err(Diagnostic::new(message, hint))
    }

    /// Lets git list the tracked files while the rest of the graph is read.
    pub fn expect_git_inputs(&mut self) {
        if self.git.is_none() && !self.root.is_empty() {
            self.git.insert(Git::default()).list_ahead(Path::new(&self.root));
        }
    }

    /// Adds the task with the next name.
    pub fn add_task(&mut self, declaration: TaskDeclaration) -> Result<(), BuildError> {
        let id = TaskId::new(self.tasks.len());
        self.item_deps.extend(declaration.item_deps.iter().map(|dep| (id, dep.clone())));
        let task = self.task_builder().build(id, declaration)?;
        self.tasks.push(task);
        Ok(())
    }

    /// The same for a task as an earlier load has built it from the same declaration.
    pub fn add_built_task(
        &mut self,
        built: BuiltTask,
        options: Arc<Options>,
    ) -> Result<(), BuildError> {
        let id = TaskId::new(self.tasks.len());
        let task = self.task_builder().take_built(id, built, options)?;
        self.tasks.push(task);
        Ok(())
    }

    /// That of the task to be added next. `None` once all have been.
    pub fn next_id(&self) -> Option<TaskId> {
        (self.tasks.len() < self.names.count()).then(|| TaskId::new(self.tasks.len()))
    }

    pub fn paths(&self) -> &Paths {
        &self.paths
    }

    fn task_builder(&mut self) -> TaskBuilder<'_> {
        let resolver = Resolver {
            paths: &self.paths,
            root: &self.root,
            graph_file: &self.file,
            globs: &mut self.globs,
        };
        TaskBuilder { resolver, names: &self.names, owners: &mut self.owners }
    }

    /// Makes the checks that need all tasks, and infers the edges. `pools` are those that the tasks'
    /// options refer to. The graph's default is every task, until the front end sets another.
    pub fn finish(mut self, pools: Vec<Pool>, retention: Retention) -> Result<Graph, BuildError> {
        debug_assert_eq!(self.tasks.len(), self.names.count(), "each name needs its task");
        self.owners.check(&self.paths).map_err(|overlap| self.names.overlap_error(overlap))?;
        check_modifies_are_sources(&self.tasks, &self.paths, &self.owners)?;
        check_item_deps(&self.tasks, &self.item_deps)?;
        let Self { paths, root, file, globs, tasks, owners, .. } = &mut self;
        narrow_listed_inputs(tasks, owners, &Resolver { paths, root, graph_file: file, globs });
        let git = self.git.unwrap_or_default();
        let dag = infer_edges(&mut self.tasks, &self.paths, &self.owners, &git)?;
        Ok(Graph {
            file: self.file,
            root: self.root,
            tasks: self.tasks,
            paths: self.paths,
            dag,
            pools,
            retention,
            external_dirs: self.external_dirs,
            git,
            default_targets: None,
            params: None,
            has_includes: false,
            known_hash: Default::default(),
            ids_by_name: self.names.into_ids(),
            owners: self.owners,
            ninja: None,
        })
    }
}
