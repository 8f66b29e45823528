//! What a task depends on, as one key: the files it reads and their digests, its command and its
//! environment. Each file is statted once a run, and again only when something may have changed it.

mod baseline;
mod changes;
mod chunks;
mod difference;
mod env_file;
mod environment;
mod error;
mod files;
mod folder_entry;
mod folders;
#[cfg(target_os = "linux")]
mod followed;
mod git_folders;
mod hidden;
mod index;
mod index_frames;
mod index_records;
mod inputs;
mod key;
mod key_schema;
mod keyed_files;
mod listing;
mod listing_cache;
mod masks;
mod memo;
mod observed;
mod open_folders;
mod overlay;
mod part;
mod path_state;
mod resolve;
mod secrets;
mod sources;
mod stamp;
mod stats_ahead;
mod tool_commands;
mod tool_digests;
mod tools;
mod tracked;
mod undeclared;
mod variable;
mod walk;

pub use baseline::{Baseline, Comparison};
pub use changes::first_change;
pub use chunks::{append_file, read_chunks};
pub use difference::{Difference, DifferenceKind, ObservedKind, differences};
#[cfg(feature = "reapi")]
pub use environment::Environment;
pub use error::InputError;
pub use files::Files;
pub use folder_entry::FileKind;
pub use index::Index;
pub use inputs::Inputs;
pub use key::{Dependencies, Dependency, Fingerprint, task_fingerprint, task_key};
pub use key_schema::KeySchema;
pub use listing::Listing;
pub use memo::{Memo, Memos};
pub use observed::{
    Base, Coverage, Loaded, MAX_OBSERVATIONS, Observation, Observed, Recheck, Seen, View,
    is_of_open_editor, join,
};
pub use part::{Part, PartKind};
pub use path_state::{FileState, PathState};
pub use resolve::InputState;
pub use secrets::Secrets;
#[cfg(feature = "reapi")]
pub use secrets::secret_in;
pub use sources::{ListingDigests, sources_digest};
pub use stamp::{Clock, Moment, changed_after};
pub use tool_digests::ToolDigests;
pub use tools::which;
pub use variable::{FileVariables, Variable, as_variable};

pub use undeclared::undeclared_files_warning;
