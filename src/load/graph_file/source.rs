//! Loads the graph of a graph file, from the form in which an earlier run has saved it if there is one.

use std::path::Path;
use std::sync::Arc;

use super::declare::{BuiltGraph, build_graph};
use super::document::Document;
use super::include::gather;
use super::params::Settings;
use super::saved;
use crate::graph::{Graph, Options};
use crate::load::error::LoadError;

pub const NAMES: [&str; 2] = ["weaver.toml", "weaver.json"];

/// The top file of a graph.
pub struct GraphFile {
    document: Document,
    /// Those that the document lacks, if it is the saved one.
    saved_tasks: Vec<u8>,
    /// Once it has been loaded: the options of its plain tasks, if those can be saved.
    plain_options: Option<Arc<Options>>,
}

pub struct LoadedGraph {
    pub graph: Graph,
    pub warnings: Vec<String>,
}

impl GraphFile {
    /// `name` is relative to the workspace, which is the current folder, or absolute. `saved` is the
    /// file in which [`Self::save`] may have left it.
    pub fn read(name: &str, saved: &Path) -> Result<Self, LoadError> {
        let (document, saved_tasks) = match saved::read(saved, name) {
            Some((json, tasks)) => (Document::of_saved(name, json), tasks),
            None => (Document::read(name)?, Vec::new()),
        };
        Ok(Self { document, saved_tasks, plain_options: None })
    }

    /// `root` is the workspace's absolute path.
    pub fn load(&mut self, root: &Path, settings: &Settings) -> Result<LoadedGraph, LoadError> {
        let mut warnings = Vec::new();
        let included = boxcar::Vec::new();
        let saved_tasks = std::mem::take(&mut self.saved_tasks);
        let built = gather(&self.document, &included, root, &mut warnings)
            .and_then(|parts| build_graph(parts, &saved_tasks, root, settings, &mut warnings));
        match built {
            Ok(BuiltGraph { graph, plain_options }) => {
                self.plain_options = plain_options;
                Ok(LoadedGraph { graph, warnings })
            }
            // Only the file itself can show the line.
            Err(_) if self.document.is_saved => {
                self.document = Document::read(&self.document.name)?;
                self.load(root, settings)
            }
            Err(error) => Err(error),
        }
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

    /// Spares the next load most of its work, if the file is large. `graph` has just been loaded from it.
    pub fn save(self, graph: &Graph, saved: &Path) {
        if let Some(content) = self.document.digest_if_large
            && let Err(error) = saved::write(
                saved,
                content,
                self.document.json(),
                graph,
                self.plain_options.as_ref(),
            )
        {
            tracing::debug!("the loaded graph is not kept: {error}");
        }
    }
}
