//! The digest of all in a key that is neither another task's result nor the workspace's path.

use hashbrown::HashMap;

use super::key::Fingerprint;
use super::part::PartKind;
use super::path_state::PathState;
use super::resolve::InputState;
use crate::digest::{Digest, Hasher};
use crate::graph::{Graph, PathId, Task};

pub fn sources_digest(graph: &Graph, task: &Task, fingerprint: &Fingerprint) -> Digest {
    let mut hasher = hasher_of_declaration(fingerprint);
    add_sources(&mut hasher, graph, task, fingerprint.files());
    hasher.finish()
}

/// For the items of a batch, which often share a large glob: the digest of the sources in each, by its identity.
#[derive(Default)]
pub struct ListingDigests(HashMap<Digest, Digest>);

impl ListingDigests {
    pub fn sources_of_item(
        &mut self,
        graph: &Graph,
        item: &Task,
        fingerprint: &Fingerprint,
    ) -> Digest {
        let mut hasher = hasher_of_declaration(fingerprint);
        for read in &fingerprint.reads {
            match read {
                InputState::File(path, state) => {
                    add_sources(&mut hasher, graph, item, [(*path, *state)])
                }
                InputState::Tree(listing) => {
                    hasher.digest(self.0.entry(listing.tree.identity).or_insert_with(|| {
                        let mut of_listing = Hasher::of("listed sources");
                        add_sources(&mut of_listing, graph, item, listing.files.iter().copied());
                        of_listing.finish()
                    }));
                }
            }
        }
        hasher.finish()
    }
}

fn hasher_of_declaration(fingerprint: &Fingerprint) -> Hasher {
    use PartKind::{Dependency, Input, Tree, Upstream, Workspace};
    let mut hasher = Hasher::of("sources");
    for part in &fingerprint.parts {
        if !matches!(part.kind, Input | Tree | Dependency | Upstream | Workspace) {
            hasher.field([part.kind as u8]).field(&part.name).field(&part.value);
        }
    }
    hasher
}

fn add_sources(
    hasher: &mut Hasher,
    graph: &Graph,
    task: &Task,
    files: impl IntoIterator<Item = (PathId, PathState)>,
) {
    for (path, state) in files {
        let is_keyed = task.options.keys_of(graph.paths.bytes(path)).next().is_some();
        if graph.owner(path, None).is_none() && !is_keyed {
            let (kind, digest) = state.identity();
            hasher.field(graph.paths.bytes(path)).field([kind]).digest(&digest);
        }
    }
}
