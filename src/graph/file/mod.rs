//! The graph file. TOML is first rewritten as JSON, so that one schema, one reader and one way of
//! finding an error's place serve both.

mod from_toml;
mod locate;
pub mod schema;
mod syntax;

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;

use super::text::{self, TextError};
use super::{Graph, GraphError, Size, build};
use crate::digest::Digest;
use crate::durable::{self, Staged};

pub const NAMES: [&str; 2] = ["weaver.toml", "weaver.json"];

const MAX_SIZE: Size = Size(256 << 20);

/// A TOML file this large is worth keeping as JSON, which reads several times faster.
const WORTH_KEEPING: usize = 16 << 10;

/// A graph file's text.
pub struct Source {
    name: String,
    text: String,
    is_json: bool,
    /// The JSON of a large TOML file, if it had to be made and is not kept yet.
    fresh_json: Option<String>,
}

impl Source {
    /// `name` is relative to the workspace, which is the current folder, or absolute.
    pub fn read(name: &str) -> Result<Self, GraphError> {
        let text = text::read(Path::new(name), MAX_SIZE).map_err(|error| {
            let hint = match error {
                TextError::Io(_) => "check the path and its permissions",
                TextError::TooLarge(_) => "use a batch (`foreach`) in place of many similar tasks",
                _ => "save the file as UTF-8",
            };
            let place = error.line().map_or(name.to_owned(), |line| format!("{name}:{line}"));
            GraphError::new(&place, error.to_string(), hint)
        })?;
        let extension = Path::new(name).extension().unwrap_or_default().to_ascii_lowercase();
        let is_json = match extension.to_str() {
            Some("json") => true,
            Some("toml") => false,
            Some("yaml" | "yml") => return Err(syntax::yaml(name)),
            _ => text.trim_start().starts_with('{'),
        };
        Ok(Self { name: name.to_owned(), text, is_json, fresh_json: None })
    }

    /// `kept` is the file in which [`Self::keep`] may have left this TOML's JSON.
    pub fn load(&mut self, root: &Path, kept: &Path) -> Result<Graph, GraphError> {
        if self.is_json {
            return self.build(&self.text, root);
        }
        let large = self.text.len() >= WORTH_KEEPING;
        let stored = large.then(|| std::fs::read_to_string(kept).ok()).flatten();
        let json = match stored.as_deref().and_then(|stored| stored.split_once('\n')) {
            Some((header, json)) if header == self.header(json) => Cow::Borrowed(json),
            _ => Cow::Owned(self.rewrite(None)?),
        };
        let graph = self.build(&json, root)?;
        if let (Cow::Owned(json), true) = (json, large) {
            self.fresh_json = Some(json);
        }
        Ok(graph)
    }

    /// Saves the next load from parsing the TOML again. The copy is checked when it is read, so it
    /// needs no sync, and losing it costs only time.
    pub fn keep(self, kept: &Path) {
        let save = |json: &str| {
            let mut staged = Staged::create(kept.parent().unwrap_or(kept))?;
            staged.write(format!("{}\n", self.header(json)).as_bytes())?;
            staged.write(json.as_bytes())?;
            durable::remove(kept)?;
            staged.rename_to(kept)
        };
        if let Some(Err(error)) = self.fresh_json.as_deref().map(save) {
            tracing::debug!("the parsed graph is not kept: {error}");
        }
    }

    fn header(&self, json: &str) -> String {
        let (version, source) = (env!("CARGO_PKG_VERSION"), Digest::of(&self.text));
        format!("weaver-graph {version} {source} {:08x}", crc32fast::hash(json.as_bytes()))
    }

    fn rewrite(&self, places: Option<&mut from_toml::Places>) -> Result<String, GraphError> {
        from_toml::rewrite(&self.text, places).map_err(|e| syntax::toml(&self.name, &self.text, &e))
    }

    fn build(&self, json: &str, root: &Path) -> Result<Graph, GraphError> {
        let schema = serde_json::from_str(json).map_err(|error| {
            let (message, hint, span) = syntax::json(json, &error);
            self.error(message, hint, span)
        })?;
        build::build(schema, &self.name, root).map_err(|problem| {
            self.error(problem.message, problem.hint, locate::locate(json, &problem.site))
        })
    }

    /// `span` is in the JSON.
    fn error(&self, message: String, hint: String, mut span: Range<usize>) -> GraphError {
        let mut places = from_toml::Places::default();
        if !self.is_json && self.rewrite(Some(&mut places)).is_ok() {
            span = places.source_of(span.start);
        }
        GraphError::new(&self.name, message, hint).at(&self.text, span)
    }
}
