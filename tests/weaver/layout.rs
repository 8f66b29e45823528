//! The rules of `docs/architecture.md` that the compiler does not enforce, checked on the source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::Visit;

/// A module's path from the crate's root, such as `["engine", "check"]`.
type Module = Vec<String>;

/// What one file defines and mentions, without its unit tests.
#[derive(Default)]
struct SourceFile {
    /// As written, such as `["super", "check", "Need"]`. A `mod x;` counts as `["self", "x"]`.
    paths: Vec<Vec<String>>,
    submodules: Vec<String>,
    types: BTreeSet<String>,
    /// The types to which it adds methods of their own, as opposed to a trait's.
    implemented: BTreeSet<String>,
}

impl SourceFile {
    fn add_use(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        match tree {
            syn::UseTree::Path(path) => self.add_use(&with(&path.ident), &path.tree),
            syn::UseTree::Name(name) => self.paths.push(with(&name.ident)),
            syn::UseTree::Rename(rename) => self.paths.push(with(&rename.ident)),
            syn::UseTree::Glob(_) => self.paths.push(prefix.to_vec()),
            syn::UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(prefix, tree);
                }
            }
        }
    }
}

impl Visit<'_> for SourceFile {
    fn visit_item(&mut self, item: &syn::Item) {
        match item {
            syn::Item::Mod(module) if module.ident == "tests" => return,
            syn::Item::Mod(module) if module.content.is_none() => {
                self.submodules.push(module.ident.to_string());
                self.paths.push(vec!["self".into(), module.ident.to_string()]);
            }
            syn::Item::Use(import) => self.add_use(&[], &import.tree),
            syn::Item::Struct(syn::ItemStruct { ident, .. })
            | syn::Item::Enum(syn::ItemEnum { ident, .. }) => {
                self.types.insert(ident.to_string());
            }
            syn::Item::Impl(block) if block.trait_.is_none() => {
                if let syn::Type::Path(target) = &*block.self_ty {
                    self.implemented.insert(target.path.segments.last().unwrap().ident.to_string());
                }
            }
            _ => {}
        }
        syn::visit::visit_item(self, item);
    }

    /// `pub(super)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }
}

fn read_sources() -> BTreeMap<Module, SourceFile> {
    let (mut sources, mut pending) = (BTreeMap::new(), vec![Module::new()]);
    while let Some(module) = pending.pop() {
        let base = Path::new("src").join(module.join("/"));
        let candidates = [base.join("lib.rs"), base.join("mod.rs"), base.with_extension("rs")];
        let file = candidates.iter().find(|file| file.exists()).unwrap();
        let mut source = SourceFile::default();
        source.visit_file(&syn::parse_file(&std::fs::read_to_string(file).unwrap()).unwrap());
        for name in &source.submodules {
            pending.push([&module[..], std::slice::from_ref(name)].concat());
        }
        sources.insert(module, source);
    }
    sources
}

/// The other files that each file names. What a `mod.rs` re-exports counts as that file's.
fn imports(sources: &BTreeMap<Module, SourceFile>) -> BTreeMap<&Module, BTreeSet<&Module>> {
    let mut imports = BTreeMap::new();
    for (module, source) in sources {
        let imported: &mut BTreeSet<_> = imports.entry(module).or_default();
        for path in &source.paths {
            if !["crate", "super", "self"].contains(&&*path[0]) {
                continue;
            }
            let mut target = module.clone();
            for segment in path {
                match &**segment {
                    "crate" => target.clear(),
                    "super" => _ = target.pop(),
                    "self" => {}
                    _ => target.push(segment.clone()),
                }
            }
            while !sources.contains_key(&target) {
                target.pop();
            }
            imported.insert(sources.get_key_value(&target).unwrap().0);
        }
        imported.remove(module);
    }
    imports
}

#[test]
fn no_files_import_each_other() {
    let sources = read_sources();
    let mut graph = petgraph::graphmap::DiGraphMap::<&Module, ()>::new();
    for (module, imported) in imports(&sources) {
        for other in imported {
            graph.add_edge(module, other, ());
        }
    }
    assert!(graph.edge_count() > sources.len(), "the imports were not found");
    let circles: Vec<Vec<String>> = petgraph::algo::tarjan_scc(&graph)
        .iter()
        .filter(|files| files.len() > 1)
        .map(|files| files.iter().map(|module| module.join("/")).collect())
        .collect();
    assert!(circles.is_empty(), "these files import each other in a circle: {circles:?}");
}

#[test]
fn each_folder_imports_only_from_those_before_it_in_lib_rs() {
    let sources = read_sources();
    let layers = &sources[&Module::new()].submodules;
    let layer = |module: &Module| layers.iter().position(|name| Some(name) == module.first());
    let mut upward = Vec::new();
    for (module, imported) in imports(&sources).into_iter().filter(|(it, _)| !it.is_empty()) {
        for other in imported.into_iter().filter(|other| layer(other) > layer(module)) {
            upward.push(format!("{} imports {}", module.join("/"), other.join("/")));
        }
    }
    assert!(upward.is_empty(), "{upward:#?}");
}

#[test]
fn methods_stand_in_the_file_of_their_type() {
    let mut apart = Vec::new();
    for (module, source) in read_sources() {
        for name in source.implemented.difference(&source.types) {
            apart.push(format!("{name} in {}", module.join("/")));
        }
    }
    assert!(apart.is_empty(), "{apart:#?}");
}
