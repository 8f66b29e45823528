//! `-t recompact` and `-t restat`, which generators call after they have written a manifest. They tend
//! Ninja's log, for Ninja's sake: weaver's own records need neither.

use hashbrown::HashSet;

use super::call::Call;
use crate::cli::ninja::error::NinjaError;
use crate::runs::NinjaLog;

pub fn recompact(call: &mut Call) -> Result<(), NinjaError> {
    let manifest = call.manifest()?;
    let is_dead =
        |output: &[u8]| manifest.find(output).and_then(|node| manifest.producer(node)).is_none();
    Ok(NinjaLog::in_folder(manifest.builddir()).recompact(is_dead)?)
}

/// Like Ninja's, it reads no manifest, and passes over a path that the log does not have.
pub fn restat(call: &mut Call) -> Result<(), NinjaError> {
    let named: HashSet<Vec<u8>> = call.arguments(&[])?.words.into_iter().collect();
    Ok(NinjaLog::in_folder(b"").restat(|output| named.is_empty() || named.contains(output))?)
}
