//! Finds the nodes that a command line names, and the edges that they need.

use std::borrow::Cow;

use super::error::{ManifestError, quoted};
use super::manifest::{EdgeId, Manifest, NodeId};
use super::path::canonical;
use crate::graph::nearest;

/// With no names: the defaults, or without those the [`roots`].
pub fn find_targets(manifest: &Manifest, names: &[Vec<u8>]) -> Result<Vec<NodeId>, ManifestError> {
    match names {
        [] if manifest.defaults.is_empty() => roots(manifest),
        [] => Ok(manifest.defaults.clone()),
        names => names.iter().map(|name| find_target(manifest, name)).collect(),
    }
}

/// `path^` is the first output of the first edge that reads the path.
pub fn find_target(manifest: &Manifest, name: &[u8]) -> Result<NodeId, ManifestError> {
    if name.is_empty() {
        return Err(ManifestError::new("empty path"));
    }
    let path = canonical(Cow::Borrowed(name));
    let Some(input) = path.strip_suffix(b"^") else {
        return manifest.find(&path).ok_or_else(|| unknown_target(manifest, &path));
    };
    let node = manifest.find(input).ok_or_else(|| unknown_target(manifest, input))?;
    match manifest.readers(node).first() {
        Some(&edge) => Ok(manifest.edge(edge).outputs[0]),
        None => Err(ManifestError::new(format!("{} has no out edge", quoted(input)))),
    }
}

fn unknown_target(manifest: &Manifest, path: &[u8]) -> ManifestError {
    let known = manifest.nodes().filter_map(|node| str::from_utf8(manifest.path(node)).ok());
    let like = match path {
        b"clean" => Some("ninja -t clean"),
        b"help" => Some("ninja -h"),
        _ => nearest(&String::from_utf8_lossy(path), known),
    };
    let hint =
        like.map_or(String::new(), |like| format!(", did you mean {}?", quoted(like.as_bytes())));
    ManifestError::new(format!("unknown target {}{hint}", quoted(path)))
}

/// The outputs that are no edge's input.
pub fn roots(manifest: &Manifest) -> Result<Vec<NodeId>, ManifestError> {
    let mut is_input = vec![false; manifest.nodes().len()];
    for input in manifest.edges.iter().flat_map(|edge| &edge.inputs) {
        is_input[input.index()] = true;
    }
    let outputs = manifest.edges.iter().flat_map(|edge| edge.outputs.iter().copied());
    let roots: Vec<NodeId> = outputs.filter(|node| !is_input[node.index()]).collect();
    if roots.is_empty() && !manifest.edges.is_empty() {
        return Err(ManifestError::new("could not determine root nodes of build graph"));
    }
    Ok(roots)
}

/// A cycle that the targets do not need is no error.
pub fn check_acyclic(manifest: &Manifest, targets: &[NodeId]) -> Result<(), ManifestError> {
    needed_edges(manifest, targets).map(drop)
}

#[derive(Clone, Copy, PartialEq)]
enum Visit {
    NotYet,
    Open,
    Done,
}

/// By edge: whether a build of the targets needs it, be that as a validation.
pub(super) fn needed_edges(
    manifest: &Manifest,
    targets: &[NodeId],
) -> Result<Vec<bool>, ManifestError> {
    let mut visits = vec![Visit::NotYet; manifest.edges.len()];
    let mut starts: Vec<NodeId> = targets.iter().rev().copied().collect();
    // The open edges, each with the output by which it was reached and its inputs that are left.
    let mut open: Vec<(EdgeId, NodeId, std::slice::Iter<NodeId>)> = Vec::new();
    loop {
        let node = match open.last_mut() {
            Some((id, _, inputs)) => match inputs.next() {
                Some(&input) => input,
                None => {
                    visits[id.index()] = Visit::Done;
                    open.pop();
                    continue;
                }
            },
            None => match starts.pop() {
                Some(start) => start,
                None => return Ok(visits.iter().map(|&visit| visit == Visit::Done).collect()),
            },
        };
        let Some(id) = manifest.producer(node) else { continue };
        match visits[id.index()] {
            Visit::Done => {}
            Visit::NotYet => {
                visits[id.index()] = Visit::Open;
                starts.extend(&manifest.edge(id).validations);
                open.push((id, node, manifest.edge(id).inputs.iter()));
            }
            Visit::Open => {
                let between = open.iter().skip_while(|(other, ..)| *other != id).skip(1);
                let cycle =
                    [node].into_iter().chain(between.map(|&(_, node, _)| node)).chain([node]);
                return Err(cycle_error(manifest, id, &Vec::from_iter(cycle)));
            }
        }
    }
}

fn cycle_error(manifest: &Manifest, first: EdgeId, cycle: &[NodeId]) -> ManifestError {
    let names: Vec<_> =
        cycle.iter().map(|&node| String::from_utf8_lossy(manifest.path(node))).collect();
    let is_self_reference = cycle.len() == 2 && manifest.edge(first).is_phony();
    let flag = if is_self_reference { " [-w phonycycle=err]" } else { "" };
    manifest.edge(first).position.error(format!("dependency cycle: {}{flag}", names.join(" -> ")))
}
