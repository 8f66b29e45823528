//! Where in the document something is wrong. A check names a `Site`, and only when one fails is that
//! site looked up in the text, so a valid graph pays nothing for its error messages.

use std::ops::Range;

use serde_json::value::RawValue;

use crate::graph::{TaskId, normalize};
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

    pub fn task(id: TaskId) -> Self {
        Self::top("tasks").nth(id.index())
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
        SiteError { site: self.clone(), diagnostic: Diagnostic::new(message, hint) }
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

impl From<BuildError> for SiteError {
    fn from(BuildError { task, field, entry, diagnostic }: BuildError) -> Self {
        let site = Site::task(task).field(key_of(field));
        let site = match (field, entry) {
            (_, None) => site,
            (TaskField::Env | TaskField::Axes, Some(name)) => site.field(&name),
            (_, Some(text)) => site.element(&text),
        };
        Self { site, diagnostic }
    }
}

/// What a graph file calls the field.
fn key_of(field: TaskField) -> &'static str {
    match field {
        TaskField::Name => "name",
        TaskField::Command => "run",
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
        let inner = || as_string(children(self.value).first()?.value);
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
