//! `-t graph`: what the targets need, for Graphviz.

use hashbrown::HashSet;

use super::call::{Call, in_dependency_order};
use crate::cli::ninja::error::NinjaError;
use crate::load::ninja::{EdgeId, Manifest, NodeId, find_targets};

const HEADER: &str = "digraph ninja {\nrankdir=\"LR\"\nnode [fontsize=10, shape=box, height=0.25]\nedge [fontsize=10]\n";

pub fn graph(call: &mut Call) -> Result<(), NinjaError> {
    let arguments = call.arguments(&[])?;
    let manifest = call.manifest_with_dyndeps()?;
    let targets = find_targets(manifest, &arguments.words)?;
    call.print(&[HEADER.as_bytes()])?;
    let (mut labelled, mut drawn) = (HashSet::new(), HashSet::new());
    for node in in_dependency_order(manifest, &targets).into_iter().rev() {
        let edge = manifest.producer(node).filter(|&edge| drawn.insert(edge));
        let others = edge.iter().flat_map(|&edge| &manifest.edge(edge).outputs);
        for &node in [node].iter().chain(others).filter(|&&node| labelled.insert(node)) {
            let label = String::from_utf8_lossy(manifest.path(node))
                .replace('\\', "\\\\")
                .replace('"', "\\\"");
            call.print(&[format!("{} [label=\"{label}\"]\n", id(node)).as_bytes()])?;
        }
        if let Some(edge) = edge {
            call.print(&[arrows(manifest, edge).as_bytes()])?;
        }
    }
    Ok(call.print(&[b"}\n"])?)
}

fn id(node: NodeId) -> String {
    format!("\"n{}\"", node.index())
}

/// An edge with one input and one output is one arrow. Any other is an ellipse between them.
fn arrows(manifest: &Manifest, number: EdgeId) -> String {
    let edge = manifest.edge(number);
    let rule = manifest.rule_name(edge).escape_ascii();
    if let (&[input], &[output]) = (&edge.inputs[..], &edge.outputs[..]) {
        return format!("{} -> {} [label=\" {rule}\"]\n", id(input), id(output));
    }
    let own = format!("\"e{}\"", number.index());
    let mut text = format!("{own} [label=\"{rule}\", shape=ellipse]\n");
    for &output in &edge.outputs {
        text += &format!("{own} -> {}\n", id(output));
    }
    for (inputs, style) in [(edge.real_inputs(), ""), (edge.order_only_inputs(), " style=dotted")] {
        for &input in inputs {
            text += &format!("{} -> {own} [arrowhead=none{style}]\n", id(input));
        }
    }
    text
}
