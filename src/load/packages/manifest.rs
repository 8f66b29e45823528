//! What the readers of all kinds of package workspace share: a manifest, and the member that it makes.

use std::path::Path;

use crate::graph::batch::Value;
use crate::graph::{escape, path_in};
use crate::load::consulted;
use crate::load::data_file;
use crate::load::diagnostic::Diagnostic;
use crate::load::error::LoadError;
use crate::load::json::parse_value;
use crate::load::path_pattern::PathPattern;
use crate::load::text;

/// Its paths are normalized, and relative to weaver's workspace.
pub struct Manifest {
    pub file: String,
    pub folder: String,
    pub content: Value,
}

pub struct Member {
    pub name: String,
    pub manifest: Manifest,
    /// Its dependencies, of which only some are members.
    pub uses: Vec<Dependency>,
    /// The folders of the local packages that it is built from, and that are no members.
    pub outsiders: Vec<String>,
}

/// How a manifest names a package.
pub enum Dependency {
    Name(String),
    Folder(String),
}

impl Manifest {
    pub fn read(file: &str) -> Result<Self, LoadError> {
        let content =
            data_file::read(file).or_else(|error| with_repeated_keys(file).ok_or(error))?;
        Ok(Self { file: file.to_owned(), folder: path_in(file, ".."), content })
    }

    pub fn error(&self, message: impl Into<String>, hint: &str) -> LoadError {
        LoadError::new(&self.file, Diagnostic::new(message, hint))
    }

    /// The list of strings in a field; empty if there is no such field.
    pub fn strings(&self, field: &str) -> Result<Vec<&str>, LoadError> {
        let strings = match self.content.at(field) {
            None => Some(Vec::new()),
            Some(Value::List(elements)) => elements.iter().map(as_text).collect(),
            Some(_) => None,
        };
        let hint = r#"write it like ["packages/*"]"#;
        strings.ok_or_else(|| self.error(format!("`{field}` is not a list of strings"), hint))
    }

    /// For the manifests with this name in the folders that one of its patterns matches.
    pub fn pattern(&self, folders: &str, name: &str) -> Result<PathPattern, LoadError> {
        let text = path_in(&escape(&self.folder), &format!("{folders}/{name}"));
        PathPattern::parse(&text).map_err(|cause| {
            self.error(format!("`{folders}` is not a valid glob: {cause}"), "correct it")
        })
    }

    pub fn find(&self, folders: &str, name: &str) -> Result<Vec<String>, LoadError> {
        let files = consulted::search(self.pattern(folders, name)?).map_err(|error| {
            self.error(format!("`{folders}` cannot be searched: {error}"), "check the permissions")
        })?;
        Ok(files.into_iter().collect())
    }
}

/// npm takes the last of a repeated key, and people repeat `"//"` for comments.
fn with_repeated_keys(file: &str) -> Option<Value> {
    let text = text::read(Path::new(file), data_file::MAX_SIZE).ok()?;
    parse_value(&serde_json::from_str::<serde_json::Value>(&text).ok()?.to_string()).ok()
}

pub fn as_text(value: &Value) -> Option<&str> {
    if let Value::Text(text) = value { Some(text) } else { None }
}

/// None for any other kind of value.
pub fn fields_of(table: Option<&Value>) -> &[(String, Value)] {
    if let Some(Value::Table(fields)) = table { fields } else { &[] }
}
