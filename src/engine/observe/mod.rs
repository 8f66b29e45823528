//! What a command really reads. Before it starts, `policy.rs` says whether it is traced. After it,
//! `assess.rs` makes observations of its trace or its depfile. Later, `judge.rs` says whether they hold.

mod assess;
mod depfile;
mod judge;
mod policy;
mod problem;
pub mod survey;
mod tools;

pub use assess::{Assessment, Evidence, assess, missing_edges, reads_of_failure};
pub use judge::{Judge, Verdict};
pub use policy::{Tracing, must_stay_local, remember_obstacle, tie_to_this_machine, tracing};
pub use problem::Problem;
pub use survey::Role;
