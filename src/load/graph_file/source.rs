//! Reads a graph file and loads its graph. The JSON of a large TOML file is saved for the next load,
//! under a header that ties it to this text and this version of weaver, so it is never stale.

use std::ops::Range;
use std::path::Path;

use super::declare::build_graph;
use super::from_toml::{self, SourceMap};
use super::syntax;
use crate::digest::Digest;
use crate::durable::{self, Staged};
use crate::graph::{Graph, Size};
use crate::load::diagnostic::Diagnostic;
use crate::load::error::LoadError;
use crate::load::text::{self, TextError};

pub const NAMES: [&str; 2] = ["weaver.toml", "weaver.json"];

const MAX_SIZE: Size = Size(256 << 20);

/// A TOML file this large is worth saving as JSON, which reads several times faster.
const WORTH_SAVING: usize = 16 << 10;

/// A graph file's text.
pub struct GraphFile {
    name: String,
    text: String,
    is_json: bool,
    /// The JSON of a large TOML file, if it had to be made and is not saved yet.
    unsaved_json: Option<String>,
}

impl GraphFile {
    /// `name` is relative to the workspace, which is the current folder, or absolute.
    pub fn read(name: &str) -> Result<Self, LoadError> {
        let text = text::read(Path::new(name), MAX_SIZE).map_err(|error| {
            let hint = match error {
                TextError::Io(_) => "check the path and its permissions",
                TextError::TooLarge(_) => "use a batch (`foreach`) in place of many similar tasks",
                _ => "save the file as UTF-8",
            };
            let place = error.line().map_or(name.to_owned(), |line| format!("{name}:{line}"));
            LoadError::new(&place, Diagnostic::new(error.to_string(), hint))
        })?;
        let extension = Path::new(name).extension().unwrap_or_default().to_ascii_lowercase();
        let is_json = match extension.to_str() {
            Some("json") => true,
            Some("toml") => false,
            Some("yaml" | "yml") => return Err(LoadError::new(name, syntax::yaml())),
            _ => text.trim_start().starts_with('{'),
        };
        Ok(Self { name: name.to_owned(), text, is_json, unsaved_json: None })
    }

    /// `saved` is the file in which `save_json` may have left this TOML's JSON.
    pub fn load(&mut self, root: &Path, saved: &Path) -> Result<Graph, LoadError> {
        if self.is_json {
            return self.build(&self.text, root);
        }
        let is_large = self.text.len() >= WORTH_SAVING;
        if is_large
            && let Ok(content) = std::fs::read_to_string(saved)
            && let Some((header, json)) = content.split_once('\n')
            && header == self.header(json)
        {
            return self.build(json, root);
        }
        let json = from_toml::rewrite(&self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            LoadError::new(&self.name, syntax::toml(&self.text, &error)).at(&self.text, span)
        })?;
        let graph = self.build(&json, root)?;
        if is_large {
            self.unsaved_json = Some(json);
        }
        Ok(graph)
    }

    /// Spares the next load from parsing the TOML again. The copy is checked when it is read, so it
    /// needs no sync, and losing it costs only time.
    pub fn save_json(self, saved: &Path) {
        let Some(json) = &self.unsaved_json else { return };
        let save = || {
            let mut staged = Staged::create(saved.parent().unwrap_or(saved))?;
            staged.write(format!("{}\n", self.header(json)).as_bytes())?;
            staged.write(json.as_bytes())?;
            durable::remove(saved)?;
            staged.rename_to(saved)
        };
        if let Err(error) = save() {
            tracing::debug!("the parsed graph is not kept: {error}");
        }
    }

    fn header(&self, json: &str) -> String {
        let version = env!("CARGO_PKG_VERSION");
        let source = Digest::of(&self.text);
        format!("weaver-graph {version} {source} {:08x}", crc32fast::hash(json.as_bytes()))
    }

    fn build(&self, json: &str, root: &Path) -> Result<Graph, LoadError> {
        let schema = serde_json::from_str(json).map_err(|error| {
            let span = syntax::json_span(json, &error);
            self.error_at(span.clone(), syntax::json(json, &error, span.start))
        })?;
        build_graph(schema, &self.name, root)
            .map_err(|error| self.error_at(error.site.locate(json), error.diagnostic))
    }

    /// `span` is in the JSON. For a TOML file, it is mapped back to the TOML.
    fn error_at(&self, mut span: Range<usize>, diagnostic: Diagnostic) -> LoadError {
        if !self.is_json
            && let Ok(map) = SourceMap::of(&self.text)
        {
            span = map.toml_span(span.start);
        }
        LoadError::new(&self.name, diagnostic).at(&self.text, span)
    }
}
