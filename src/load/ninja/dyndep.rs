//! Dyndep files, which add inputs and outputs to the edges that name them. A file that an edge makes
//! is certain only once that edge is up to date, so each edge keeps the digest of the text that it was
//! given, and the engine starts it only if the file still has that.

use hashbrown::HashSet;

use super::error::{ManifestError, quoted};
use super::lexer::{Lexer, Token};
use super::manifest::{EdgeId, Manifest, NodeId};
use super::path::canonical;
use super::source::{Position, Source};
use super::targets::needed_edges;
use super::template::Template;
use super::version::major_and_minor;
use crate::digest::Digest;

/// Applies the dyndep files that the targets need, and refuses a cycle. `None` if no edge has such a file.
/// Those of the edges that have `waited` in this build are up to date. Those of an earlier build are taken
/// too, if all are there and they ask for no further edge: mostly they still hold, and the build then
/// needs no second run.
pub fn with_dyndeps(
    manifest: &Manifest,
    targets: &[NodeId],
    waited: &HashSet<EdgeId>,
) -> Result<Option<Manifest>, ManifestError> {
    if manifest.edges.iter().all(|edge| edge.dyndep.is_none()) {
        return needed_edges(manifest, targets).map(|_| None);
    }
    // The graph may need more than the manifest says, by what it has learned from depfiles.
    let targets =
        &[targets, &Vec::from_iter(waited.iter().map(|&id| manifest.edge(id).outputs[0]))].concat();
    let built: HashSet<NodeId> = waited.iter().filter_map(|&id| manifest.edge(id).dyndep).collect();
    let is_certain =
        |manifest: &Manifest, file| manifest.producer(file).is_none() || built.contains(&file);
    let mut certain = manifest.clone();
    let needed = apply_needed(&mut certain, targets, is_certain)?;
    let mut likely = certain.clone();
    let is_usable = apply_needed(&mut likely, targets, |_, _| true).is_ok_and(|it| it == needed);
    Ok(Some(if is_usable { likely } else { certain }))
}

/// For those that only look at the graph: with every dyndep file that can be read and applied.
pub fn with_readable_dyndeps(mut manifest: Manifest) -> Manifest {
    for file in unapplied_files(&manifest, |_| true) {
        // One that fails may have added nodes, which no edge has.
        let _ =
            Source::read(manifest.path(file)).and_then(|source| apply(&mut manifest, file, source));
    }
    manifest
}

/// Goes on until no needed edge names a further file that `is_wanted`. Returns the needed edges.
fn apply_needed(
    manifest: &mut Manifest,
    targets: &[NodeId],
    is_wanted: impl Fn(&Manifest, NodeId) -> bool,
) -> Result<Vec<bool>, ManifestError> {
    loop {
        let needed = needed_edges(manifest, targets)?;
        let mut files = unapplied_files(manifest, |id| needed[id.index()]);
        files.retain(|&file| is_wanted(manifest, file));
        if files.is_empty() {
            return Ok(needed);
        }
        for file in files {
            apply(manifest, file, Source::read(manifest.path(file))?)?;
        }
    }
}

fn unapplied_files(manifest: &Manifest, counts: impl Fn(EdgeId) -> bool) -> Vec<NodeId> {
    let mut seen: HashSet<NodeId> = manifest.dyndep_files.keys().copied().collect();
    let named = manifest.edges().filter(|&(id, _)| counts(id)).filter_map(|(_, edge)| edge.dyndep);
    named.filter(|&file| seen.insert(file)).collect()
}

/// What a dyndep file says of one edge.
struct Statement {
    edge: EdgeId,
    outputs: Vec<NodeId>,
    inputs: Vec<NodeId>,
    restat: bool,
    position: Position,
}

/// Changes no edge unless all of the file is right.
pub(super) fn apply(
    manifest: &mut Manifest,
    file: NodeId,
    source: &'static Source,
) -> Result<(), ManifestError> {
    let statements = parse(manifest, source)?;
    check(manifest, file, source, &statements)?;
    for Statement { edge: id, outputs, inputs, restat, .. } in statements {
        for &output in &outputs {
            manifest.set_producer(output, id);
        }
        let edge = &mut manifest.edges[id.index()];
        edge.outputs.extend(outputs);
        let end_of_implicit = edge.real_inputs().len();
        edge.inputs.splice(end_of_implicit..end_of_implicit, inputs);
        edge.has_dyndep_restat = restat;
    }
    manifest.dyndep_files.insert(file, Digest::of(source.text));
    Ok(())
}

/// The file must speak once of each edge that names it, and of no other.
fn check(
    manifest: &Manifest,
    file: NodeId,
    source: &'static Source,
    statements: &[Statement],
) -> Result<(), ManifestError> {
    let name_of = |edge: EdgeId| quoted(manifest.path(manifest.edge(edge).outputs[0]));
    let mut mentioned = HashSet::new();
    let mut claimed = HashSet::new();
    for Statement { edge, outputs, position, .. } in statements {
        if !mentioned.insert(*edge) {
            return Err(position.error(format!("multiple statements for {}", name_of(*edge))));
        }
        if manifest.edge(*edge).dyndep != Some(file) {
            return Err(position.error(format!(
                "dyndep file {} mentions output {} whose build statement does not have a dyndep binding for the file",
                quoted(source.name),
                name_of(*edge)
            )));
        }
        if let Some(&taken) =
            outputs.iter().find(|&&it| manifest.producer(it).is_some() || !claimed.insert(it))
        {
            let path = String::from_utf8_lossy(manifest.path(taken));
            return Err(position.error(format!("multiple rules generate {path}")));
        }
    }
    let Some((edge, _)) =
        manifest.edges().find(|(id, it)| it.dyndep == Some(file) && !mentioned.contains(id))
    else {
        return Ok(());
    };
    let message =
        format!("{} not mentioned in its dyndep file {}", name_of(edge), quoted(source.name));
    Err(manifest.edge(edge).position.error(message))
}

fn parse(
    manifest: &mut Manifest,
    source: &'static Source,
) -> Result<Vec<Statement>, ManifestError> {
    let lexer = &mut Lexer::new(source);
    while lexer.accept(Token::Newline) {}
    if lexer.token() != Token::Word(b"ninja_dyndep_version") {
        return Err(lexer.error("expected 'ninja_dyndep_version = ...'"));
    }
    let version = lexer.assignment()?.expand(|_| b"")?;
    if major_and_minor(&version) != (1, 0) {
        return Err(
            lexer.error(format!("unsupported 'ninja_dyndep_version = {}'", version.escape_ascii()))
        );
    }
    let mut statements = Vec::new();
    loop {
        match lexer.token() {
            Token::Word(b"build") => statements.push(statement(manifest, lexer)?),
            Token::Newline => {}
            Token::End => return Ok(statements),
            other => return Err(lexer.error(format!("unexpected {}", other.describe()))),
        }
    }
}

/// `build OUTPUT | OUTPUTS: dyndep | INPUTS`, and perhaps `restat`.
fn statement(manifest: &mut Manifest, lexer: &mut Lexer) -> Result<Statement, ManifestError> {
    let (first, position) = (lexer.path()?, lexer.position());
    if first.is_empty() {
        return Err(lexer.error("expected path"));
    }
    let output = node(manifest, first, position)?;
    let Some(edge) = manifest.producer(output) else {
        return Err(position
            .error(format!("no build statement exists for {}", quoted(manifest.path(output)))));
    };
    let outputs = implicit_paths(manifest, lexer, "outputs")?;
    lexer.expect(Token::Colon)?;
    if lexer.token() != Token::Word(b"dyndep") {
        return Err(lexer.error("expected build command name 'dyndep'"));
    }
    let inputs = implicit_paths(manifest, lexer, "inputs")?;
    if lexer.accept(Token::TwoPipes) {
        return Err(lexer.error("order-only inputs not supported"));
    }
    lexer.expect(Token::Newline)?;
    let restat = match lexer.binding()? {
        Some((b"restat", value)) => !value.expand(|_| b"")?.is_empty(),
        Some(_) => return Err(lexer.error("binding is not 'restat'")),
        None => false,
    };
    Ok(Statement { edge, outputs, inputs, restat, position })
}

fn implicit_paths(
    manifest: &mut Manifest,
    lexer: &mut Lexer,
    what: &str,
) -> Result<Vec<NodeId>, ManifestError> {
    if !lexer.path()?.is_empty() {
        return Err(lexer.error(format!("explicit {what} not supported")));
    }
    let mut paths = Vec::new();
    lexer.paths_after(Token::Pipe, &mut paths)?;
    paths.into_iter().map(|(path, position)| node(manifest, path, position)).collect()
}

/// A dyndep file has no variables, so any that it uses is empty.
fn node(
    manifest: &mut Manifest,
    path: Template,
    position: Position,
) -> Result<NodeId, ManifestError> {
    let path = path.expand(|_| b"")?;
    if path.is_empty() {
        Err(position.error("empty path"))
    } else {
        Ok(manifest.node(canonical(path)))
    }
}
