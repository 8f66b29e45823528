//! What sets an item apart from the other items of its batch.

use std::sync::Arc;

use crate::digest::{Digest, Hasher};

pub struct Item {
    /// The line that the command gets on standard input: the values by axis, in canonical form.
    pub line: Box<str>,
    /// How many equal items come before it.
    pub ordinal: u32,
    /// Its place in the batch's list.
    pub position: u32,
    /// The variables that a script's placeholders refer to.
    pub variables: Box<[(Arc<str>, Box<str>)]>,
}

impl Item {
    /// Depends on the values alone, never on the item's position or on what it reads.
    pub fn identity(&self) -> Digest {
        Hasher::of("item").field(&*self.line).field(self.ordinal.to_le_bytes()).finish()
    }
}
