//! Candidate edges, from the tasks whose outputs a glob may match to the tasks that read the glob.
//! `**/*.c` may match what a task downstream of its reader writes, so a candidate is accepted only
//! as far as it makes no cycle, and the more confident one goes first.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::digest::Digest;
use crate::graph::{Cycle, Dag, Owners, Paths, Reach, TaskId, Tree, TreeKind};

/// An edge from each producer to each reader. Both lists are sorted.
pub struct Candidate {
    /// The identity of the readers' tree, while that shows no producer yet.
    pub tree: Digest,
    pub producers: Arc<[TaskId]>,
    pub readers: Vec<TaskId>,
    pub confidence: Confidence,
}

/// How sure it is that the readers mean to read the producers' outputs, the least sure first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Confidence {
    /// The output matches only if it turns out to be a folder, or the input is all that git shows.
    Guess,
    /// The glob takes all of a folder, as `src/**` does at depth 1.
    CatchAll { depth: usize },
    /// The glob chooses files by their names, as `gen/*.c` does.
    Specific,
}

/// What to do with a producer that is in a cycle with the reader, if no accepted edge orders the two.
#[derive(Clone, Copy, PartialEq)]
enum Unordered {
    Keep,
    Drop,
}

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
        let mut kept = break_cycles(dag, equals, is_batch, Unordered::Keep)?;
        // Guesses that still contradict each other are all dropped; anything surer is a cycle.
        if equals[0].confidence == Confidence::Guess {
            kept = break_cycles(dag, &kept, is_batch, Unordered::Drop)?;
        }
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

fn break_cycles(
    dag: &Dag,
    candidates: &[Candidate],
    is_batch: &[bool],
    unordered: Unordered,
) -> Result<Vec<Candidate>, Cycle> {
    let components = with_edges(dag, candidates, is_batch).cyclic_components();
    let mut kept = Vec::new();
    for candidate in candidates {
        kept.extend(split(candidate, dag, &components, unordered)?);
    }
    Ok(kept)
}

/// Splits a candidate so that no reader waits for a producer that is downstream of it in `dag`.
/// `components` are the cycles that there would be if no candidate were split.
fn split(
    candidate: &Candidate,
    dag: &Dag,
    components: &[Option<usize>],
    unordered: Unordered,
) -> Result<Vec<Candidate>, Cycle> {
    let mut readers_by_producers: BTreeMap<Vec<TaskId>, Vec<TaskId>> = BTreeMap::new();
    let mut in_no_cycle = Vec::new();
    for &reader in &candidate.readers {
        if components[reader.index()].is_some() {
            let producers = producers_for(reader, candidate, dag, components, unordered)?;
            readers_by_producers.entry(producers).or_default().push(reader);
        } else {
            in_no_cycle.push(reader);
        }
    }
    let part = |producers, readers| Candidate { producers, readers, ..*candidate };
    let mut parts = Vec::new();
    for (producers, readers) in readers_by_producers {
        parts.push(part(producers.into(), readers));
    }
    parts.push(part(candidate.producers.clone(), in_no_cycle));
    parts.retain(|part| !part.producers.is_empty() && !part.readers.is_empty());
    Ok(parts)
}

/// The candidate's producers that a reader in a cycle may still wait for.
fn producers_for(
    reader: TaskId,
    candidate: &Candidate,
    dag: &Dag,
    components: &[Option<usize>],
    unordered: Unordered,
) -> Result<Vec<TaskId>, Cycle> {
    let upstream = dag.upstream_of(&[reader]);
    let downstream = dag.downstream_of(&[reader]);
    let is_producer_too = candidate.producers.binary_search(&reader).is_ok();
    let mut kept = Vec::new();
    for &producer in candidate.producers.iter().filter(|producer| !downstream[producer.index()]) {
        let is_unordered = components[producer.index()] == components[reader.index()]
            && !upstream[producer.index()];
        // Two tasks that each read what the other writes are decided here, because n such tasks
        // would otherwise need n candidates of n producers each.
        let is_mutual =
            is_unordered && is_producer_too && candidate.readers.binary_search(&producer).is_ok();
        if is_mutual && candidate.confidence != Confidence::Guess {
            return Err(Cycle(vec![reader, producer]));
        }
        let is_dropped = is_mutual || (is_unordered && unordered == Unordered::Drop);
        if !is_dropped {
            kept.push(producer);
        }
    }
    Ok(kept)
}
