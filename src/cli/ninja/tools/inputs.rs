//! `-t inputs` and `-t multi-inputs`: all the files that targets are built from.

use hashbrown::HashSet;

use super::call::{Arguments, Call, Flag, in_dependency_order};
use crate::cli::ninja::error::NinjaError;
use crate::load::ninja::{Manifest, NodeId, find_targets, shell_escaped};

const NUL: Flag = Flag('0', "print0", false);

pub fn inputs(call: &mut Call) -> Result<(), NinjaError> {
    let arguments = call.arguments(&[
        NUL,
        Flag('E', "no-shell-escape", false),
        Flag('d', "dependency-order", false),
    ])?;
    let manifest = call.manifest()?;
    let spelled = |path| if arguments.has('E') { <&[u8]>::into(path) } else { shell_escaped(path) };
    let mut paths: Vec<_> =
        needed_by(manifest, &find_targets(manifest, &arguments.words)?).map(spelled).collect();
    if !arguments.has('d') {
        paths.sort();
    }
    Ok(paths.iter().try_for_each(|path| call.print(&[path, line_end(&arguments)]))?)
}

pub fn of_each(call: &mut Call) -> Result<(), NinjaError> {
    let arguments = call.arguments(&[NUL, Flag('d', "delimiter", true)])?;
    let manifest = call.manifest()?;
    for target in find_targets(manifest, &arguments.words)? {
        for path in needed_by(manifest, &[target]) {
            call.print(&[
                manifest.path(target),
                arguments.value('d').unwrap_or(b"\t"),
                path,
                line_end(&arguments),
            ])?;
        }
    }
    Ok(())
}

fn line_end(arguments: &Arguments) -> &'static [u8] {
    if arguments.has('0') { b"\0" } else { b"\n" }
}

/// Each after what it needs. A phony name is no file.
fn needed_by<'m>(
    manifest: &'m Manifest,
    targets: &[NodeId],
) -> impl Iterator<Item = &'m [u8]> + use<'m> {
    let edges = targets.iter().filter_map(|&node| manifest.producer(node));
    let mut seen = HashSet::new();
    let direct: Vec<NodeId> = edges
        .flat_map(|edge| &manifest.edge(edge).inputs)
        .copied()
        .filter(|&it| seen.insert(it))
        .collect();
    let is_file =
        |&node: &NodeId| manifest.producer(node).is_none_or(|edge| !manifest.edge(edge).is_phony());
    in_dependency_order(manifest, &direct)
        .into_iter()
        .filter(is_file)
        .map(|node| manifest.path(node))
}
