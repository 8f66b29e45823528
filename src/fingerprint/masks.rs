//! The digests by which tasks see outputs that have `normalize` rules. A mask applies only while
//! the file has the exact content from which it was computed.

use super::overlay::Overlay;
use super::path_state::PathState;
use crate::digest::Digest;
use crate::graph::PathId;

#[derive(Clone, Copy)]
struct Mask {
    exact: Digest,
    masked: Digest,
}

#[derive(Default)]
pub struct Masks(Overlay<Mask>);

impl Masks {
    pub fn insert(&self, path: PathId, exact: Digest, masked: Digest) {
        self.0.insert(path, Mask { exact, masked });
    }

    /// Grows with each insertion.
    pub fn version(&self) -> usize {
        self.0.insertions()
    }

    /// The state's identity, with the masked digest if there is one.
    pub fn identity(&self, path: PathId, state: &PathState) -> (u8, Digest) {
        let (kind, digest) = state.identity();
        match self.0.get(path) {
            Some(mask) if mask.exact == digest => (kind, mask.masked),
            _ => (kind, digest),
        }
    }
}
