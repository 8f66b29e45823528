//! Loads the graph of a graph file. The JSON of a large TOML file is saved for the next load, under a
//! header that ties it to this text and this version of weaver, so it is never stale.

use std::path::Path;

use super::declare::build_graph;
use super::document::Document;
use super::include::gather;
use super::params::Settings;
use crate::digest::Digest;
use crate::durable::{self, Staged};
use crate::graph::Graph;
use crate::load::error::LoadError;

pub const NAMES: [&str; 2] = ["weaver.toml", "weaver.json"];

/// A TOML file this large is worth saving as JSON, which reads several times faster.
const WORTH_SAVING: usize = 16 << 10;

/// The top file of a graph.
pub struct GraphFile {
    document: Document,
    is_saved: bool,
}

pub struct LoadedGraph {
    pub graph: Graph,
    pub warnings: Vec<String>,
}

impl GraphFile {
    /// `name` is relative to the workspace, which is the current folder, or absolute. `saved` is the
    /// file in which `save_json` may have left this TOML's JSON.
    pub fn read(name: &str, saved: &Path) -> Result<Self, LoadError> {
        let mut is_saved = false;
        let document = Document::read(name, |toml| {
            let json = (toml.len() >= WORTH_SAVING).then(|| saved_json(toml, saved)).flatten();
            is_saved = json.is_some();
            json
        })?;
        Ok(Self { document, is_saved })
    }

    /// `root` is the workspace's absolute path.
    pub fn load(&self, root: &Path, settings: &Settings) -> Result<LoadedGraph, LoadError> {
        let included = boxcar::Vec::new();
        let mut warnings = Vec::new();
        let parts = gather(&self.document, &included, root, &mut warnings)?;
        let graph = build_graph(parts, root, settings, &mut warnings)?;
        Ok(LoadedGraph { graph, warnings })
    }

    /// Whether the graph includes this file, be that broken. `root` is the workspace's absolute path.
    pub fn includes(&self, file: &str, root: &Path) -> bool {
        let included = boxcar::Vec::new();
        if !self.document.text.contains("include") {
            return false;
        }
        match gather(&self.document, &included, root, &mut Vec::new()) {
            Ok(_) => included.iter().any(|(_, document)| document.name == file),
            Err(error) => error.file == file || included.iter().any(|(_, it)| it.name == file),
        }
    }

    /// Spares the next load from parsing the TOML again. The copy is checked when it is read, so it
    /// needs no sync, and losing it costs only time.
    pub fn save_json(self, saved: &Path) {
        let Document { text, rewritten: Some(json), .. } = &self.document else { return };
        if self.is_saved || text.len() < WORTH_SAVING {
            return;
        }
        let save = || {
            let mut staged = Staged::create(saved.parent().unwrap_or(saved))?;
            staged.write(format!("{}\n", header(text, json)).as_bytes())?;
            staged.write(json.as_bytes())?;
            durable::remove(saved)?;
            staged.rename_to(saved)
        };
        if let Err(error) = save() {
            tracing::debug!("the parsed graph is not kept: {error}");
        }
    }
}

fn saved_json(toml: &str, saved: &Path) -> Option<String> {
    let mut content = std::fs::read_to_string(saved).ok()?;
    let (first_line, json) = content.split_once('\n')?;
    let json_start = (first_line == header(toml, json)).then_some(first_line.len() + 1)?;
    content.drain(..json_start);
    Some(content)
}

fn header(toml: &str, json: &str) -> String {
    let version = env!("CARGO_PKG_VERSION");
    format!("weaver-graph {version} {} {:08x}", Digest::of(toml), crc32fast::hash(json.as_bytes()))
}
