//! What a task depends on, as one key: the files it reads and their digests, its command and its
//! environment. Each file is looked at once a run, and again only when something may have changed it.

mod changes;
mod difference;
mod env_file;
mod environment;
mod files;
mod folders;
mod index;
mod inputs;
mod key;
mod listing;
mod memo;
mod overlay;
mod secrets;
mod stamp;
mod tool_commands;
mod tools;
mod tracked;
mod walk;

pub use changes::Changed;
pub use difference::{Difference, differences};
pub use environment::{Environment, FileVariables, Variable, as_variable};
pub use files::{FileState, Files, Found, read_chunks};
pub use folders::{Folders, Kind};
pub use index::Index;
pub use inputs::{InputError, Inputs, Read};
pub use key::{Dependency, Fingerprint, KeySchema, Part, PartKind};
pub use listing::Listing;
pub use memo::{Memo, Memos};
pub use secrets::Secrets;
#[cfg(feature = "reapi")]
pub use secrets::secret_in;
pub use stamp::{Clock, Moment, changed_after};
pub use tools::which;
