//! The only code that writes weaver's state. A record is either absent or whole: it is written to
//! a temporary file, synced, renamed, and its folder is synced. A failed sync is never retried,
//! because the kernel may already have dropped the pages that it could not write.

mod appender;
mod commit;
mod disk;
mod faults;
mod query;
mod readers;
pub mod redo;
mod sparse;
mod staged;
mod syncfs;

pub use appender::Appender;
pub use commit::{Commit, overwrite, place, write};
pub use disk::{
    create_dir, create_private_dir, remove, remove_tree, rename, skip_syncs, sync_path,
};
pub use query::{disk_usage, if_present, is_absent, is_local, is_readable, list};
pub use readers::{Readers, umask};
pub use redo::RedoLog;
pub use sparse::{copy_sparse, write_sparse};
pub use staged::{Staged, is_temporary};
pub use syncfs::sync_file_system;
