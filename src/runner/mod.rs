//! Runs one attempt of a task's command, locally or on an executor, and says how it ended. When
//! [`Runner::run`] returns, nothing of the attempt is left running, unless it says so or fails.

mod arguments;
#[cfg(target_os = "linux")]
mod banner;
mod descriptors;
mod direct;
mod executors;
mod group;
pub mod guardian;
mod header;
mod interface;
mod invocation;
mod local;
mod processes;
#[cfg(feature = "reapi")]
mod reapi;
mod slurm;
mod stop;
mod supervise;
mod termination;
mod workers;

pub use descriptors::room_for;
pub use executors::{cancel_unrecorded_jobs, runner_of};
pub use header::Header;
pub use interface::Runner;
pub use invocation::Job;
pub use local::Local;
pub use stop::Stop;
pub use termination::{Cut, Ended};
