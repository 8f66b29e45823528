//! Runs one attempt of a task's command, locally or on an executor, and says how it ended. When
//! [`Runner::run`] returns, nothing of the attempt is left running, unless it says so or fails.

mod arguments;
#[cfg(target_os = "linux")]
mod banner;
mod direct;
mod dispositions;
mod error;
mod exchange;
mod executors;
mod group;
pub mod guardian;
mod header;
mod interface;
mod invocation;
mod jobserver;
mod launch;
mod limits;
mod local;
mod output_pipe;
mod processes;
#[cfg(feature = "reapi")]
mod reapi;
mod service;
mod services;
mod signals;
mod slurm;
mod spawn;
mod stop;
mod supervise;
mod terminal;
mod termination;
mod ward;
mod workers;

pub use error::RunnerError;
pub use exchange::{Exchange, take_handoff};
pub use executors::{cancel_jobs, cancel_unrecorded_jobs, runner_for};
pub use header::Header;
pub use interface::{Cancelled, Runner};
pub use invocation::{Display, FileList, InputFiles, Invocation};
pub use jobserver::Jobserver;
pub use limits::{fit_slots_to_fd_limit, load_average, machine_memory};
pub use local::Local;
pub use processes::{is_ancestor, is_traced};
pub use service::Service;
pub use services::{NotReady, PATIENCE, Services};
pub use signals::{ECHO, LazySignals, Signals, signal_name};
pub use stop::Stop;
pub use terminal::{awake_now, has_terminal, is_in_background, start_job_control, suspensions};
pub use termination::{AbnormalEnd, Termination};
