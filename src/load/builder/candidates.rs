//! Candidate edges, from the tasks whose outputs a glob may match to the tasks that read the glob.
//! `**/*.c` may match what a task downstream of its reader writes, so a candidate is accepted only
//! as far as it makes no cycle, and the more confident one goes first.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::candidate::{Candidate, Confidence};
use super::split::break_cycles;
use crate::graph::{Cycle, Dag, Owners, Paths, Reach, TaskId, Tree, TreeKind};

/// At most two: one for the outputs that the tree surely reaches, and one for those that it reaches
/// only if they are folders.
pub fn candidates_of(
    tree: &Tree,
    readers: &[TaskId],
    paths: &Paths,
    owners: &Owners,
    mut is_shown: impl FnMut(TaskId) -> bool,
) -> Vec<Candidate> {
    let mut reached: BTreeMap<TaskId, Reach> = BTreeMap::new();
    let excludes = tree.excludes.as_deref().unwrap_or_default();
    for (producer, reach) in owners.reached_by(paths, &tree.glob, excludes) {
        let best = reached.entry(producer).or_insert(reach);
        *best = reach.max(*best);
    }
    reached.retain(|&producer, _| is_shown(producer));
    let mut candidates = Vec::new();
    for (wanted, confidence) in
        [(Reach::Yes, confidence_in(tree)), (Reach::IfFolder, Confidence::Guess)]
    {
        let producers: Arc<[TaskId]> =
            reached.iter().filter(|&(_, &reach)| reach == wanted).map(|(&task, _)| task).collect();
        if !producers.is_empty() {
            let readers = readers.to_vec();
            candidates.push(Candidate { tree: tree.identity, producers, readers, confidence });
        }
    }
    candidates
}

fn confidence_in(tree: &Tree) -> Confidence {
    // Only a stand-in that an item file has narrowed belongs to a batch by now.
    if tree.glob.is_all_placeholders() || tree.batch.is_some() || tree.kind == TreeKind::Git {
        return Confidence::Guess;
    }
    if !tree.glob.is_catch_all() {
        return Confidence::Specific;
    }
    let base = tree.glob.base();
    Confidence::CatchAll { depth: if base == "." { 0 } else { base.split('/').count() } }
}

/// Adds as much of the candidates as makes no cycle, and returns what it added. `dag` is left sorted.
/// `is_batch` is by task.
pub fn add_acyclic(
    dag: &mut Dag,
    mut candidates: Vec<Candidate>,
    is_batch: &[bool],
) -> Result<Vec<Candidate>, Cycle> {
    let mut with_all = with_edges(dag, &candidates, is_batch);
    if with_all.sort().is_ok() {
        *dag = with_all;
        return Ok(candidates);
    }
    candidates.sort_by_key(|candidate| Reverse(candidate.confidence));
    let mut accepted = Vec::new();
    for equals in candidates.chunk_by(|a, b| a.confidence == b.confidence) {
        let kept = break_cycles(dag, equals)?;
        *dag = with_edges(dag, &kept, is_batch);
        dag.sort()?;
        accepted.extend(kept);
    }
    Ok(accepted)
}

/// No junction follows a batch, because each of its readers may wait for other items of it.
fn with_edges(dag: &Dag, candidates: &[Candidate], is_batch: &[bool]) -> Dag {
    let mut dag = dag.clone();
    for candidate in candidates {
        let (batches, others): (Vec<TaskId>, Vec<TaskId>) =
            candidate.producers.iter().partition(|producer| is_batch[producer.index()]);
        dag.add_junction(&others, &candidate.readers);
        for batch in batches {
            for &reader in &candidate.readers {
                dag.add_dependency(batch, reader);
            }
        }
    }
    dag
}
