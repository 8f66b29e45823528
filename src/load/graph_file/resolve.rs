//! From a task as it is written to its declaration: parameters get their values, the paths of an
//! included file are made to start from the workspace, and axes get the values that are known now.

use std::borrow::Cow;
use std::sync::Arc;

use hashbrown::HashMap;

use super::binder::{Binder, Place, has_param};
use super::document::Document;
use super::options::read_regex;
use super::params::Parameters;
use super::schema::{AxisSchema, ReadySchema, Run, WrittenSource};
use super::site::Site;
use super::written_task::{WrittenBatch, WrittenTask};
use crate::graph::batch::{AxisSource, PathField, Value};
use crate::graph::{Command, Options, Ready, TaskParams, escape, normalize, path_in};
use crate::load::builder::{
    AxisDeclaration, BatchDeclaration, ItemDepDeclaration, PathLists, TaskDeclaration,
};
use crate::load::consulted;
use crate::load::diagnostic::Diagnostic;
use crate::load::error::LoadError;
use crate::load::packages::{MEMBER_ID, Members};

/// The package workspaces that have been read, by their file and the folder that they are seen from.
pub type Workspaces = HashMap<(String, String), Members>;

/// Resolves one task.
pub struct TaskResolver<'r> {
    document: &'r Document,
    /// The task's place in that file.
    index: usize,
    folder: Option<&'r str>,
    /// `None` if the graph has no `params`.
    binder: Option<Binder<'r>>,
    is_batch: bool,
}

impl<'r> TaskResolver<'r> {
    pub fn new(
        document: &'r Document,
        index: usize,
        folder: Option<&'r str>,
        params: Option<&'r Parameters>,
        task: &WrittenTask,
    ) -> Self {
        let is_batch = task.batch.is_some();
        Self {
            document,
            index,
            folder,
            binder: params.map(|it| Binder::new(it, is_batch)),
            is_batch,
        }
    }

    pub fn resolve<'a>(
        mut self,
        task: WrittenTask<'a>,
        workspaces: &mut Workspaces,
    ) -> Result<TaskDeclaration<'a>, LoadError> {
        let written = self.binder.is_some().then(|| (task.digest(), task.command.clone()));
        let WrittenTask { mut command, deps, item_deps, mut paths, mut options, batch, ready } =
            task;
        let batch = batch.map(|batch| self.resolve_batch(batch, workspaces)).transpose()?;
        if let (Some(binder), Some(written)) = (&mut self.binder, &command) {
            let bound = binder.bind_command(written, options.shell.as_deref());
            command = Some(bound.map_err(|error| self.error(self.site("run"), error))?);
        }
        if let Some(ready) = ready {
            let ready = self.resolve_ready(*ready, options.shell.as_deref())?;
            Arc::make_mut(&mut options).ready = Some(ready);
        }
        let item_deps = self.resolve_item_deps(item_deps)?;
        if self.binder.is_some() || self.folder.is_some() {
            self.resolve_paths(&mut paths)?;
            self.resolve_options(Arc::make_mut(&mut options))?;
        }
        if let Some(binder) = self.binder.filter(|binder| binder.has_bound)
            && let Some((written, written_command)) = written
        {
            let params = TaskParams { used: binder.into_used(), written_command, written };
            Arc::make_mut(&mut options).params = Some(Arc::new(params));
        }
        Ok(TaskDeclaration { command, deps, item_deps, paths, options, batch })
    }

    fn site(&self, field: &str) -> Site {
        Site::task(self.index).field(field)
    }

    fn error(&self, site: Site, diagnostic: Diagnostic) -> LoadError {
        self.document.error(site.with(diagnostic))
    }

    fn bind(&mut self, text: &str, place: Place, field: &str) -> Result<String, LoadError> {
        let Some(binder) = &mut self.binder else { return Ok(text.to_owned()) };
        binder.bind(text, place).map_err(|error| self.error(self.site(field).element(text), error))
    }

    /// For a path that is no glob.
    fn plain_path(&mut self, text: &str, place: Place, field: &str) -> Result<String, LoadError> {
        let path = self.bind(text, place, field)?;
        Ok(match self.folder {
            _ if path.is_empty() => path,
            Some(folder) if self.is_batch && place == Place::Text => {
                path_in(&folder.replace("{{", "{{{{"), &path)
            }
            Some(folder) => path_in(folder, &path),
            None => path,
        })
    }

    fn resolve_paths(&mut self, paths: &mut PathLists) -> Result<(), LoadError> {
        for (field, list) in paths.lists_mut() {
            let place = match field {
                PathField::Inputs | PathField::GitInputs => Place::Input,
                _ => Place::Output,
            };
            for entry in list {
                let (mark, written) = entry.split_at(usize::from(entry.starts_with('!')));
                let mut path = self.bind(written, place, field.name())?;
                if let Some(folder) = self.folder.filter(|_| !path.is_empty()) {
                    let slash = if path.ends_with('/') { "/" } else { "" };
                    path = path_in(&escape(folder), &path) + slash;
                }
                *entry = Cow::Owned(format!("{mark}{path}"));
            }
        }
        Ok(())
    }

    fn resolve_options(&mut self, options: &mut Options) -> Result<(), LoadError> {
        let dir = self.plain_path(options.dir.as_deref().unwrap_or("."), Place::Text, "dir")?;
        options.dir = Some(normalize(&dir).into_owned()).filter(|dir| dir != ".");
        if let Some(depfile) = &mut options.depfile {
            *depfile = normalize(&self.plain_path(depfile, Place::Text, "depfile")?).into_owned();
        }
        for input in &mut options.keyed_inputs {
            input.file =
                normalize(&self.plain_path(&input.file, Place::Text, "inputs")?).into_owned();
        }
        for value in options.env.values_mut() {
            *value = self.bind(value, Place::Text, "env")?;
        }
        for word in options.args.iter_mut().flat_map(|args| &mut args.default) {
            *word = self.bind(word, Place::Fixed, "args")?;
        }
        let mut tools = options.tools.iter().chain(&options.tool_commands);
        if self.binder.is_some() && tools.any(|tool| has_param(tool)) {
            let hint = "name a program by its path under `inputs`, or pass the value in `env`";
            let diagnostic = Diagnostic::new("`tools` cannot have a parameter", hint);
            return Err(self.error(self.site("tools"), diagnostic));
        }
        Ok(())
    }

    fn resolve_ready(
        &mut self,
        ready: ReadySchema,
        shell: Option<&[String]>,
    ) -> Result<Ready, LoadError> {
        let site = self.site("ready");
        let document = self.document;
        let refuse = |message: String, hint: &str| document.error(site.error(message, hint));
        let command = match ready {
            ReadySchema::Port(text) => {
                let text = self.bind(&text, Place::Fixed, "ready")?;
                let port = text.parse().ok().filter(|&port| port > 0).map(Ready::Port);
                return port.ok_or_else(|| {
                    refuse(format!("`{text}` is not a port"), "give a number from 1 to 65535")
                });
            }
            ReadySchema::Line(text) => {
                let regex = read_regex(&self.bind(&text, Place::Regex, "ready")?, &site);
                return Ok(Ready::Line(regex.map_err(|error| self.document.error(error))?));
            }
            ReadySchema::Run(Run::Script(script)) if !script.trim().is_empty() => {
                Command::Shell(script.as_ref().into())
            }
            ReadySchema::Run(Run::Args(args))
                if args.iter().next().is_some_and(|it| !it.is_empty()) =>
            {
                Command::Args(args.strings().into())
            }
            ReadySchema::Run(_) => {
                return Err(refuse(
                    "`run` names no program".into(),
                    "give a command that succeeds once the service is ready",
                ));
            }
        };
        let Some(binder) = &mut self.binder else { return Ok(Ready::Run(command)) };
        binder
            .bind_command(&command, shell)
            .map(Ready::Run)
            .map_err(|error| self.error(site, error))
    }

    /// An entry becomes one for each combination of the elements of the lists that it names.
    fn resolve_item_deps(
        &mut self,
        written: Vec<ItemDepDeclaration>,
    ) -> Result<Vec<ItemDepDeclaration>, LoadError> {
        let Some(binder) = &mut self.binder else { return Ok(written) };
        let mut resolved = Vec::new();
        for dep in written {
            let mut variants = vec![dep.clone()];
            for (axis, (_, value)) in dep.values.iter().enumerate() {
                let values = binder.bind_each(value).map_err(|error| {
                    let site = Site::task(self.index).field("deps").element(&dep.text);
                    self.document.error(site.with(error))
                })?;
                let with_value = |(variant, value): (&ItemDepDeclaration, &String)| {
                    let mut variant = variant.clone();
                    variant.values[axis].1.clone_from(value);
                    variant
                };
                let pairs =
                    variants.iter().flat_map(|it| values.iter().map(move |value| (it, value)));
                variants = pairs.map(with_value).collect();
            }
            resolved.extend(variants);
        }
        Ok(resolved)
    }

    fn resolve_batch<'a>(
        &mut self,
        batch: WrittenBatch<'a>,
        workspaces: &mut Workspaces,
    ) -> Result<BatchDeclaration<'a>, LoadError> {
        let mut axes = Vec::new();
        for (name, axis) in batch.axes {
            axes.push(self.resolve_axis(name, axis, workspaces)?);
        }
        let collect = batch.collect.map(|file| self.plain_path(&file, Place::ItemList, "collect"));
        let collect = collect.transpose()?.map(Cow::Owned);
        Ok(BatchDeclaration { axes, collect, folder: self.folder.map(str::to_owned) })
    }

    fn resolve_axis(
        &mut self,
        name: String,
        AxisSchema { source, mut id, .. }: AxisSchema,
        workspaces: &mut Workspaces,
    ) -> Result<AxisDeclaration, LoadError> {
        let site = self.site("foreach").field(&name);
        if name == "params" && self.binder.is_some() {
            let message = "`params` cannot be the name of an axis in a graph that has `params`";
            return Err(self.error(site, Diagnostic::new(message, "rename the axis")));
        }
        let source = match source {
            WrittenSource::Plain(AxisSource::File(file, encoding)) => {
                AxisSource::File(self.plain_path(&file, Place::ItemList, "foreach")?, encoding)
            }
            WrittenSource::Plain(AxisSource::Glob(glob)) => {
                AxisSource::Glob(self.bind(&glob, Place::ItemGlob, "foreach")?)
            }
            WrittenSource::Plain(AxisSource::List(values))
                if self.binder.is_some() && values.iter().any(|it| has_param(&it.text())) =>
            {
                let hint = r#"make the whole list a parameter, and write { param = "NAME" }"#;
                return Err(self.error(
                    site,
                    Diagnostic::new("a list of values cannot have a parameter", hint),
                ));
            }
            WrittenSource::Plain(source) => source,
            WrittenSource::Param(param) => {
                AxisSource::Param(self.elements_of(&param).map_err(|it| self.error(site, it))?)
            }
            WrittenSource::Workspace(file) => {
                let file =
                    normalize(&self.plain_path(&file, Place::ItemList, "foreach")?).into_owned();
                check_workspace_file(&file).map_err(|error| self.error(site, error))?;
                let key = (file.clone(), self.folder.unwrap_or(".").to_owned());
                if !workspaces.contains_key(&key) {
                    workspaces.insert(key.clone(), Members::read(&key.0, &key.1)?);
                }
                id = Some(MEMBER_ID.into());
                AxisSource::Workspace { file, members: workspaces[&key].values.clone() }
            }
        };
        Ok(AxisDeclaration { name, source, id })
    }

    /// One value stands for a list of one.
    fn elements_of(&mut self, param: &str) -> Result<Vec<Value>, Diagnostic> {
        let Some(binder) = &mut self.binder else {
            let hint = format!("declare `{param}` under `[params]`");
            return Err(Diagnostic::new("the graph has no `params`", hint));
        };
        match binder.value(param)? {
            Value::List(elements) => Ok(elements.clone()),
            Value::Table(_) => {
                let message = format!("the parameter `{param}` is a table");
                Err(Diagnostic::new(message, "an axis takes a list, whose elements may be tables"))
            }
            value => Ok(vec![value.clone()]),
        }
    }
}

fn check_workspace_file(file: &str) -> Result<(), Diagnostic> {
    let hint = "name the `package.json`, `pnpm-workspace.yaml` or `Cargo.toml` at its root";
    if !Members::can_read(file) {
        return Err(Diagnostic::new(
            format!("`{file}` declares no workspace that weaver knows"),
            hint,
        ));
    }
    if !consulted::exists(file) {
        return Err(Diagnostic::new(format!("the workspace file `{file}` does not exist"), hint));
    }
    Ok(())
}
