//! Limits on what a graph may declare, so that a mistake such as `range = [0, 1000000000]` is
//! refused before it exhausts the memory.

use crate::graph::Size;

/// The most bytes in a name, a path or a glob.
pub const MAX_NAME: usize = 4096;

/// The most items in one batch.
pub const MAX_ITEMS: u64 = 2_000_000;

/// The most that one item's JSON line may hold.
pub const MAX_LINE: Size = Size(16 << 20);

/// The number of items that axes of these lengths make.
pub fn count_items(lengths: impl Iterator<Item = u64>) -> Result<usize, String> {
    let count = lengths.fold(1, u64::saturating_mul);
    if count > MAX_ITEMS {
        return Err(format!("the axes make more than the limit of {MAX_ITEMS} items"));
    }
    Ok(count as usize)
}
