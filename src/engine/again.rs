//! The scope of `weaver retry` and `resume --from`. It follows the edges between items where the lists
//! of their batches are known beforehand, and takes a whole batch where they are not.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::batch::{items_of, known_items_of, link_to_items};
use super::context::Context;
use super::error::EngineError;
use super::names::resolve_names;
use super::request::Again;
use crate::fingerprint::Moment;
use crate::graph::{Selection, Task, TaskId, Wait};
use crate::load::Links;
use crate::resume::Scope;

/// Some tasks, and some items of other batches.
struct Reached<'c> {
    context: &'c Context<'c>,
    /// By node.
    is_whole: Vec<bool>,
    /// By batch: positions.
    items: HashMap<TaskId, HashSet<u32>>,
}

pub fn scope_of(context: &Context, selection: &Selection) -> Result<Scope, EngineError> {
    if context.request.audit.is_some() {
        return Ok(Scope::audit(context.graph));
    }
    if let Some(watch) = &context.request.watch {
        return Ok(Scope::watch(context.graph, &watch.asked_for));
    }
    let Some(again @ (Again::From(name) | Again::Only(name))) = &context.request.again else {
        return Ok(Scope::default());
    };
    let named = resolve_names(context, std::slice::from_ref(name))?;
    if !named.iter().all(|task| selection.contains(task.id)) {
        let hint = Some(format!("run it with `weaver run {name}`"));
        return Err(EngineError::Usage {
            message: format!("`{name}` is no part of that run"),
            hint,
        });
    }
    let mut reached = Reached::of(context, &named);
    Ok(match again {
        Again::From(_) => {
            reached.add_downstream(selection);
            Scope::resume_from(&named, reached.tasks())
        }
        Again::Only(_) => {
            reached.add_upstream();
            Scope::retry(&named, reached.tasks())
        }
    })
}

impl<'c> Reached<'c> {
    fn of(context: &'c Context<'c>, named: &[&Task]) -> Self {
        let is_whole = vec![false; context.graph.dag.len()];
        let mut reached = Self { context, is_whole, items: HashMap::new() };
        for task in named {
            match task.item_ref() {
                Some(item) => {
                    _ = reached.items.entry(item.batch).or_default().insert(item.position)
                }
                None => reached.is_whole[task.id.index()] = true,
            }
        }
        reached
    }

    fn add_downstream(&mut self, selection: &Selection) {
        let Context { graph, demand, .. } = self.context;
        for &node in &selection.order {
            let task = graph.dag.task(node).map(|id| graph.task(id));
            let links = task.and_then(|task| self.links_of(task));
            let follows_whole = graph.dag.predecessors(node).any(|before| {
                let partly = graph.dag.task(before).filter(|batch| self.items.contains_key(batch));
                let is_by_item = |batch| {
                    links.is_some()
                        && task.is_some_and(|it| demand.edges.wait(it.id, batch) != Wait::Whole)
                };
                self.is_whole[before.index()] || partly.is_some_and(|batch| !is_by_item(batch))
            });
            self.is_whole[node.index()] |= follows_whole;
            let Some(task) = task.filter(|_| !self.is_whole[node.index()]) else { continue };
            for (reader, position) in links.iter().flat_map(|links| (0..links.waits.len()).zip(0..))
            {
                let mut awaited = links.iter().flat_map(|links| links.items_before(reader));
                if !awaited.any(|it| {
                    self.items.get(&it.batch).is_some_and(|own| own.contains(&it.position))
                }) {
                    continue;
                }
                match task.batch {
                    Some(_) => _ = self.items.entry(task.id).or_default().insert(position),
                    None => self.is_whole[node.index()] = true,
                }
            }
            if let (Some(own), Ok(list)) =
                (self.items.get_mut(&task.id), items_of(self.context, task, Moment::START))
            {
                list.add_after(own);
            }
        }
    }

    fn add_upstream(&mut self) {
        let Context { graph, demand, .. } = self.context;
        for &node in graph.dag.order().iter().rev() {
            let task = graph.dag.task(node).map(|id| graph.task(id));
            let is_whole = self.is_whole[node.index()];
            if !is_whole && !task.is_some_and(|task| self.items.contains_key(&task.id)) {
                continue;
            }
            let links = task.and_then(|task| self.links_of(task));
            for before in graph.dag.predecessors(node) {
                let wait = task
                    .zip(graph.dag.task(before))
                    .map(|(task, it)| demand.edges.wait(task.id, it));
                self.is_whole[before.index()] |= match wait.filter(|_| links.is_some()) {
                    None | Some(Wait::Whole) => true,
                    Some(Wait::ItemsThenWhole) => is_whole,
                    Some(Wait::Items) => false,
                };
            }
            let Some(task) = task else { continue };
            if let (Some(own), Ok(list)) =
                (self.items.get_mut(&task.id), items_of(self.context, task, Moment::START))
            {
                list.add_before(own);
            }
            let Some(links) = links else { continue };
            let own = self.items.get(&task.id).cloned().unwrap_or_default();
            for reader in
                (0..links.waits.len()).filter(|&it| is_whole || own.contains(&(it as u32)))
            {
                for item in links.items_before(reader) {
                    self.items.entry(item.batch).or_default().insert(item.position);
                }
            }
        }
    }

    fn links_of(&self, task: &Task) -> Option<Arc<Links>> {
        let context = self.context;
        let mut batches = context.demand.edges.batches_to_list(task);
        let is_known = |batch| known_items_of(context, context.graph.task(batch)).is_some();
        batches.all(is_known).then(|| link_to_items(context, task).ok()?).flatten()
    }

    /// The tasks that are reached whole, and the items of the other batches.
    fn tasks(&self) -> Vec<&'c Task> {
        let graph = self.context.graph;
        let mut tasks = Vec::new();
        for task in graph
            .dag
            .order()
            .iter()
            .filter_map(|&node| graph.dag.task(node))
            .map(|id| graph.task(id))
        {
            if self.is_whole[task.id.index()] {
                tasks.push(task);
            } else if let Some(own) = self.items.get(&task.id)
                && let Ok(list) = items_of(self.context, task, Moment::START)
            {
                tasks.extend(
                    list.items.iter().zip(0..).filter(|(_, it)| own.contains(it)).map(|it| it.0),
                );
            }
        }
        tasks
    }
}
