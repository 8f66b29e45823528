//! Splits the candidates that would make a cycle, by which of their producers each reader may still wait
//! for. Thousands of readers may each keep all but a few of thousands of producers, so until the end a
//! reader's producers are a shared list and its exceptions.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::candidate::{Candidate, Confidence};
use crate::graph::{Cycle, Dag, Node, Relatives, TaskId};

/// Some readers of a candidate, and the producers that they keep. Every list is sorted.
struct Share {
    readers: Vec<TaskId>,
    producers: Producers,
}

#[derive(Clone)]
struct Producers {
    list: Arc<[TaskId]>,
    /// Some of `list`.
    except: Vec<TaskId>,
    /// None of `list`.
    also: Vec<TaskId>,
}

/// The cycles that there would be with further edges, and the producers that `dag` has before and after
/// each task on its cycle.
struct Cycles {
    components: Vec<Option<usize>>,
    upstream: Relatives,
    downstream: Relatives,
}

/// No reader waits for a producer that is downstream of it in `dag`. Where candidates still contradict
/// each other, guesses are dropped, and anything surer is a cycle. All have the same confidence.
pub fn break_cycles(dag: &Dag, candidates: &[Candidate]) -> Result<Vec<Candidate>, Cycle> {
    let mut shares = Vec::from_iter(candidates.iter().map(|it| vec![Share::whole(it)]));
    let cycles = Cycles::of(dag, candidates, &with_shares(dag, &shares));
    for (candidate, own) in candidates.iter().zip(&mut shares) {
        *own = without_downstream(candidate, &cycles)?;
    }
    let mut with_kept = with_shares(dag, &shares);
    match with_kept.sort() {
        Ok(()) => {}
        Err(cycle) if candidates[0].confidence != Confidence::Guess => return Err(cycle),
        Err(_) => {
            let cycles = Cycles::of(dag, candidates, &with_kept);
            for (candidate, own) in candidates.iter().zip(&mut shares) {
                *own = without_unordered(candidate, own, &cycles);
            }
        }
    }
    Ok(candidates.iter().zip(shares).flat_map(|(it, own)| as_candidates(it, own)).collect())
}

/// A reader also gives up the producers that read the same glob and are unordered with it. Such a pair is
/// a cycle by itself.
fn without_downstream(candidate: &Candidate, cycles: &Cycles) -> Result<Vec<Share>, Cycle> {
    let Candidate { producers: all, readers, .. } = candidate;
    let mut groups: BTreeMap<_, Vec<TaskId>> = BTreeMap::new();
    for &reader in readers {
        let as_producer = has(all, reader).then(|| (cycles.at(reader), cycles.upstream.of(reader)));
        groups.entry((cycles.downstream.of(reader), as_producer)).or_default().push(reader);
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_unstable_by_key(|(_, readers)| readers[0]);

    let mut by_cycle = HashMap::new();
    let mut shares = Vec::new();
    for ((downstream, as_producer), own) in groups {
        let downstream = cycles.downstream.members(downstream);
        let mut list = all.clone();
        let mut also = Vec::new();
        if let Some((cycle, upstream)) = as_producer {
            let (fellows, others) = by_cycle.entry(cycle).or_insert_with(|| {
                let is_fellow = |&&it: &&TaskId| cycles.at(it) == cycle && has(readers, it);
                let (fellows, others): (Vec<TaskId>, Vec<TaskId>) = all.iter().partition(is_fellow);
                (fellows, Arc::from(others))
            });
            list = Arc::clone(others);
            also = among(fellows, cycles.upstream.members(upstream));
            let is_unordered =
                |&&it: &&TaskId| it != own[0] && !has(&also, it) && !has(&downstream, it);
            if candidate.confidence != Confidence::Guess
                && let Some(&fellow) = fellows.iter().find(is_unordered)
            {
                return Err(Cycle(vec![own[0], fellow]));
            }
        }
        let except = among(&list, downstream);
        shares.push(Share { readers: own, producers: Producers { list, except, also } });
    }
    Ok(shares)
}

/// Of the producers on its own cycle, a reader keeps only those that are upstream of it anyway.
fn without_unordered(candidate: &Candidate, shares: &[Share], cycles: &Cycles) -> Vec<Share> {
    let mut lists: HashMap<_, Arc<[TaskId]>> = HashMap::new();
    let mut split = Vec::new();
    for Share { readers, producers } in shares {
        let mut groups: BTreeMap<_, Vec<TaskId>> = BTreeMap::new();
        for &reader in readers {
            groups.entry((cycles.at(reader), cycles.upstream.of(reader))).or_default().push(reader);
        }
        for ((cycle, upstream), readers) in groups {
            let off_cycle = |tasks: &[TaskId]| {
                let is_off = |&task: &TaskId| cycle.is_none() || cycles.at(task) != cycle;
                Vec::from_iter(tasks.iter().copied().filter(is_off))
            };
            let list = lists.entry((producers.list.as_ptr(), cycle));
            let list = list.or_insert_with(|| off_cycle(&producers.list).into()).clone();
            let mut also = among(&candidate.producers, cycles.upstream.members(upstream));
            also.extend(off_cycle(&producers.also));
            also.sort_unstable();
            let except = off_cycle(&producers.except);
            split.push(Share { readers, producers: Producers { list, except, also } });
        }
    }
    split
}

fn as_candidates(candidate: &Candidate, shares: Vec<Share>) -> Vec<Candidate> {
    let mut same: BTreeMap<_, Share> = BTreeMap::new();
    for share in shares {
        let Producers { list, except, also } = share.producers.clone();
        let unread = Share { readers: Vec::new(), producers: share.producers };
        same.entry((list.as_ptr(), except, also)).or_insert(unread).readers.extend(share.readers);
    }
    let mut readers_by_producers: BTreeMap<Vec<TaskId>, Vec<TaskId>> = BTreeMap::new();
    for Share { readers, producers: Producers { list, except, mut also } } in same.into_values() {
        also.extend(list.iter().filter(|&&producer| !has(&except, producer)));
        also.sort_unstable();
        readers_by_producers.entry(also).or_default().extend(readers);
    }
    readers_by_producers.remove(&Vec::new());
    let part = |(producers, mut readers): (Vec<TaskId>, Vec<TaskId>)| {
        readers.sort_unstable();
        Candidate { producers: producers.into(), readers, ..*candidate }
    };
    readers_by_producers.into_iter().map(part).collect()
}

/// The graph with a path from each share's producers to its readers. A list gets a binary tree of
/// junctions, so that any stretch of it between two exceptions is a few of those.
fn with_shares(dag: &Dag, shares: &[Vec<Share>]) -> Dag {
    let mut dag = dag.clone();
    let mut trees = HashMap::new();
    for Share { readers, producers: Producers { list, except, also } } in shares.iter().flatten() {
        let tree = trees.entry(list.as_ptr()).or_insert_with(|| {
            // The children of the node at `n` are at `2n` and `2n + 1`, and the second half is the list.
            let mut tree = Vec::from_iter(list.iter().chain(&**list).map(|&task| Node::from(task)));
            for at in (1..list.len()).rev() {
                tree[at] = dag.join([tree[2 * at], tree[2 * at + 1]]);
            }
            tree
        });
        let mut nodes = Vec::from_iter(also.iter().map(|&task| Node::from(task)));
        let gaps = except.iter().filter_map(|task| list.binary_search(task).ok());
        let mut start = 0;
        for end in gaps.chain([list.len()]) {
            let (mut left, mut right) = (start + list.len(), end + list.len());
            while left < right {
                nodes.extend((left % 2 == 1).then(|| tree[left]));
                nodes.extend((right % 2 == 1).then(|| tree[right - 1]));
                (left, right) = (left.div_ceil(2), right / 2);
            }
            start = end + 1;
        }
        let junction = dag.join(nodes);
        for &reader in readers {
            dag.add_dependency(junction, reader);
        }
    }
    dag
}

impl Share {
    fn whole(candidate: &Candidate) -> Self {
        let list = candidate.producers.clone();
        let producers = Producers { list, except: Vec::new(), also: Vec::new() };
        Self { readers: candidate.readers.clone(), producers }
    }
}

impl Cycles {
    fn of(dag: &Dag, candidates: &[Candidate], with_further_edges: &Dag) -> Self {
        let components = with_further_edges.cyclic_components();
        let producers: HashSet<TaskId> =
            candidates.iter().flat_map(|it| it.producers.iter().copied()).collect();
        let is_producer = |task| producers.contains(&task);
        // A path between two nodes of a cycle never leaves it.
        let is_on_cycle = |from: Node, to: Node| {
            components[from.index()].is_some() && components[from.index()] == components[to.index()]
        };
        Self {
            upstream: Relatives::upstream(dag, is_producer, is_on_cycle),
            downstream: Relatives::downstream(dag, is_producer, is_on_cycle),
            components,
        }
    }

    fn at(&self, task: TaskId) -> Option<usize> {
        self.components[task.index()]
    }
}

fn has(sorted: &[TaskId], task: TaskId) -> bool {
    sorted.binary_search(&task).is_ok()
}

fn among(sorted: &[TaskId], mut tasks: Vec<TaskId>) -> Vec<TaskId> {
    tasks.retain(|&task| has(sorted, task));
    tasks
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::digest::Digest;

    /// Each is a tree, a producer and a reader.
    type Edges = BTreeSet<(Digest, TaskId, TaskId)>;

    fn edges_of(candidates: &[Candidate]) -> Edges {
        let mut edges = Edges::new();
        for Candidate { tree, producers, readers, .. } in candidates {
            for &producer in producers.iter() {
                edges.extend(readers.iter().map(|&reader| (*tree, producer, reader)));
            }
        }
        edges
    }

    /// The rules, edge by edge. `None` is a cycle.
    fn by_the_rules(dag: &Dag, candidates: &[Candidate]) -> Option<Edges> {
        let with = |edges: &Edges| {
            let mut dag = dag.clone();
            edges.iter().for_each(|&(_, from, to)| dag.add_dependency(from, to));
            dag
        };
        let is_before = |dag: &Dag, a: TaskId, b: TaskId| dag.downstream_of(&[a])[b.index()];
        let all = edges_of(candidates);
        let mut kept = all.clone();
        kept.retain(|&(_, producer, reader)| !is_before(dag, reader, producer));
        if candidates[0].confidence != Confidence::Guess {
            return with(&kept).sort().is_ok().then_some(kept);
        }
        kept.retain(|&(tree, a, b)| is_before(dag, a, b) || !all.contains(&(tree, b, a)));
        let with_kept = with(&kept);
        kept.retain(|&(_, a, b)| is_before(dag, a, b) || !is_before(&with_kept, b, a));
        Some(kept)
    }

    #[test]
    fn fuzz_shared_lists_give_what_the_rules_do_edge_by_edge() {
        crate::fuzz::check(3000, 0..u64::MAX, |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut tasks = Vec::from_iter((0..random.usize(2..14)).map(TaskId::new));
            random.shuffle(&mut tasks);
            let mut dag = Dag::new(tasks.len());
            for _ in 0..random.usize(..2 * tasks.len()) {
                let to = random.usize(1..tasks.len());
                dag.add_dependency(tasks[random.usize(..to)], tasks[to]);
            }
            assert!(dag.sort().is_ok());
            let confidence = if random.bool() { Confidence::Guess } else { Confidence::Specific };
            let count = random.u8(1..4);
            let mut some = || {
                let amount = random.usize(1..=tasks.len().div_ceil(2));
                let mut chosen = random.choose_multiple(tasks.iter().copied(), amount);
                chosen.sort_unstable();
                chosen
            };
            let candidate = |number| {
                let tree = Digest::of([number]);
                Candidate { tree, producers: some().into(), readers: some(), confidence }
            };
            let candidates = Vec::from_iter((0..count).map(candidate));
            let kept = break_cycles(&dag, &candidates).ok();
            assert!(kept.as_deref().map(edges_of) == by_the_rules(&dag, &candidates));
        });
    }
}
