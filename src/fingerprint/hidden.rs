//! The output folders that a walk came upon and did not enter. The graph had to guess which outputs are
//! folders that a glob would enter; only the walk tells.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::error::InputError;
use super::walk::HiddenFolder;
use crate::graph::{Graph, Relatives, SetId, TaskId, Tree};

/// From this many questions on, readers share their answers.
const MANY_QUESTIONS: usize = 64;

#[derive(Default)]
pub(super) struct HiddenFolders {
    pub folders: Vec<HiddenFolder>,
    questions: AtomicUsize,
    shared: OnceLock<Box<SharedAnswers>>,
}

/// Readers with the same producers upstream and downstream see the same folders.
struct SharedAnswers {
    producers: HashSet<TaskId>,
    upstream: Relatives,
    downstream: Relatives,
    trees: Mutex<HashMap<(SetId, SetId), Arc<Tree>>>,
}

impl HiddenFolders {
    pub fn new(folders: Vec<HiddenFolder>) -> Self {
        Self { folders, ..Self::default() }
    }

    /// The tree that was walked, with the folders of the reader's upstream tasks shown. Those of
    /// downstream tasks stay hidden, and those of unordered tasks are refused.
    pub fn tree_for(
        &self,
        graph: &Graph,
        tree: &Tree,
        reader: TaskId,
    ) -> Result<Arc<Tree>, InputError> {
        let is_asked_often = self.questions.fetch_add(1, Ordering::Relaxed) >= MANY_QUESTIONS;
        let shared =
            is_asked_often.then(|| self.shared.get_or_init(|| self.prepare_sharing(graph)));
        let Some(shared) = shared.filter(|it| !it.producers.contains(&reader)) else {
            return self.search(graph, tree, reader);
        };
        let relatives = (shared.upstream.of(reader), shared.downstream.of(reader));
        if let Some(known) = shared.trees.lock().get(&relatives) {
            return Ok(known.clone());
        }
        let found = self.search(graph, tree, reader)?;
        shared.trees.lock().insert(relatives, found.clone());
        Ok(found)
    }

    fn prepare_sharing(&self, graph: &Graph) -> Box<SharedAnswers> {
        let producers: HashSet<TaskId> = self.folders.iter().map(|it| it.producer).collect();
        let is_producer = |task| producers.contains(&task);
        Box::new(SharedAnswers {
            upstream: Relatives::upstream(&graph.dag, is_producer, |_, _| true),
            downstream: Relatives::downstream(&graph.dag, is_producer, |_, _| true),
            producers,
            trees: Mutex::default(),
        })
    }

    fn search(&self, graph: &Graph, tree: &Tree, reader: TaskId) -> Result<Arc<Tree>, InputError> {
        let is_upstream = graph.dag.upstream_of(&[reader]);
        let is_downstream = graph.dag.downstream_of(&[reader]);
        let mut visible = tree.visible.to_vec();
        for hidden in self.folders.iter().filter(|it| !is_downstream[it.producer.index()]) {
            if !is_upstream[hidden.producer.index()] {
                return Err(InputError::UnorderedFolder {
                    glob: tree.glob.text().into(),
                    folder: graph.paths.text(hidden.path).into(),
                    producer: graph.task(hidden.producer).name.to_string(),
                });
            }
            visible.push(hidden.producer);
        }
        visible.sort_unstable();
        Ok(Arc::new(tree.showing(visible.into())))
    }
}
