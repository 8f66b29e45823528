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

pub use descriptors::fit_slots_to_fd_limit;
pub use executors::{cancel_unrecorded_jobs, runner_for};
pub use header::Header;
pub use interface::Runner;
pub use invocation::Invocation;
pub use local::Local;
pub use stop::Stop;
pub use termination::{AbnormalEnd, Termination};
