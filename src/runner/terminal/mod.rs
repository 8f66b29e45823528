//! What tasks have to do with the terminal. Each runs in a process group of its own, which to the
//! terminal is in the background, so weaver does for them what a shell does for its jobs.

mod controlling;
mod foreground;
mod job_control;
mod pty;
mod stops;

pub use controlling::{has_terminal, is_in_background};
pub use foreground::Loan;
pub use job_control::{Job, awake_now, hold_off_suspension, start_job_control, suspensions};
pub use pty::Pty;
pub use stops::StopWatcher;
