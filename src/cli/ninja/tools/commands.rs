//! The tools that print commands: `-t commands`, `-t compdb` and `-t compdb-targets`.

use std::os::unix::ffi::OsStrExt;

use hashbrown::HashSet;

use super::call::{Call, Flag, edges_in_order};
use crate::cli::ninja::error::NinjaError;
use crate::load::ninja::{Edge, Manifest, RuleVariable, find_targets, value, value_as_path};

const EXPAND: Flag = Flag('x', "", false);

pub fn commands(call: &mut Call) -> Result<(), NinjaError> {
    let arguments = call.arguments(&[Flag('s', "", false)])?;
    let manifest = call.manifest()?;
    let targets = find_targets(manifest, &arguments.words)?;
    let mut seen = HashSet::new();
    let edges = match arguments.has('s') {
        true => targets
            .iter()
            .filter_map(|&node| manifest.producer(node))
            .filter(|&it| seen.insert(it))
            .collect(),
        false => edges_in_order(manifest, &targets),
    };
    for edge in edges.into_iter().map(|id| manifest.edge(id)).filter(|edge| !edge.is_phony()) {
        call.print(&[&value(manifest, edge, RuleVariable::Command)?, b"\n"])?;
    }
    Ok(())
}

/// A rule that the manifest does not have is no error: Meson names all that it might have written.
pub fn compdb(call: &mut Call) -> Result<(), NinjaError> {
    let arguments = call.arguments(&[EXPAND])?;
    let manifest = call.manifest()?;
    let rules = &arguments.words;
    let is_wanted = |edge: &&Edge| {
        rules.is_empty() || rules.iter().any(|rule| rule == manifest.rule_name(edge))
    };
    print_database(
        call,
        manifest,
        manifest.edges().map(|(_, edge)| edge).filter(is_wanted),
        arguments.has('x'),
    )
}

pub fn compdb_of_targets(call: &mut Call) -> Result<(), NinjaError> {
    let arguments = call.arguments(&[EXPAND])?;
    if arguments.words.is_empty() {
        return Err(call.usage());
    }
    let manifest = call.manifest()?;
    let targets = find_targets(manifest, &arguments.words)?;
    if let Some(&source) = targets.iter().find(|&&node| manifest.producer(node).is_none()) {
        let name = String::from_utf8_lossy(manifest.path(source));
        return Err(NinjaError::fatal(format!(
            "'{name}' is not a target: no `build` statement has it as an output"
        )));
    }
    let edges = edges_in_order(manifest, &targets).into_iter().map(|id| manifest.edge(id));
    print_database(call, manifest, edges, arguments.has('x'))
}

fn print_database<'m>(
    call: &mut Call,
    manifest: &Manifest,
    edges: impl Iterator<Item = &'m Edge>,
    expands_rspfiles: bool,
) -> Result<(), NinjaError> {
    let directory = json_text(std::env::current_dir()?.as_os_str().as_bytes());
    call.print(&[b"["])?;
    for (number, edge) in edges.filter(|edge| !edge.inputs.is_empty()).enumerate() {
        let command = value(manifest, edge, RuleVariable::Command)?;
        let command =
            if expands_rspfiles { with_response_file(manifest, edge, command)? } else { command };
        call.print(&[
            if number == 0 { b"" } else { b"," },
            b"\n  {\n    \"directory\": \"",
            &directory,
            b"\",\n    \"command\": \"",
            &json_text(&command),
            b"\",\n    \"file\": \"",
            &json_text(manifest.path(edge.inputs[0])),
            b"\",\n    \"output\": \"",
            &json_text(manifest.path(edge.outputs[0])),
            b"\"\n  }",
        ])?;
    }
    Ok(call.print(&[b"\n]\n"])?)
}

/// Puts the response file's content where the command names it, as compilers and archivers take one.
fn with_response_file(
    manifest: &Manifest,
    edge: &Edge,
    command: Vec<u8>,
) -> Result<Vec<u8>, NinjaError> {
    let name = value_as_path(manifest, edge, RuleVariable::Rspfile)?;
    let Some(at) = memchr::memmem::find(&command, &name).filter(|_| !name.is_empty()) else {
        return Ok(command);
    };
    let options: [&[u8]; 3] = [b"@", b"--option-file=", b"-f "];
    let Some(before) = options.iter().find_map(|option| command[..at].strip_suffix(*option)) else {
        return Ok(command);
    };
    let mut content = value(manifest, edge, RuleVariable::RspfileContent)?;
    content.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b' ');
    Ok([before, &content, &command[at + name.len()..]].concat())
}

/// The inside of a JSON string. Bytes that are not UTF-8 stay as they are, so that a path stays right.
fn json_text(bytes: &[u8]) -> Vec<u8> {
    let mut text = Vec::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        let quoted = serde_json::to_vec(chunk.valid()).unwrap_or_default();
        text.extend(quoted.get(1..quoted.len().saturating_sub(1)).unwrap_or_default());
        text.extend(chunk.invalid());
    }
    text
}
