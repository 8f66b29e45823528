//! What an edge's command says that it has read: in a depfile, or with `deps = msvc` in its output.

use hashbrown::HashSet;

use crate::cache::{Cache, StoredEntry};
use crate::durable::if_present;
use crate::engine::context::Context;
use crate::graph::{NinjaEdge, PathId, as_path};
use crate::load::Depfile;
use crate::load::ninja::{MAX_FILE, canonical};
use crate::load::text::{TextError, read_bytes};

/// As the command spells them, each once.
pub type Prerequisites = Vec<Vec<u8>>;

const MSVC_PREFIX: &[u8] = b"Note: including file: ";

/// `None` if the edge has no depfile, or that is missing. The error is for the person.
pub fn of_depfile(edge: &NinjaEdge) -> Result<Option<Prerequisites>, String> {
    let Some(path) = edge.depfile.as_deref().map(as_path) else {
        return Ok(None);
    };
    let refuse =
        |cause: String| format!("its depfile `{}` cannot be used: {cause}", path.display());
    let text = match read_bytes(path, MAX_FILE) {
        Err(TextError::Io(error)) => if_present(Err(error)).map_err(|it| refuse(it.to_string()))?,
        other => Some(other.map_err(|it| refuse(it.to_string()))?),
    };
    let Some(text) = text else { return Ok(None) };
    Ok(Some(distinct(Depfile::parse(&text).map_err(|it| refuse(it.to_string()))?.prerequisites)))
}

/// Splits what Microsoft's compiler prints into the files that it has included, and what is left to show.
/// Before the first of those it echoes the name of its source, which is not shown either.
pub fn of_msvc_output(output: &[u8], prefix: &[u8]) -> (Prerequisites, Vec<u8>) {
    let prefix = if prefix.is_empty() { MSVC_PREFIX } else { prefix };
    let (mut included, mut shown) = (Vec::new(), Vec::new());
    for line in output.split_inclusive(|&byte| byte == b'\n') {
        let line =
            line.strip_suffix(b"\n").map_or(line, |line| line.strip_suffix(b"\r").unwrap_or(line));
        let lower = line.to_ascii_lowercase();
        let is_echo =
            [".c", ".cc", ".cxx", ".cpp", ".c++"].iter().any(|end| lower.ends_with(end.as_bytes()));
        match line.strip_prefix(prefix).map(<[u8]>::trim_ascii_start) {
            Some(path @ [_, ..]) if !path.contains(&0) => included.push(path.to_vec()),
            _ if is_echo && included.is_empty() => {}
            _ => shown.extend(line.iter().chain(b"\n")),
        }
    }
    (distinct(included), shown)
}

fn distinct(mut names: Prerequisites) -> Prerequisites {
    let mut seen = HashSet::new();
    names.retain(|name| seen.insert(name.clone()));
    names
}

pub fn encode(names: &Prerequisites) -> Vec<u8> {
    names.iter().flat_map(|name| name.iter().chain(&[0])).copied().collect()
}

/// `None` if the result has none, or the cache has lost them.
pub fn of_result(cache: &Cache, stored: &StoredEntry) -> Option<Prerequisites> {
    let bytes = cache.read_blob(stored, stored.entry.prerequisites?.digest)?;
    Some(
        bytes
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty())
            .map(<[u8]>::to_vec)
            .collect(),
    )
}

/// The path that Ninja takes a name for, which it resolves by its text alone.
pub fn local(context: &Context, name: &[u8]) -> PathId {
    let inputs = &context.inputs;
    let absolute = if name.starts_with(b"/") {
        name.to_vec()
    } else {
        [&inputs.root, &b"/"[..], name].concat()
    };
    context.graph.paths.intern(inputs.places().local(&canonical(absolute.into())))
}
