//! The tools that list parts of the manifest: `-t query`, `-t rules` and `-t targets`.

use std::collections::BTreeSet;
use std::io;

use super::call::{Call, Flag};
use crate::cli::ninja::error::{NinjaError, suggestion};
use crate::load::ninja::{Edge, Manifest, NodeId, check_acyclic, find_target, roots};

pub fn query(call: &mut Call) -> Result<(), NinjaError> {
    let names = call.arguments(&[])?.words;
    if names.is_empty() {
        return Err(NinjaError::error("expected a target to query"));
    }
    let manifest = call.manifest_with_dyndeps()?;
    let list = |call: &mut Call, mark: &str, nodes: &[NodeId]| {
        nodes.iter().try_for_each(|&node| {
            call.print(&[b"    ", mark.as_bytes(), manifest.path(node), b"\n"])
        })
    };
    for name in names {
        let node = find_target(manifest, &name)?;
        call.print(&[manifest.path(node), b":\n"])?;
        if let Some(edge) = manifest.producer(node).map(|id| manifest.edge(id)) {
            call.print(&[b"  input: ", manifest.rule_name(edge), b"\n"])?;
            list(call, "", edge.explicit_inputs())?;
            list(call, "| ", edge.implicit_inputs())?;
            list(call, "|| ", edge.order_only_inputs())?;
            if !edge.validations.is_empty() {
                call.print(&[b"  validations:\n"])?;
                list(call, "", &edge.validations)?;
            }
        }
        call.print(&[b"  outputs:\n"])?;
        for &reader in manifest.readers(node) {
            list(call, "", &manifest.edge(reader).outputs)?;
        }
        let validated = manifest.edges().filter(|(_, edge)| edge.validations.contains(&node));
        for (number, (_, edge)) in validated.enumerate() {
            call.print(&[if number == 0 { b"  validation for:\n" } else { b"" }])?;
            list(call, "", &edge.outputs)?;
        }
    }
    Ok(())
}

pub fn rules(call: &mut Call) -> Result<(), NinjaError> {
    let with_descriptions = call.arguments(&[Flag('d', "", false)])?.has('d');
    for (name, description) in call.manifest()?.top_rules() {
        match description.filter(|_| with_descriptions) {
            Some(description) => call.print(&[name, b": ", &description, b"\n"])?,
            None => call.print(&[name, b"\n"])?,
        }
    }
    Ok(())
}

pub fn targets(call: &mut Call) -> Result<(), NinjaError> {
    let words = call.words();
    let manifest = call.manifest()?;
    let edges = || manifest.edges().map(|(_, edge)| edge);
    let mut print_paths = |paths: &mut dyn Iterator<Item = &[u8]>| {
        for path in paths {
            call.print(&[path, b"\n"])?;
        }
        Ok(())
    };
    match &Vec::from_iter(words.iter().map(|word| &word[..]))[..] {
        [] | [b"depth"] => print_tree(call, manifest, 1),
        [b"depth", depth, ..] => {
            let depth = str::from_utf8(depth)
                .ok()
                .and_then(|it| it.parse().ok())
                .filter(|&depth| depth > 0);
            print_tree(call, manifest, depth.unwrap_or(usize::MAX))
        }
        [b"all", ..] => Ok(edges()
            .flat_map(|edge| &edge.outputs)
            .try_for_each(|&node| print_target(call, manifest, node, 0))?),
        [b"rule"] | [b"rule", b"", ..] => {
            let sources = edges()
                .flat_map(|edge| &edge.inputs)
                .filter(|&&node| manifest.producer(node).is_none());
            print_paths(&mut sources.map(|&node| manifest.path(node)))
        }
        [b"rule", name, ..] => {
            let outputs = edges()
                .filter(|edge| manifest.rule_name(edge) == *name)
                .flat_map(|edge| &edge.outputs);
            print_paths(
                &mut BTreeSet::from_iter(outputs.map(|&node| manifest.path(node))).into_iter(),
            )
        }
        [mode, ..] => {
            let mode = String::from_utf8_lossy(mode);
            let hint = suggestion(&mode, ["rule", "depth", "all"]);
            Err(NinjaError::error(format!("unknown target tool mode '{mode}'{hint}")))
        }
    }
}

fn producer(manifest: &Manifest, node: NodeId) -> Option<&Edge> {
    manifest.producer(node).map(|id| manifest.edge(id))
}

fn print_target(
    call: &mut Call,
    manifest: &Manifest,
    node: NodeId,
    level: usize,
) -> io::Result<()> {
    let indent = b"  ".repeat(level);
    match producer(manifest, node) {
        Some(edge) => {
            call.print(&[&indent, manifest.path(node), b": ", manifest.rule_name(edge), b"\n"])
        }
        None => call.print(&[&indent, manifest.path(node), b"\n"]),
    }
}

fn print_tree(call: &mut Call, manifest: &Manifest, depth: usize) -> Result<(), NinjaError> {
    let roots = roots(manifest)?;
    if depth == usize::MAX {
        check_acyclic(manifest, &roots)?;
    }
    let mut pending: Vec<(NodeId, usize)> = roots.into_iter().rev().map(|node| (node, 0)).collect();
    while let Some((node, level)) = pending.pop() {
        print_target(call, manifest, node, level)?;
        let inputs = producer(manifest, node)
            .filter(|_| level + 1 < depth)
            .into_iter()
            .flat_map(|edge| &edge.inputs);
        pending.extend(inputs.rev().map(|&input| (input, level + 1)));
    }
    Ok(())
}
