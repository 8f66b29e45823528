//! The files as one task sees them: without what it ignores, and without the outputs of the tasks that
//! it does not run after. Observations are both taken and checked through this, so the two agree.

use std::sync::Arc;

use super::ancestry::Ancestry;
use super::listings::{Name, Names, OutputName, digest_of};
use super::observation::{Base, Seen};
use super::places::join;
use super::tool_caches::{
    ignored_part, ignored_part_for_edges, is_transient_in_build, tools_folder,
};
use crate::digest::{Digest, Hasher};
use crate::fingerprint::inputs::Inputs;
use crate::fingerprint::path_state::PathState;
use crate::fingerprint::stamp::Moment;
use crate::graph::{Glob, PathId, RESERVED_NAMES, Task, TaskId, below};

/// The most bytes of a listing's names that are kept to explain a change.
const MAX_NAMES: usize = 4096;

pub struct View<'a> {
    pub(super) inputs: &'a Inputs<'a>,
    pub(super) task: &'a Task,
    upstream: Ancestry<'a>,
}

impl<'a> View<'a> {
    pub fn new(inputs: &'a Inputs<'a>, task: &'a Task) -> Self {
        Self { inputs, task, upstream: Ancestry::new(inputs.graph, task, &inputs.barriers) }
    }

    fn ignore_globs(&self) -> impl Iterator<Item = &Glob> {
        let Task { options, excludes, .. } = self.task;
        let lists = [&options.ignore, excludes].into_iter().flatten();
        lists.flat_map(|globs| globs.iter()).chain(self.task.output_excludes())
    }

    /// The digest of all in the task that decides what is observed, and is not in its key.
    pub fn rules(&self) -> Digest {
        let mut hasher = Hasher::of("observation rules");
        hasher.field(self.task.options.depfile.as_deref().unwrap_or_default());
        for glob in self.ignore_globs() {
            hasher.field(glob.text());
        }
        hasher.finish()
    }

    /// Whether the task depends on another, by any chain of edges.
    pub fn is_after(&self, other: TaskId) -> bool {
        self.upstream.has_task(other)
    }

    /// The same for the owner of a path, which may be another item of the task's own batch.
    pub fn is_after_writer(&self, owner: TaskId, path: PathId) -> bool {
        self.upstream.has_task(owner) || self.upstream.has_item_writing(path)
    }

    /// Whether a local path is ignored. A tool's cache is not, where a task declares it as an output.
    pub fn is_ignored(&self, path: &[u8]) -> bool {
        self.is_ignored_by_task(path) || self.is_ignored_by_all(path)
    }

    fn is_ignored_by_all(&self, path: &[u8]) -> bool {
        let ignored = if self.task.edge.is_some() { ignored_part_for_edges } else { ignored_part };
        ignored(self.inputs.places(), path).is_some_and(|part| !self.is_declared_in(path, part))
    }

    /// The folder that may be one tool's cache, of those that an edge of a manifest does not ignore.
    pub fn tools_folder<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        tools_folder(self.inputs.places(), path)
    }

    /// The folder `target` beside a `Cargo.toml` that a local path lies in, unless the path is a
    /// declared output.
    pub fn cargo_target<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        const NAME: &[u8] = b"target";
        let paths = &self.inputs.graph.paths;
        let is_target = |start: &usize| {
            let manifest = || paths.intern([&path[..*start], b"Cargo.toml"].concat());
            (*start == 0 || path[start - 1] == b'/')
                && matches!(path.get(start + NAME.len()), None | Some(b'/'))
                && matches!(
                    self.inputs.files.stat(manifest(), Moment::START),
                    Ok(PathState::File(_))
                )
        };
        let start = memchr::memmem::find_iter(path, NAME).find(is_target)?;
        Some(&path[..start + NAME.len()]).filter(|part| !self.is_declared_in(path, part))
    }

    /// Whether a path is an output that was declared with the name of the cache in it.
    fn is_declared_in(&self, path: &[u8], cache: &[u8]) -> bool {
        let graph = self.inputs.graph;
        let owner = |path| graph.owner(path, None);
        !path.starts_with(b"/")
            && owner(graph.paths.intern(path)).is_some()
            && graph.paths.parent(graph.paths.intern(cache)).and_then(owner).is_none()
    }

    /// A keyed input counts by its keys alone.
    fn is_ignored_by_task(&self, path: &[u8]) -> bool {
        let places = self.inputs.places();
        self.task.options.keys_of(path).next().is_some() || self.ignore_globs().any(|glob| match glob.text().as_bytes() {
            _ if !path.starts_with(b"/") => glob.covers(path),
            [b'~', b'/', ..] => matches!(places.portable(path), (Base::Home, rest) if glob.covers(&join(b"~", &rest))),
            text if below(text, b"..").is_some() => glob.covers(&places.relative(path)),
            _ => glob.covers(path),
        })
    }

    /// A name that leaves no trace in the folder's listing, whether it is there or not.
    pub fn hides(&self, folder: PathId, name: &[u8]) -> bool {
        let graph = self.inputs.graph;
        let path = graph.paths.child(folder, name);
        let bytes = graph.paths.bytes(path);
        RESERVED_NAMES.iter().any(|it| it.as_bytes() == name)
            || self.is_tool_cache(bytes)
            || self.is_ignored_by_task(bytes)
            || self.task.writes(&graph.paths, bytes)
            || (graph.owners.may_hold_output(&graph.paths, path)
                && !graph.paths.path(path).is_file())
            || graph.certain_owner(path).is_some_and(|owner| !self.is_after_writer(owner, path))
    }

    fn is_tool_cache(&self, path: &[u8]) -> bool {
        let graph = self.inputs.graph;
        let is_transient = || {
            !path.starts_with(b"/")
                && path.rsplit(|&byte| byte == b'/').next().is_some_and(is_transient_in_build)
                && graph.named_producer(graph.paths.intern(path)).is_none()
        };
        self.is_ignored_by_all(path)
            || self.cargo_target(path) == Some(path)
            || (self.task.edge.is_some() && is_transient())
    }

    fn names(&self, folder: PathId, since: Moment) -> Arc<Names> {
        let Inputs { graph, observed_listings, .. } = self.inputs;
        let is_tool_cache =
            |name: &[u8]| self.is_tool_cache(&join(graph.paths.bytes(folder), name));
        observed_listings.get(graph, self.inputs.folders(), folder, since, is_tool_cache)
    }

    fn is_wanted(&self, folder: PathId, name: &Name) -> bool {
        let path = || join(self.inputs.graph.paths.bytes(folder), &name.bytes);
        self.ignore_globs().next().is_none() || !self.is_ignored_by_task(&path())
    }

    fn has_source(&self, folder: PathId, since: Moment) -> bool {
        let names = self.names(folder, self.inputs.observed_listings.relaxed(folder, since));
        names.sources.iter().any(|name| self.is_wanted(folder, name))
            || names.output_folders.iter().any(|(_, inner)| self.has_source(*inner, since))
    }

    /// A path that only matches the pattern of a batch's outputs may be a source.
    fn shows(&self, output: &OutputName) -> bool {
        if self.is_after_writer(output.owner, output.path) {
            return true;
        }
        if output.is_certain.get().is_none()
            && self.inputs.graph.certain_owner(output.path).is_some()
        {
            let _ = output.is_certain.set(());
        }
        // Which files an item's wildcard covers is not known for the others of its batch.
        let may_be_siblings =
            output.owner == self.task.id && self.task.outputs.iter().any(|it| it.path().is_none());
        output.is_certain.get().is_none() && !may_be_siblings
    }

    /// The names that the task sees in a folder, as of `since` or later.
    pub fn listing(&self, folder: PathId, since: Moment) -> Seen {
        let names = self.names(folder, since);
        let sources = || names.sources.iter().filter(|name| self.is_wanted(folder, name));
        let outputs = names.outputs.iter().filter(|it| self.shows(it)).map(|it| &it.name);
        let folders = names.output_folders.iter().filter(|(_, path)| self.has_source(*path, since));
        let mut others: Vec<&Name> = outputs.chain(folders.map(|(name, _)| name)).collect();
        others.retain(|name| self.is_wanted(folder, name));
        let of_sources = match self.ignore_globs().next() {
            None => names.sources_digest(),
            Some(_) => digest_of(sources()),
        };
        let digest = Hasher::of("listing")
            .digest(&of_sources)
            .digest(&digest_of(others.iter().copied()))
            .finish();
        let mut text = Vec::new();
        let is_kept = !self.inputs.graph.paths.bytes(folder).starts_with(b"/")
            && sources().chain(others).all(|name| {
                text.extend(name.bytes.iter().chain(b"/"));
                text.len() <= MAX_NAMES
            });
        Seen::Listing { digest, names: is_kept.then(|| text.into()) }
    }

    /// What is at a path as of `since` or later, with a file's digest if `hashes` says so for its size.
    pub fn look(&self, path: PathId, since: Moment, hashes: impl Fn(u64) -> bool) -> Seen {
        let inputs = self.inputs;
        let assumed = inputs.assumed(path);
        match assumed
            .unwrap_or_else(|| inputs.files.stat(path, since).unwrap_or(PathState::Missing))
        {
            PathState::Missing => Seen::Absent,
            PathState::Folder => Seen::Folder,
            PathState::Link(target) => Seen::Link(target),
            PathState::Special => Seen::Special,
            PathState::File(file) => {
                let digest = match assumed {
                    Some(state) => Some(inputs.identity(path, &state).1),
                    None if !hashes(file.size()) => None,
                    // The kernel's own files say so too, and reading one may never end.
                    None if file.size() == 0 => Some(Digest::of("")),
                    None => {
                        inputs.files.hash(path, since).ok().map(|it| inputs.identity(path, &it).1)
                    }
                };
                Seen::File { is_executable: file.is_executable(), size: Some(file.size()), digest }
            }
        }
    }

    /// Whether weaver makes this folder for the outputs below it.
    pub fn is_output_folder(&self, folder: PathId) -> bool {
        let paths = &self.inputs.graph.paths;
        let mut named = self.task.outputs.iter().filter_map(|output| output.path());
        self.inputs.graph.holds_outputs(folder)
            || (self.task.item.is_some()
                && named.any(|it| paths.ancestors(it).any(|above| above == folder)))
    }
}
