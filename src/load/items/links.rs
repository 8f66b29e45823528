//! Finds the items that a task, or each item of a batch, waits for: those that its `deps` name, and
//! those whose outputs it reads. Many readers of one glob share one group, so that the edges number
//! their sum and not their product.

use hashbrown::HashMap;

use super::expansion::Expansion;
use crate::digest::Digest;
use crate::graph::batch::ItemRef;
use crate::graph::{Graph, Input, Task, TaskId, TaskName, Tree};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Link {
    Item(ItemRef),
    /// An index into [`Links::groups`].
    Group(u32),
}

/// An item in a task's `deps`.
#[derive(Clone)]
pub struct NamedItem {
    pub name: TaskName,
    pub item: ItemRef,
}

/// The readers are the items of one batch, by position, or one task.
#[derive(Default)]
pub struct Links {
    pub groups: Vec<Box<[ItemRef]>>,
    /// By reader: all that it waits for.
    pub waits: Vec<Box<[Link]>>,
    /// By reader: those of them that are in its `deps`, sorted by name.
    pub named: Vec<Box<[NamedItem]>>,
}

impl Links {
    pub fn items_in<'l>(&'l self, link: &'l Link) -> &'l [ItemRef] {
        match link {
            Link::Item(item) => std::slice::from_ref(item),
            Link::Group(group) => &self.groups[*group as usize],
        }
    }

    /// All that the reader at this position waits for.
    pub fn items_before(&self, reader: usize) -> impl Iterator<Item = ItemRef> {
        self.waits[reader].iter().flat_map(|link| self.items_in(link)).copied()
    }
}

struct Linker<'a> {
    graph: &'a Graph,
    expansions: &'a HashMap<TaskId, &'a Expansion>,
    links: Links,
    /// By the identity of a tree, and the batch whose outputs it reaches.
    by_tree: HashMap<(Digest, TaskId), Option<Link>>,
}

/// `read` are the other batches whose items count by their outputs. `expansions` has those, the ones
/// that the readers' `deps` name, and the readers' own.
pub fn link(
    graph: &Graph,
    readers: &[Task],
    read: &[TaskId],
    expansions: &HashMap<TaskId, &Expansion>,
) -> Result<Links, String> {
    let mut linker = Linker { graph, expansions, links: Links::default(), by_tree: HashMap::new() };
    for reader in readers {
        let named = linker.named_by(reader)?;
        let mut waits: Vec<Link> = named.iter().map(|it| Link::Item(it.item)).collect();
        for input in &reader.inputs {
            let Input::Tree(tree) = input else { continue };
            for &batch in read.iter().filter(|&&batch| tree.shows(batch)) {
                waits.extend(linker.writers_of(tree, batch));
            }
        }
        if let Some(ItemRef { batch, position }) = reader.item_ref()
            && let Some(edges) = &expansions[&batch].edges
        {
            let before = edges.predecessors(TaskId::new(position as usize));
            waits.extend(
                before.map(|it| Link::Item(ItemRef { batch, position: it.index() as u32 })),
            );
        }
        waits.sort_unstable();
        waits.dedup();
        linker.links.waits.push(waits.into());
        linker.links.named.push(named.into());
    }
    Ok(linker.links)
}

impl Linker<'_> {
    fn named_by(&self, reader: &Task) -> Result<Vec<NamedItem>, String> {
        let mut named = Vec::new();
        for selector in &reader.item_deps {
            let expansion = self.expansions[&selector.batch];
            for position in expansion.named_by(self.graph, reader, selector)? {
                let name = expansion.items[position as usize].name.clone();
                named.push(NamedItem { name, item: ItemRef { batch: selector.batch, position } });
            }
        }
        named.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        named.dedup_by_key(|it| it.item);
        Ok(named)
    }

    fn writers_of(&mut self, tree: &Tree, batch: TaskId) -> Option<Link> {
        let paths = &self.graph.paths;
        let expansion = self.expansions[&batch];
        let item = |position| ItemRef { batch, position };
        if tree.glob.is_literal() {
            let path = paths.intern(tree.glob.base());
            if !expansion.may_hold_outputs(paths, path) {
                return expansion.writer(paths, path).map(item).map(Link::Item);
            }
        }
        let groups = &mut self.links.groups;
        *self.by_tree.entry((tree.identity, batch)).or_insert_with(|| {
            let excludes = tree.excludes.as_deref().unwrap_or_default();
            match expansion.reached_by(paths, &tree.glob, excludes)[..] {
                [] => None,
                [only] => Some(Link::Item(item(only))),
                ref many => {
                    groups.push(many.iter().copied().map(item).collect());
                    Some(Link::Group(groups.len() as u32 - 1))
                }
            }
        })
    }
}
