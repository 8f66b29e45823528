//! A key's observed results lie in a fixed number of slots in the remote cache, which are filled from the
//! first. So one request shows that there is none, and nothing need ever be deleted or listed.

use super::error::RemoteError;
use super::parallel::parallel_map;
use super::store::Store;
use crate::cache::{Entry, MAX_ALTERNATIVES, StoredEntry};
use crate::digest::Digest;

/// `None` for an empty slot.
type Content = Option<Vec<u8>>;

fn slot_names(key: Digest) -> Vec<String> {
    (0..MAX_ALTERNATIVES).map(|slot| format!("observed/{key}.{slot}")).collect()
}

/// The content of each slot, in order and in groups. Each group is read at once, and is twice as large as
/// the one before, until a slot is empty or cannot be read.
pub fn read_slots<E: Send>(
    key: Digest,
    get: impl Fn(&String) -> Result<Content, E> + Sync,
) -> impl Iterator<Item = Result<Vec<Content>, E>> {
    let names = slot_names(key);
    let mut start = 0;
    std::iter::from_fn(move || {
        let group = names.get(start..names.len().min(2 * start + 1)).filter(|it| !it.is_empty())?;
        let contents = parallel_map(group, &get);
        let are_all_full = contents.as_ref().is_ok_and(|contents| !contents.contains(&None));
        start = if are_all_full { start + group.len() } else { names.len() };
        Some(contents)
    })
}

/// The slot that has a result with this id, and `true`. Or else the first that has none, or that
/// of the oldest result. Of two writers that choose the same slot, one loses its result.
pub fn slot_for(store: &dyn Store, entry: &Entry) -> Result<(String, bool), RemoteError> {
    let mut names = slot_names(entry.key);
    let mut made_by = Vec::new();
    for group in read_slots(entry.key, |name| store.get(name)) {
        for bytes in group? {
            let slot = made_by.len();
            let other = bytes.and_then(|bytes| StoredEntry::decode_any(bytes).ok());
            if other.as_ref().is_some_and(|other| other.entry.id == entry.id) {
                return Ok((names.swap_remove(slot), true));
            }
            made_by.push((other.map(|other| other.entry.made_by), slot));
        }
    }
    Ok((names.swap_remove(made_by.into_iter().min().map_or(0, |(_, slot)| slot)), false))
}
