//! The cache: immutable files that several workspaces may share. A result is named by its key and
//! its observations, and a blob by its digest. Each is verified whenever it is read.

mod alternatives;
mod brackets;
mod bytecode;
mod capture;
mod clear;
mod content;
mod copy;
mod entry;
mod error;
mod evict;
mod fetch;
mod handoff;
mod modes;
mod on_disk;
mod output_folders;
mod outputs;
mod packs;
mod receive;
mod relocation;
mod restore;
mod spread;
mod store;
mod stored_entry;
mod tally;
mod times;
mod validate;

pub use alternatives::{MAX_ALTERNATIVES, id_with_observations};
pub use brackets::BracketedOutputs;
pub use bytecode::is_bytecode;
pub use capture::Capture;
pub use clear::{Clearing, displace_copy};
pub use content::{Content, Produced, StoredPath};
pub use entry::{Entry, id_in_place, is_filed_under_key, memo_of_line};
pub use error::{OutputError, RestoreError};
pub use evict::{EvictOptions, Evicted, Usage, evict};
pub use handoff::Handoff;
pub use on_disk::{OutputsOnDisk, hash_outputs, stat_outputs};
pub use output_folders::{
    check_output_folders, create_folder, create_output_folders, outward_links,
};
pub use outputs::{in_build_folder, missing_output};
pub use receive::receive;
pub use relocation::{id_at_workspace, may_embed_workspace_path};
pub use restore::{LINE_IS_LOST, Restore, why_unrestorable};
pub use store::{Cache, Lease, Lookup};
pub use stored_entry::StoredEntry;
pub use tally::TallyUpdate;
pub use validate::{may_be_side_file, validate_entry};
#[cfg(feature = "reapi")]
pub use {receive::Sink, restore::install, validate::is_declared};
