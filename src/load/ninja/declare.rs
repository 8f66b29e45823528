//! Makes a `Graph` of a manifest: a task for each edge, and a group for each phony one.
//!
//! It does not go through `GraphBuilder`, whose job is to infer edges from globs and to keep outputs
//! safe to clear. A manifest spells out every edge, and its outputs may lie anywhere.

use std::borrow::Cow;
use std::sync::Arc;

use hashbrown::HashMap;
use rayon::prelude::*;

use super::error::{ManifestError, quoted};
use super::local_paths::LocalPaths;
use super::manifest::{Edge, EdgeId, Manifest, NodeId, RuleVariable};
use super::path::canonical;
use super::targets::find_targets;
use super::variables::{value, value_as_path};
use crate::digest::{Digest, Hasher};
use crate::git::Git;
use crate::graph::{
    Command, Dag, Deps, Dyndep, EdgeInput, Graph, NinjaEdge, NinjaGraph, Options, Output, Owners,
    PathId, Paths, PoolId, ResponseFile, Retention, Target, Task, TaskName,
};

/// With fewer edges than this, a second thread costs more than it saves.
const WORTH_A_THREAD: usize = 500;

/// A generated file that an edge was found to read, though the manifest does not say so.
pub struct LearnedInput<'a> {
    pub reader: &'a str,
    /// As the graph spells it.
    pub path: &'a [u8],
    /// Its depfile says so, and to Ninja it is an input like any other. Else it only gives an order.
    pub is_listed: bool,
}

/// An edge's task has the name of its first output.
fn task_name<'m>(manifest: &'m Manifest, edge: &Edge) -> Cow<'m, str> {
    let path = manifest.path(edge.outputs[0]);
    str::from_utf8(path).map_or_else(|_| path.escape_ascii().to_string().into(), Cow::Borrowed)
}

/// `root` is the build folder's absolute path.
pub fn declare(
    manifest: &Manifest,
    root: &[u8],
    learned: &[LearnedInput],
) -> Result<Graph, ManifestError> {
    let expand = |edge| Recipe::of(manifest, edge);
    let recipes = || -> Result<Vec<Recipe>, _> {
        match manifest.edges.len() {
            ..WORTH_A_THREAD => manifest.edges.iter().map(expand).collect(),
            _ => manifest.edges.par_iter().with_min_len(256).map(expand).collect(),
        }
    };
    let ((recipes, digest), mut graph) = match manifest.edges.len() {
        ..WORTH_A_THREAD => {
            ((recipes(), digest_of(manifest)), without_recipes(manifest, root, learned))
        }
        _ => rayon::join(
            || (recipes(), digest_of(manifest)),
            || without_recipes(manifest, root, learned),
        ),
    };
    let local = LocalPaths::new(&graph.paths, root);
    for (task, recipe) in graph.tasks.iter_mut().zip(recipes?) {
        recipe.fill_in(task, &local);
    }
    let validations = manifest.edges().flat_map(|(id, edge)| {
        edge.validations.iter().filter_map(move |&node| Some((id, manifest.producer(node)?)))
    });
    graph.ninja = Some(NinjaGraph { digest, validations: validations.collect() });
    Ok(graph)
}

fn digest_of(manifest: &Manifest) -> Digest {
    Hasher::of("ninja manifest").list(manifest.sources.iter().map(|source| source.text)).finish()
}

/// The tasks with their paths, and the edges between them.
fn without_recipes(manifest: &Manifest, root: &[u8], learned: &[LearnedInput]) -> Graph {
    let paths = Paths::with_capacity(manifest.nodes().len() * 5 / 4);
    let mut local = LocalPaths::new(&paths, root);
    let mut ids = vec![None; manifest.nodes().len()];
    let mut owners = Owners::default();
    // Outputs come first, because only they are looked for behind a symlink to the build folder.
    for (id, edge) in manifest.edges().filter(|(_, edge)| !edge.is_phony()) {
        for &node in &edge.outputs {
            let path = local.of_output(manifest.path(node));
            ids[node.index()] = Some(path);
            // Two spellings of one path may have an edge each. The first is its owner.
            let _ = owners.add(&paths, id, &Output::Path(path));
        }
    }
    let mut path_of =
        |node: NodeId| *ids[node.index()].get_or_insert_with(|| local.of(manifest.path(node)));
    let mut options: HashMap<Option<PoolId>, Arc<Options>> = HashMap::new();
    let mut tasks = Vec::with_capacity(manifest.edges.len());
    for (id, edge) in manifest.edges() {
        let options = options.entry(edge.pool).or_insert_with(|| options_in(edge.pool)).clone();
        tasks.push(task(manifest, id, options, &paths, &mut path_of));
    }
    let ids_by_name: HashMap<TaskName, EdgeId> =
        tasks.iter().map(|task| (task.name.clone(), task.id)).collect();
    let learned = learned.iter().filter_map(|input| {
        let producer = owners.named(paths.intern(input.path))?;
        Some(LearnedEdge {
            producer,
            reader: *ids_by_name.get(input.reader)?,
            is_listed: input.is_listed,
        })
    });
    Graph {
        file: String::from_utf8_lossy(manifest.sources[0].name).into(),
        root: str::from_utf8(root).unwrap_or_default().to_owned(),
        dag: sorted_dag(manifest, learned.collect()),
        pools: manifest.pools.clone(),
        retention: Retention::default(),
        external_dirs: Vec::new(),
        git: Git::default(),
        default_targets: find_targets(manifest, &[])
            .map(|nodes| nodes.into_iter().filter_map(|node| manifest.producer(node)))
            .map(|edges| edges.map(Target::Task).collect())
            .ok(),
        params: None,
        has_includes: false,
        known_hash: Default::default(),
        ninja: None,
        tasks,
        paths,
        ids_by_name,
        owners,
    }
}

fn options_in(pool: Option<PoolId>) -> Arc<Options> {
    Arc::new(Options {
        shell: Some(vec!["/bin/sh".into(), "-c".into()]),
        whole_environment: true,
        keep_outputs: true,
        relocatable: Some(false),
        local: true,
        pool,
        ..Options::default()
    })
}

fn task(
    manifest: &Manifest,
    id: EdgeId,
    options: Arc<Options>,
    paths: &Paths,
    path_of: &mut impl FnMut(NodeId) -> PathId,
) -> Task {
    let edge = manifest.edge(id);
    let input =
        |&node: &NodeId| EdgeInput { path: path_of(node), producer: manifest.producer(node) };
    let inputs = edge.real_inputs().iter().map(input).collect();
    let sources =
        edge.order_only_inputs().iter().filter(|&&node| manifest.producer(node).is_none());
    let order_only_sources = sources.map(|&node| path_of(node)).collect();
    let dyndep = edge.dyndep.map(|file| {
        Box::new(Dyndep { file: path_of(file), applied: manifest.dyndep_files.get(&file).copied() })
    });
    let mut ninja = NinjaEdge {
        inputs,
        order_only_sources,
        dyndep,
        console: edge.is_console(),
        ..NinjaEdge::default()
    };
    let mut outputs = Vec::new();
    let mut deps = Vec::new();
    if !edge.is_phony() {
        outputs.extend(edge.outputs.iter().map(|&node| path_of(node)));
        outputs.sort_unstable_by_key(|&path| paths.bytes(path));
        outputs.dedup();
    } else if edge.inputs.is_empty() && edge.validations.is_empty() {
        ninja.stands_for = edge.outputs.iter().map(|&node| path_of(node)).collect();
    } else {
        deps.extend(edge.real_inputs().iter().filter_map(|&node| manifest.producer(node)));
    }
    Task {
        id,
        name: task_name(manifest, edge).into(),
        command: None,
        deps: deps.into(),
        item_deps: [].into(),
        inputs: [].into(),
        excludes: None,
        outputs: outputs.into_iter().map(Output::Path).collect(),
        output_rules: None,
        options,
        cacheable: true,
        batch: None,
        item: None,
        edge: Some(Box::new(ninja)),
    }
}

struct LearnedEdge {
    producer: EdgeId,
    reader: EdgeId,
    is_listed: bool,
}

/// Its order lacks the tasks on and after a cycle. `check_acyclic` refuses targets that need those.
fn sorted_dag(manifest: &Manifest, mut learned: Vec<LearnedEdge>) -> Dag {
    let mut dag = Dag::new(manifest.edges.len());
    let mut producers = Vec::new();
    for (id, edge) in manifest.edges() {
        producers.clear();
        producers.extend(edge.inputs.iter().filter_map(|&node| manifest.producer(node)));
        producers.sort_unstable();
        producers.dedup();
        for &producer in &producers {
            dag.add_dependency(producer, id);
        }
    }
    learned.retain(|it| it.producer != it.reader);
    for &LearnedEdge { producer, reader, is_listed } in &learned {
        if is_listed {
            dag.add_dependency(producer, reader)
        } else {
            dag.add_ordering(producer, reader)
        }
    }
    if dag.sort().is_ok() || learned.is_empty() {
        return dag;
    }
    // What was learned may be from before the manifest turned the order around.
    let components = dag.cyclic_components();
    let count = learned.len();
    let component = |id: EdgeId| components[id.index()];
    learned.retain(|it| {
        component(it.reader).is_none() || component(it.reader) != component(it.producer)
    });
    // If the cycle is the manifest's own, nothing learned may lead into it.
    sorted_dag(manifest, if learned.len() < count { learned } else { Vec::new() })
}

/// The rule's variables for one edge, expanded.
#[derive(Default)]
struct Recipe {
    /// `None` for a phony edge.
    command: Option<Command>,
    depfile: Option<Vec<u8>>,
    deps: Deps,
    rspfile: Option<(Vec<u8>, Vec<u8>)>,
    restat: bool,
    generator: bool,
}

impl Recipe {
    fn of(manifest: &Manifest, edge: &Edge) -> Result<Self, ManifestError> {
        if edge.is_phony() {
            return Ok(Self::default());
        }
        let text = |variable| value(manifest, edge, variable);
        let path = |variable| {
            Ok(Some(value_as_path(manifest, edge, variable)?).filter(|it| !it.is_empty()))
        };
        let depfile = path(RuleVariable::Depfile)?;
        let deps = match &text(RuleVariable::Deps)?[..] {
            b"" => Deps::None,
            b"gcc" if depfile.is_none() => {
                return Err(edge
                    .position
                    .error("edge with deps=gcc but no depfile makes no sense"));
            }
            b"gcc" => Deps::Gcc,
            b"msvc" => Deps::Msvc { prefix: text(RuleVariable::MsvcDepsPrefix)?.into() },
            other => {
                return Err(edge.position.error(format!("unknown deps type {}", quoted(other))));
            }
        };
        Ok(Self {
            command: Some(Command::Shell(script(&text(RuleVariable::Command)?))),
            depfile,
            deps,
            rspfile: match path(RuleVariable::Rspfile)? {
                Some(name) => Some((name, text(RuleVariable::RspfileContent)?)),
                None => None,
            },
            restat: edge.has_dyndep_restat || !text(RuleVariable::Restat)?.is_empty(),
            generator: !text(RuleVariable::Generator)?.is_empty(),
        })
    }

    fn fill_in(self, task: &mut Task, local: &LocalPaths) {
        let Some(edge) = task.edge.as_mut().filter(|_| self.command.is_some()) else { return };
        let spelled = |name: Vec<u8>| local.spelled(&canonical(name.into())).into();
        task.command = self.command;
        edge.depfile = self.depfile.map(spelled);
        edge.rspfile = self
            .rspfile
            .map(|(name, content)| Box::new(ResponseFile { path: spelled(name), content }));
        (edge.deps, edge.restat, edge.generator) = (self.deps, self.restat, self.generator);
    }
}

/// A command that is not UTF-8 becomes one that is, and that has the shell put its bytes together.
fn script(command: &[u8]) -> Arc<str> {
    if let Ok(text) = str::from_utf8(command) {
        return text.into();
    }
    let escaped = |&byte: &u8| match byte {
        b' ' | b'/' | b'.' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => {
            char::from(byte).to_string()
        }
        _ => format!("\\{byte:03o}"),
    };
    format!("eval \"$(printf '{}')\"", command.iter().map(escaped).collect::<String>()).into()
}
