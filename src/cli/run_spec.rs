//! What a command has chosen to run. Its words get their meaning only when the graph is loaded: each is
//! a target of one kind or another, or an argument.

use super::error::CliError;
use super::location::Location;
use super::overrides::{Overrides, SetOption, as_arguments};
use crate::engine::{Again, Request, is_item_id};
use crate::load::graph_file::{GraphFile, LoadedGraph};
use crate::runs::{History, Run};

pub struct RunSpec {
    pub graph_file: String,
    /// Without what the shared options add to it.
    pub request: Request,
    /// The words after `--`, if that was given.
    pub last_words: Option<Vec<String>>,
    /// The run whose parameters and arguments hold, unless others are given.
    pub continues: Option<Run>,
    /// The run whose cache, executor and `--observe` to use, unless others are named.
    pub earlier: Option<Run>,
}

impl RunSpec {
    pub fn new(graph_file: String, request: Request) -> Self {
        Self { graph_file, request, last_words: None, continues: None, earlier: None }
    }

    /// Loads the graph, and gives the request its final targets and what it has changed in the graph.
    pub fn load(
        &mut self,
        location: &Location,
        set: &SetOption,
        history: &History,
    ) -> Result<(LoadedGraph, GraphFile), CliError> {
        let mut overrides = set.over(self.continues.as_ref());
        let (mut loaded, source) = location.load_file(&self.graph_file, &overrides)?;
        let request = &mut self.request;
        let graph = &loaded.graph;
        let target = |word: &String| {
            let is_id = is_item_id(word) && graph.lookup(word).is_none();
            let item = is_id.then(|| history.item_with_id(word)).flatten();
            item.map_or_else(|| location.target(graph, word), |name| name.to_string())
        };
        request.targets = request.targets.iter().map(target).collect();
        if let Some(words) = &self.last_words {
            match as_arguments(graph, &request.targets, words)? {
                Some(args) => overrides.args = Some(args),
                None => request.targets.extend(words.iter().map(target)),
            }
        }
        if let Some(Again::From(word) | Again::Only(word)) = &mut request.again {
            *word = location.target(graph, word);
        }
        if let Some(run) = self.continues.as_ref().filter(|_| request.targets.is_empty()) {
            request.targets.clone_from(&run.targets);
        }
        request.targets.sort();
        request.targets.dedup();
        overrides.apply_arguments(&mut loaded.graph)?;
        Overrides { set: request.set, args: request.args } = overrides;
        Ok((loaded, source))
    }
}

/// `None` without a `--`, which the parser does not tell from one with nothing after it.
pub fn given_last_words(words: &[String]) -> Option<Vec<String>> {
    std::env::args_os().any(|word| word == "--").then(|| words.to_vec())
}
