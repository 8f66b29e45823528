//! Inferred edges: a task runs after the producers of what it reads. A named input always makes an
//! edge. A glob or a folder makes one unless the producer is downstream, in which case it does not
//! show that producer's outputs.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::glob::Reach;
use super::ignored::IgnoredOutputs;
use super::owners::Owners;
use super::problem::{Problem, Site};
use super::{Dag, Glob, Input, Paths, Task, TaskId, Tree, TreeKind, edits};
use crate::digest::Digest;
use crate::git::Git;

/// Producers that some readers would run after, if that makes no cycle.
#[derive(Clone)]
struct Offer {
    /// The view of the glob with no producer in it.
    tree: Digest,
    producers: Arc<[TaskId]>,
    readers: Vec<TaskId>,
    strength: Strength,
}

/// Where offers contradict each other, the stronger one is taken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Strength {
    /// The output matches only if it turns out to be a folder, or the input is all that git shows.
    Guess,
    /// The glob takes all of a folder at this depth.
    CatchAll(usize),
    Specific,
}

pub fn connect(
    tasks: &mut [Task],
    paths: &Paths,
    owners: &Owners,
    git: &Git,
) -> Result<Dag, Problem> {
    let mut dag = Dag::new(tasks.len());
    let mut trees: HashMap<Digest, (Arc<Tree>, Vec<TaskId>)> = HashMap::new();
    let mut producers = Vec::new();
    for task in tasks.iter_mut() {
        let (id, excludes) = (task.id, task.excludes.clone());
        producers.clear();
        producers.extend_from_slice(&task.deps);
        for input in task.reads_mut() {
            if let Input::Path(path) = *input {
                match owners.writer(paths, path) {
                    Some(writer) if writer == id => {
                        return Err(reads_itself(id, &paths.text(path)));
                    }
                    Some(writer) if owners.excludes_of(writer).is_empty() => producers.push(writer),
                    // What the writer leaves alone may be other tasks' outputs.
                    writer
                        if writer.is_some()
                            || owners.holds_outputs(path)
                            || (owners.has_patterns() && owners.may_touch(paths, path)) =>
                    {
                        producers.extend(writer);
                        let glob = Arc::new(Glob::literal(&paths.text(path)));
                        *input = Input::Tree(Arc::new(Tree::new(
                            TreeKind::Plain,
                            glob,
                            excludes.clone(),
                        )));
                    }
                    _ => {}
                }
            }
            if let Input::Tree(tree) = input
                && tree.kind != TreeKind::Modified
            {
                let readers = &mut trees.entry(tree.identity).or_insert((tree.clone(), vec![])).1;
                if readers.last() != Some(&id) {
                    readers.push(id);
                }
            }
        }
        for file in &task.options.env_file {
            let path = paths.intern(file);
            match owners.owner(paths, path, None) {
                Some(writer) if writer == id => {
                    let both = "is both an `env_file` and an output of this task";
                    return Err(Site::task(id).field("env_file").element(file).problem(
                        format!("dependency cycle: `{file}` {both}"),
                        "give this task an `env_file` without it, be that `[]`",
                    ));
                }
                writer => producers.extend(writer),
            }
        }
        producers.sort_unstable();
        producers.dedup();
        producers.iter().for_each(|&producer| dag.add(producer, id));
    }
    dag.sort().map_err(|cycle| cycle_problem(tasks, paths, owners, &cycle))?;

    let mut trees: Vec<_> = trees.into_values().collect();
    trees.sort_unstable_by_key(|(tree, _)| tree.identity);
    let (mut ignored, mut all_offers) = (IgnoredOutputs::new(git, paths), Vec::new());
    for (tree, readers) in &trees {
        let is_shown = |producer: TaskId| {
            tree.kind != TreeKind::Git || ignored.shows_any(&tree.glob, &tasks[producer.index()])
        };
        all_offers.extend(offers(tree, readers, paths, owners, is_shown));
    }
    let as_problem = |cycle: Vec<TaskId>| cycle_problem(tasks, paths, owners, &cycle);
    let mut taken = Vec::new();
    if tasks.iter().any(Task::edits_files) {
        // An editor goes before its readers, unless it plainly reads what one of them makes.
        let plain = all_offers.extract_if(.., |offer| offer.strength > Strength::CatchAll(0));
        (dag, taken) = take(dag, plain.collect()).map_err(as_problem)?;
        edits::order_readers(tasks, paths, &mut dag);
        dag.sort().map_err(as_problem)?;
    }
    if !all_offers.is_empty() {
        let more;
        (dag, more) = take(dag, all_offers).map_err(as_problem)?;
        taken.extend(more);
    }
    if !taken.is_empty() {
        show_producers(tasks, &taken);
    }
    Ok(dag)
}

fn offers(
    tree: &Tree,
    readers: &[TaskId],
    paths: &Paths,
    owners: &Owners,
    mut is_shown: impl FnMut(TaskId) -> bool,
) -> Vec<Offer> {
    let mut reached = BTreeMap::new();
    let excludes = tree.excludes.as_deref().unwrap_or_default();
    for (producer, reach) in owners.reached_by(paths, &tree.glob, excludes) {
        reached
            .entry(producer)
            .and_modify(|best: &mut Reach| *best = reach.max(*best))
            .or_insert(reach);
    }
    reached.retain(|&producer, _| is_shown(producer));
    let sure = match tree.glob.base() {
        _ if tree.glob.is_vague() || tree.kind == TreeKind::Git => Strength::Guess,
        _ if !tree.glob.is_catch_all() => Strength::Specific,
        "." => Strength::CatchAll(0),
        base => Strength::CatchAll(base.split('/').count()),
    };
    let offer = |(wanted, strength)| {
        let producers: Arc<[TaskId]> =
            reached.iter().filter(|&(_, &reach)| reach == wanted).map(|(&task, _)| task).collect();
        (!producers.is_empty()).then(|| Offer {
            tree: tree.identity,
            producers,
            readers: readers.to_vec(),
            strength,
        })
    };
    [(Reach::Yes, sure), (Reach::IfFolder, Strength::Guess)].into_iter().filter_map(offer).collect()
}

fn with(dag: &Dag, offers: &[Offer]) -> Dag {
    let mut dag = dag.clone();
    offers.iter().for_each(|offer| dag.join(&offer.producers, &offer.readers));
    dag
}

/// Takes as much of the offers as makes no cycle, the strongest first.
fn take(mut dag: Dag, mut offers: Vec<Offer>) -> Result<(Dag, Vec<Offer>), Vec<TaskId>> {
    let mut all = with(&dag, &offers);
    if all.sort().is_ok() {
        return Ok((all, offers));
    }
    offers.sort_by_key(|offer| Reverse(offer.strength));
    let mut taken = Vec::new();
    for equals in offers.chunk_by(|a, b| a.strength == b.strength) {
        let knots = with(&dag, equals).knots();
        let mut cut = Vec::new();
        for offer in equals {
            cut.extend(narrow(offer, &knots, &dag, false)?);
        }
        // Guesses that still contradict each other are all dropped; anything surer is a cycle.
        if equals[0].strength == Strength::Guess {
            let knots = with(&dag, &cut).knots();
            let narrowed = cut.iter().map(|offer| narrow(offer, &knots, &dag, true));
            cut = narrowed.collect::<Result<Vec<_>, _>>()?.concat();
        }
        dag = with(&dag, &cut);
        dag.sort()?;
        taken.extend(cut);
    }
    Ok((dag, taken))
}

/// Splits an offer so that no reader waits for a producer that is downstream of it in `dag`.
fn narrow(
    offer: &Offer,
    knots: &[Option<usize>],
    dag: &Dag,
    drop_unordered: bool,
) -> Result<Vec<Offer>, Vec<TaskId>> {
    let mut views: BTreeMap<Vec<TaskId>, Vec<TaskId>> = BTreeMap::new();
    let (knotted, free): (Vec<TaskId>, _) =
        offer.readers.iter().partition(|reader| knots[reader.index()].is_some());
    for reader in knotted {
        let (upstream, downstream) = (dag.upstream_of(&[reader]), dag.downstream_of(&[reader]));
        let produces = offer.producers.binary_search(&reader).is_ok();
        let mut kept = Vec::new();
        for &producer in offer.producers.iter().filter(|producer| !downstream[producer.index()]) {
            let unordered =
                knots[producer.index()] == knots[reader.index()] && !upstream[producer.index()];
            // Settled here, because n such tasks would otherwise need n views of n producers.
            let mutual = unordered && produces && offer.readers.binary_search(&producer).is_ok();
            if mutual && offer.strength != Strength::Guess {
                return Err(vec![reader, producer]);
            }
            if !(mutual || (unordered && drop_unordered)) {
                kept.push(producer);
            }
        }
        views.entry(kept).or_default().push(reader);
    }
    let (tree, strength) = (offer.tree, offer.strength);
    let views = views.into_iter().map(|(kept, readers)| (kept.into(), readers));
    Ok(views
        .chain([(offer.producers.clone(), free)])
        .filter(|(producers, readers)| !producers.is_empty() && !readers.is_empty())
        .map(|(producers, readers)| Offer { tree, producers, readers, strength })
        .collect())
}

/// Replaces each tree with the view that its reader was granted.
fn show_producers(tasks: &mut [Task], taken: &[Offer]) {
    let mut granted: HashMap<(TaskId, Digest), Vec<usize>> = HashMap::new();
    for (number, offer) in taken.iter().enumerate() {
        for &reader in &offer.readers {
            granted.entry((reader, offer.tree)).or_default().push(number);
        }
    }
    let mut views: HashMap<&[usize], Arc<Tree>> = HashMap::new();
    for task in tasks {
        let id = task.id;
        for input in task.reads_mut() {
            let Input::Tree(tree) = input else { continue };
            let Some(offers) = granted.get(&(id, tree.identity)) else { continue };
            let view = views.entry(offers).or_insert_with(|| {
                let mut visible: Vec<TaskId> =
                    offers.iter().flat_map(|&n| taken[n].producers.iter().copied()).collect();
                visible.sort_unstable();
                Arc::new(tree.showing(visible.into()))
            });
            *tree = view.clone();
        }
    }
}

impl Task {
    /// Its inputs, and for a batch all that its items may read.
    fn reads_mut(&mut self) -> impl Iterator<Item = &mut Input> {
        let of_items = self.batch.iter_mut().flat_map(|batch| batch.reads_mut());
        self.inputs.iter_mut().chain(of_items)
    }
}

fn reads_itself(task: TaskId, path: &str) -> Problem {
    Site::task(task).field("inputs").element(path).problem(
        format!("dependency cycle: `{path}` is both an input and an output of this task"),
        super::contradictions::USE_MODIFIES,
    )
}

fn cycle_problem(tasks: &[Task], paths: &Paths, owners: &Owners, cycle: &[TaskId]) -> Problem {
    let name = |id: &TaskId| &*tasks[id.index()].name;
    let mut names: Vec<&str> = cycle.iter().chain(&cycle[..1]).map(name).collect();
    if names.len() > 40 {
        names.splice(20..names.len() - 19, ["…"]);
    }
    let message = format!("dependency cycle: {}", names.join(" -> "));
    let (first, next) = (&tasks[cycle[0].index()], cycle[1 % cycle.len()]);
    let site = Site::task(first.id);
    if first.deps.contains(&next) {
        let hint = "each of these tasks waits for the next; remove one of the dependencies";
        return site.field("deps").element(name(&next)).problem(message, hint);
    }
    let covers = |input: &&Input| match input {
        Input::Path(path) => owners.writer(paths, *path) == Some(next),
        Input::Tree(tree) => {
            owners.reached_by(paths, &tree.glob, &[]).any(|(task, _)| task == next)
        }
    };
    let input = first.inputs.iter().find(covers).map(|input| input.declaration(paths));
    let hint = format!(
        "`{}` reads an output of `{}`; leave that out with a `!` entry, or say with `deps` which runs first",
        first.name,
        name(&next)
    );
    site.field("inputs")
        .element(&String::from_utf8_lossy(&input.unwrap_or_default()))
        .problem(message, hint)
}
