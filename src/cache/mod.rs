//! The cache: immutable files that several workspaces may share. A result is named by its key and
//! a blob by its digest, and each is verified whenever it is read.

mod bystanders;
mod clear;
mod entry;
mod evict;
mod harvest;
mod modes;
mod outputs;
mod receive;
mod relocation;
mod restore;
mod room;
mod store;
mod times;
mod vet;

pub use bystanders::{Bracketed, is_bytecode};
pub use clear::{Clearing, displace_copy};
pub use entry::{Blob, Content, Entry, Handoff, Produced, Stored, StoredPath, memo_of_line};
pub use evict::{Evicted, Usage};
pub use harvest::Harvest;
pub use outputs::{InPlace, OutputError, glance, in_place, missing_output};
pub use receive::{Sink, receive};
pub use relocation::{id_at, may_be_bound};
pub use restore::{Restore, RestoreError};
pub use room::{make_folders, make_room, outward_links};
pub use store::{Cache, Lease, Lookup};
pub use vet::check_entry;
#[cfg(feature = "reapi")]
pub use {restore::install, vet::is_declared};
