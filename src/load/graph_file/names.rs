//! What tasks are called in the graph, and in the `deps` of one file. An included file's own are
//! `folder:task` to all others, and it calls the top file's `:task`.

use std::borrow::Cow;

use crate::graph::batch::split_selector;
use crate::graph::{TaskId, did_you_mean};
use crate::load::builder::{GraphBuilder, ItemDepDeclaration};
use crate::load::diagnostic::Diagnostic;

pub enum Dependency {
    Task(TaskId),
    Items(ItemDepDeclaration),
}

/// The names as one file sees them.
#[derive(Clone, Copy)]
pub struct Namespace<'a> {
    /// That of an included file.
    pub folder: Option<&'a str>,
}

impl Namespace<'_> {
    /// An empty name stays empty, to be refused.
    pub fn full_name(self, name: &str) -> Cow<'_, str> {
        match self.folder {
            Some(folder) if !name.is_empty() => format!("{folder}:{name}").into(),
            _ => name.into(),
        }
    }

    /// The file's own task comes first, because a name may have a colon of its own, as `test:unit` has.
    fn lookup(self, builder: &GraphBuilder, name: &str) -> Option<TaskId> {
        builder.lookup(&self.full_name(name)).or_else(|| match name.strip_prefix(':') {
            Some(of_top_file) => builder.lookup(of_top_file),
            None => builder.lookup(name).filter(|_| name.contains(':')),
        })
    }

    pub fn find_task(self, builder: &GraphBuilder, name: &str) -> Result<TaskId, Diagnostic> {
        self.lookup(builder, name).ok_or_else(|| self.unknown(builder, name))
    }

    pub fn find_dependency(
        self,
        builder: &GraphBuilder,
        text: &str,
    ) -> Result<Dependency, Diagnostic> {
        if let Some(task) = self.lookup(builder, text) {
            return Ok(Dependency::Task(task));
        }
        for (at, _) in text.rmatch_indices('[') {
            let Some(batch) = self.lookup(builder, &text[..at]) else { continue };
            let Some(pairs) = split_selector(&text[at..]) else {
                let hint = format!("write it like `{}[axis=value]`", &text[..at]);
                return Err(Diagnostic::new(format!("`{text}` names no task and no item"), hint));
            };
            let values = pairs.into_iter().map(|(axis, it)| (axis.into(), it.into())).collect();
            return Ok(Dependency::Items(ItemDepDeclaration { batch, values, text: text.into() }));
        }
        let names_item = |(_, brackets): &(&str, &str)| brackets.contains('=');
        Err(self.unknown(builder, text.split_once('[').filter(names_item).map_or(text, |it| it.0)))
    }

    fn unknown(self, builder: &GraphBuilder, name: &str) -> Diagnostic {
        let message = format!("unknown task `{name}`");
        if let Some(task) = name.strip_prefix('^') {
            let hint =
                format!("for the packages that an item uses, write `{task}[pkg={{{{pkg.deps}}}}]`");
            return Diagnostic::new(message, hint);
        }
        if name.contains('*') {
            return Diagnostic::new(message, "name each task; `deps` takes no patterns");
        }
        let names: Vec<Cow<str>> = builder.names().map(|full| self.written_name(full)).collect();
        let suffix = format!(":{name}");
        if let Some(of_other_file) = names.iter().find(|other| other.ends_with(&suffix)) {
            return Diagnostic::new(message, format!("did you mean `{of_other_file}`?"));
        }
        let names = names.iter().map(|name| &**name);
        let otherwise = match name.split_once(':') {
            Some((folder, _)) if !folder.is_empty() => {
                format!("is the graph file in `{folder}` included?")
            }
            _ => "name a task here; files belong in `inputs`".into(),
        };
        Diagnostic::new(message, did_you_mean(name, names, &otherwise))
    }

    /// How this file would write a task's name.
    fn written_name(self, full: &str) -> Cow<'_, str> {
        let Some(folder) = self.folder else { return full.into() };
        match full.strip_prefix(folder).and_then(|rest| rest.strip_prefix(':')) {
            Some(own) => own.into(),
            None if full.contains(':') => full.into(),
            None => format!(":{full}").into(),
        }
    }
}
