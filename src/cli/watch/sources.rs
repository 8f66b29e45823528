//! All that a watch waits on between two runs: the files that the graph was made from, and the sources of
//! its tasks. Only comparing those with the disk decides that something has changed.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::hints::Coverage;
use crate::fingerprint::{self, Baseline, Comparison};
use crate::graph::{Graph, PathId};
use crate::load::Consulted;

pub struct Sources {
    consulted: Arc<Consulted>,
    /// `None` if no run got as far as its tasks' sources.
    of_tasks: Option<(Graph, Baseline)>,
    /// The run was refused for what may lie in a file that is not known, so only another try will tell.
    pub are_incomplete: bool,
    /// By the absolute path under which an event names it.
    by_real_path: HashMap<PathBuf, Source>,
}

enum Source {
    OfGraph(String),
    OfTask(PathId),
}

impl Sources {
    pub fn new(consulted: Arc<Consulted>, graph: Graph, baseline: Baseline) -> Self {
        Self { of_tasks: Some((graph, baseline)), ..Self::of_graph_alone(consulted) }
    }

    /// For a graph that does not load.
    pub fn of_graph_alone(consulted: Arc<Consulted>) -> Self {
        Self { consulted, of_tasks: None, are_incomplete: false, by_real_path: HashMap::new() }
    }

    pub fn unknown(consulted: Arc<Consulted>) -> Self {
        Self { are_incomplete: true, ..Self::of_graph_alone(consulted) }
    }

    /// Whether the tasks are known to have no source at all.
    pub fn has_no_inputs(&self) -> bool {
        self.of_tasks.as_ref().is_some_and(|(_, baseline)| baseline.is_empty())
    }

    /// Those that have changed of the files that events have named.
    pub fn changed_among(&self, real_paths: &[PathBuf]) -> Vec<String> {
        let (mut changed, mut suspects) = (Vec::new(), Vec::new());
        for source in real_paths.iter().filter_map(|path| self.by_real_path.get(path)) {
            match source {
                Source::OfGraph(file) => {
                    changed.extend(self.consulted.has_changed(file).then(|| file.clone()))
                }
                Source::OfTask(path) => suspects.push(*path),
            }
        }
        if let Some((graph, baseline)) = &self.of_tasks {
            changed.extend(names(graph, baseline.changed_among(graph, &suspects)));
        }
        changed
    }

    /// Looks at everything. Returns what has changed, and what is to be watched from now on.
    pub fn compare(&mut self) -> (Vec<String>, Coverage) {
        let mut places = Places::default();
        let by_real_path = &mut self.by_real_path;
        by_real_path.clear();
        let mut changed =
            self.consulted.changed_matches(|path| _ = places.add_folder(Path::new(path)));
        if let Some((graph, baseline)) = &mut self.of_tasks {
            let Comparison { changed: of_tasks, folders, links } = baseline.compare(graph);
            changed.extend(names(graph, of_tasks));
            folders.into_iter().for_each(|folder| _ = places.add_folder(graph.paths.path(folder)));
            for (path, name) in baseline.files().keys().map(|&path| (path, path)).chain(links) {
                by_real_path.extend(
                    places
                        .add_file(graph.paths.path(name))
                        .map(|real| (real, Source::OfTask(path))),
                );
            }
        }
        for file in self.consulted.files() {
            changed.extend(self.consulted.has_changed(file).then(|| file.to_owned()));
            for path in [PathBuf::from(file)].into_iter().chain(std::fs::canonicalize(file)) {
                by_real_path.extend(
                    places.add_file(&path).map(|real| (real, Source::OfGraph(file.to_owned()))),
                );
            }
        }
        (
            changed,
            Coverage { files: by_real_path.keys().cloned().collect(), folders: places.folders },
        )
    }
}

fn names(graph: &Graph, paths: Vec<PathId>) -> impl Iterator<Item = String> {
    paths
        .into_iter()
        .map(|path| graph.paths.text(path).into_owned())
        .filter(|path| !is_of_open_editor(path))
}

/// Vim's swap file or Emacs's lock, which come with no save. One that a run has seen still counts when it goes.
pub fn is_of_open_editor(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    fingerprint::is_of_open_editor(name.as_bytes()) && Path::new(path).symlink_metadata().is_ok()
}

/// The folders in which a change to some paths would show.
#[derive(Default)]
struct Places {
    /// Absolute, and without symlinks.
    folders: HashSet<PathBuf>,
    /// For each that has been added: where it really is, if it is a folder.
    real: HashMap<PathBuf, Option<PathBuf>>,
}

impl Places {
    /// Returns the name that its events will have.
    fn add_file(&mut self, path: &Path) -> Option<PathBuf> {
        Some(self.add_folder(path.parent()?)?.join(path.file_name()?))
    }

    /// In the workspace, a folder further up may be renamed too. Outside it, those count only up to one
    /// that exists.
    fn add_folder(&mut self, path: &Path) -> Option<PathBuf> {
        if let Some(known) = self.real.get(path) {
            return known.clone();
        }
        let real =
            std::fs::canonicalize(Path::new(".").join(path)).ok().filter(|real| real.is_dir());
        self.folders.extend(real.clone());
        if let Some(parent) = path.parent().filter(|_| real.is_none() || path.is_relative()) {
            self.add_folder(parent);
        }
        self.real.insert(path.to_owned(), real.clone());
        real
    }
}
