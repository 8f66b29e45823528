//! Observations: what a command was seen to depend on beyond its declaration. They are no part of its
//! key. A result carries them, and answers for its key only while all of them hold.

pub(super) mod ancestry;
mod encoding;
pub(super) mod listings;
mod observation;
pub(super) mod places;
mod recheck;
pub(super) mod table;
mod tool_caches;
mod view;

pub use encoding::MAX_OBSERVATIONS;
pub use observation::{Base, Coverage, Observation, Observed, Seen};
pub use places::join;
pub use recheck::Recheck;
pub use table::{Loaded, ObservationTable};
pub use tool_caches::is_of_open_editor;
pub use view::View;
