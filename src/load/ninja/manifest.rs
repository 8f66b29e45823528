//! A manifest once it has been read. In Ninja's words, a *node* is a path, and an *edge* is a `build`
//! statement, which makes some nodes of others.

use std::hash::BuildHasher;
use std::sync::OnceLock;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::source::{Position, Source};
use super::template::{Template, Text};
use crate::digest::Digest;
use crate::graph::{Pool, PoolId, TaskId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u32);

/// Edges are numbered in the order of their statements, and each is the task with that number.
pub type EdgeId = TaskId;

#[derive(Clone, Copy, PartialEq)]
pub struct RuleId(pub(super) usize);

#[derive(Clone, Copy)]
pub struct ScopeId(pub(super) usize);

impl NodeId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl RuleId {
    pub(super) const PHONY: Self = Self(0);
}

impl ScopeId {
    pub(super) const TOP: Self = Self(0);
}

#[derive(Clone)]
struct Node {
    path: Text,
    producer: Option<EdgeId>,
}

#[derive(Clone)]
pub struct Edge {
    pub(super) rule: RuleId,
    pub(super) scope: ScopeId,
    pub(super) position: Position,
    /// Expanded as they were read. Of two with one name, the later counts.
    pub(super) bindings: Vec<(&'static [u8], Text)>,
    /// The explicit ones, and then the implicit.
    pub outputs: Vec<NodeId>,
    pub(super) explicit_outputs: usize,
    /// The explicit ones, then the implicit, and then the order-only.
    pub inputs: Vec<NodeId>,
    pub(super) explicit_inputs: usize,
    pub(super) order_only_inputs: usize,
    pub validations: Vec<NodeId>,
    pub(super) pool: Option<PoolId>,
    pub(super) dyndep: Option<NodeId>,
    /// Its dyndep file has given it `restat`.
    pub(super) has_dyndep_restat: bool,
}

impl Edge {
    pub fn is_phony(&self) -> bool {
        self.rule == RuleId::PHONY
    }

    pub fn is_console(&self) -> bool {
        self.pool == Some(Manifest::CONSOLE)
    }

    pub fn explicit_inputs(&self) -> &[NodeId] {
        &self.inputs[..self.explicit_inputs]
    }

    pub fn implicit_inputs(&self) -> &[NodeId] {
        &self.real_inputs()[self.explicit_inputs..]
    }

    /// The explicit and the implicit ones: those whose changes count.
    pub fn real_inputs(&self) -> &[NodeId] {
        &self.inputs[..self.inputs.len() - self.order_only_inputs]
    }

    pub fn order_only_inputs(&self) -> &[NodeId] {
        &self.inputs[self.inputs.len() - self.order_only_inputs..]
    }
}

/// The variables that a rule may set.
#[derive(Clone, Copy, PartialEq)]
pub enum RuleVariable {
    Command,
    Depfile,
    Deps,
    Description,
    Dyndep,
    Generator,
    MsvcDepsPrefix,
    Pool,
    Restat,
    Rspfile,
    RspfileContent,
}

impl RuleVariable {
    /// In the order of the variants.
    const ALL: [(Self, &str); 11] = [
        (Self::Command, "command"),
        (Self::Depfile, "depfile"),
        (Self::Deps, "deps"),
        (Self::Description, "description"),
        (Self::Dyndep, "dyndep"),
        (Self::Generator, "generator"),
        (Self::MsvcDepsPrefix, "msvc_deps_prefix"),
        (Self::Pool, "pool"),
        (Self::Restat, "restat"),
        (Self::Rspfile, "rspfile"),
        (Self::RspfileContent, "rspfile_content"),
    ];

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.iter().find(|(_, its)| its.as_bytes() == name).map(|&(variable, _)| variable)
    }

    pub(super) fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

#[derive(Clone, Default)]
pub(super) struct Rule {
    pub name: &'static [u8],
    /// By [`RuleVariable`]. They are expanded for each edge, when that is used.
    pub bindings: [Option<Template>; RuleVariable::ALL.len()],
}

/// The top file and all that it includes, or a `subninja` and all that it includes.
#[derive(Clone, Default)]
pub(super) struct Scope {
    pub parent: Option<ScopeId>,
    pub variables: HashMap<&'static [u8], Text>,
    pub rules: HashMap<&'static [u8], RuleId>,
}

#[derive(Clone)]
pub struct Manifest {
    /// The top file first.
    pub(super) sources: Vec<&'static Source>,
    pub(super) scopes: Vec<Scope>,
    pub(super) rules: Vec<Rule>,
    pub(super) pools: Vec<Pool>,
    pub(super) edges: Vec<Edge>,
    pub(super) defaults: Vec<NodeId>,
    /// The dyndep files that have been applied, each with the digest of its text.
    pub(super) dyndep_files: HashMap<NodeId, Digest>,
    pub warnings: Vec<String>,
    nodes: Vec<Node>,
    by_path: HashTable<NodeId>,
    hasher: DefaultHashBuilder,
    /// By node. A build does without them.
    readers: OnceLock<Vec<Vec<EdgeId>>>,
}

impl Manifest {
    const CONSOLE: PoolId = PoolId(0);

    /// With what is built in: the rule `phony` and the pool `console`.
    pub(super) fn new(top: &'static Source) -> Self {
        let rules = HashMap::from([(&b"phony"[..], RuleId::PHONY)]);
        // Growing the table hashes every path again. Few manifests have a path in fewer bytes.
        let expected_nodes = top.text.len() / 64;
        Self {
            sources: vec![top],
            scopes: vec![Scope { rules, ..Scope::default() }],
            rules: vec![Rule { name: b"phony", ..Rule::default() }],
            pools: vec![Pool { name: "console".into(), size: 1 }],
            edges: Vec::new(),
            defaults: Vec::new(),
            dyndep_files: HashMap::new(),
            warnings: Vec::new(),
            nodes: Vec::new(),
            by_path: HashTable::with_capacity(expected_nodes),
            hasher: DefaultHashBuilder::default(),
            readers: OnceLock::new(),
        }
    }

    /// The names of the files that it was read from, with the top one first.
    pub fn files(&self) -> impl Iterator<Item = &'static [u8]> {
        self.sources.iter().map(|source| source.name)
    }

    pub fn edges(&self) -> impl ExactSizeIterator<Item = (EdgeId, &Edge)> {
        self.edges.iter().enumerate().map(|(index, edge)| (EdgeId::new(index), edge))
    }

    pub fn edge(&self, id: EdgeId) -> &Edge {
        &self.edges[id.index()]
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + use<> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    pub fn path(&self, node: NodeId) -> &[u8] {
        &self.nodes[node.index()].path
    }

    pub fn producer(&self, node: NodeId) -> Option<EdgeId> {
        self.nodes[node.index()].producer
    }

    /// The edges that have the node as an input, in order.
    pub fn readers(&self, node: NodeId) -> &[EdgeId] {
        let all = self.readers.get_or_init(|| {
            let mut all = vec![Vec::new(); self.nodes.len()];
            for (id, edge) in self.edges() {
                for input in &edge.inputs {
                    all[input.index()].push(id);
                }
            }
            all
        });
        &all[node.index()]
    }

    /// `path` is canonical.
    pub fn find(&self, path: &[u8]) -> Option<NodeId> {
        self.by_path.find(self.hasher.hash_one(path), |&node| self.path(node) == path).copied()
    }

    /// Finds the node of a canonical path, or adds it.
    pub(super) fn node(&mut self, path: Text) -> NodeId {
        let Self { nodes, by_path, hasher, readers, .. } = self;
        readers.take();
        let path_of = |node: &NodeId| &*nodes[node.index()].path;
        let rehash = |node: &NodeId| hasher.hash_one(path_of(node));
        let entry = by_path.entry(hasher.hash_one(&*path), |node| path_of(node) == &*path, rehash);
        let node = *entry.or_insert(NodeId(nodes.len() as u32)).get();
        if node.index() == nodes.len() {
            nodes.push(Node { path, producer: None });
        }
        node
    }

    /// Returns the producer that the node had before.
    pub(super) fn set_producer(&mut self, node: NodeId, edge: EdgeId) -> Option<EdgeId> {
        self.nodes[node.index()].producer.replace(edge)
    }

    pub fn rule_name(&self, edge: &Edge) -> &'static [u8] {
        self.rules[edge.rule.0].name
    }

    /// The rules of the top scope, sorted by name, each with its description as it is written.
    pub fn top_rules(&self) -> Vec<(&'static [u8], Option<Vec<u8>>)> {
        let description =
            |id: &RuleId| self.rules[id.0].bindings[RuleVariable::Description as usize];
        let rules = self.scopes[ScopeId::TOP.0].rules.iter();
        let mut rules: Vec<_> =
            rules.map(|(&name, id)| (name, description(id).map(Template::unexpanded))).collect();
        rules.sort();
        rules
    }

    /// The scope itself, and then those around it.
    pub(super) fn scopes_from(&self, scope: ScopeId) -> impl Iterator<Item = &Scope> {
        std::iter::successors(Some(&self.scopes[scope.0]), |scope| {
            Some(&self.scopes[scope.parent?.0])
        })
    }

    /// Empty if it is not set.
    pub(super) fn variable(&self, scope: ScopeId, name: &[u8]) -> &[u8] {
        self.scopes_from(scope)
            .find_map(|scope| scope.variables.get(name))
            .map_or(b"", |value| value)
    }

    /// Where Ninja keeps its own two files. Empty for the build folder itself.
    pub fn builddir(&self) -> &[u8] {
        self.variable(ScopeId::TOP, b"builddir")
    }
}
