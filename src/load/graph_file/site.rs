//! Where in the document something is wrong. A check names a `Site`, and only when one fails is that
//! site looked up in the text, so a valid graph pays nothing for its error messages.

use std::ops::Range;

use serde_json::value::RawValue;

use crate::graph::{normalize, path_from};
use crate::load::builder::{BuildError, TaskField};
use crate::load::diagnostic::Diagnostic;
use crate::load::json::Members;

/// The steps from the top of the document to one value.
#[derive(Clone, Debug)]
pub struct Site(Vec<Step>);

#[derive(Clone, Debug)]
enum Step {
    Field(String),
    /// The nth entry of a table or a list.
    Nth(usize),
    /// The string in a list that has this text, or spells this path.
    Element(String),
}

#[derive(Debug)]
pub struct SiteError {
    pub site: Site,
    pub diagnostic: Diagnostic,
}

impl Site {
    pub fn top(field: &str) -> Self {
        Self(vec![Step::Field(field.to_owned())])
    }

    /// By the task's place in its file.
    pub fn task(index: usize) -> Self {
        Self::top("tasks").nth(index)
    }

    pub fn field(&self, name: &str) -> Self {
        self.followed_by(Step::Field(name.to_owned()))
    }

    pub fn nth(&self, index: usize) -> Self {
        self.followed_by(Step::Nth(index))
    }

    pub fn element(&self, text: &str) -> Self {
        self.followed_by(Step::Element(text.to_owned()))
    }

    fn followed_by(&self, step: Step) -> Self {
        Self(self.0.iter().cloned().chain([step]).collect())
    }

    pub fn error(&self, message: impl Into<String>, hint: impl Into<String>) -> SiteError {
        self.with(Diagnostic::new(message, hint))
    }

    pub fn with(&self, diagnostic: Diagnostic) -> SiteError {
        SiteError { site: self.clone(), diagnostic }
    }

    /// The same site, or `depfile` if it is the output that stands for that.
    pub fn or_depfile(self, depfile: Option<&str>) -> Self {
        match &self.0[..] {
            [tasks, task, Step::Field(field), Step::Element(text)]
                if field == "outputs" && depfile.is_some_and(|it| normalize(text) == it) =>
            {
                Self(vec![tasks.clone(), task.clone()]).field("depfile")
            }
            _ => self,
        }
    }

    /// The site's span in the text of a JSON document. If a step is not there, as for a field that
    /// comes from `[defaults]`, it is the span of the last step that is.
    pub fn locate(&self, json: &str) -> Range<usize> {
        let mut value = json;
        let mut underlined = &json[..0];
        for step in &self.0 {
            let children = children(value);
            let found = match step {
                Step::Nth(index) => children.get(*index),
                Step::Field(name) => children.iter().find(|child| child.has_key(name)),
                Step::Element(text) => children.iter().find(|child| child.spells(text)),
            };
            let Some(child) = found else { break };
            value = child.value;
            // A table or a list may span many lines, so its key is underlined in its place.
            underlined = child.key.filter(|_| value.starts_with(['{', '['])).unwrap_or(value);
        }
        let start = underlined.as_ptr().addr() - json.as_ptr().addr();
        start..start + underlined.len()
    }
}

impl SiteError {
    /// `index` is the task's place in its file, and `folder` that of an included file.
    pub fn of_task(error: BuildError, index: usize, folder: Option<&str>) -> Self {
        let BuildError { field, entry, diagnostic, .. } = error;
        let site = Site::task(index).field(key_of(field));
        let site = match (field, entry, folder) {
            (_, None, _) => site,
            (TaskField::Env | TaskField::Axes, Some(name), _) => site.field(&name),
            (TaskField::Paths(_), Some(path), Some(folder)) => {
                let (mark, path) = path.split_at(usize::from(path.starts_with('!')));
                site.element(&format!("{mark}{}", path_from(folder, &normalize(path))))
            }
            (TaskField::Deps, Some(name), Some(folder)) => {
                let own = name.strip_prefix(folder).and_then(|rest| rest.strip_prefix(':'));
                site.element(own.unwrap_or(&name))
            }
            (_, Some(text), _) => site.element(&text),
        };
        Self { site, diagnostic }
    }
}

/// What a graph file calls the field.
fn key_of(field: TaskField) -> &'static str {
    match field {
        TaskField::Name => "name",
        TaskField::Command => "run",
        TaskField::Args => "args",
        TaskField::Deps => "deps",
        TaskField::Paths(field) => field.name(),
        TaskField::Dir => "dir",
        TaskField::Depfile => "depfile",
        TaskField::Env => "env",
        TaskField::EnvFile => "env_file",
        TaskField::Tools => "tools",
        TaskField::Axes => "foreach",
        TaskField::Collect => "collect",
        TaskField::Persistent => "persistent",
    }
}

/// A member of a table or an element of a list, as slices of the JSON text.
struct Child<'a> {
    key: Option<&'a str>,
    value: &'a str,
}

impl Child<'_> {
    fn has_key(&self, name: &str) -> bool {
        self.key.and_then(as_string).is_some_and(|key| key == name)
    }

    fn spells(&self, path: &str) -> bool {
        // An entry such as `{ git = "src" }` is known by its value.
        let inner = || children(self.value).iter().find_map(|child| as_string(child.value));
        as_string(self.value).or_else(inner).is_some_and(|text| normalize(&text) == normalize(path))
    }
}

fn as_string(json: &str) -> Option<String> {
    serde_json::from_str(json).ok()
}

fn children(json: &str) -> Vec<Child<'_>> {
    if let Ok(Members::<&RawValue, &RawValue>(members)) = serde_json::from_str(json) {
        let members = members.into_iter();
        return members.map(|(key, it)| Child { key: Some(key.get()), value: it.get() }).collect();
    }
    let elements: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
    elements.into_iter().map(|element| Child { key: None, value: element.get() }).collect()
}
