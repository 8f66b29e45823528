//! Sees which paths a command and all its descendants use, by stopping them at their system calls.
//! A trace is complete or says why not. This layer knows nothing of tasks or of what is ignored.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "nothing is traced there"))]

mod access;
mod client;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod linux;
mod protocol;
mod recorder;
mod serve;

pub use access::{Access, Found, Trace, Uses};
pub use client::{Start, Tracer, Tracers};
pub use protocol::{COMMAND, Launch};
pub use recorder::{Follow, Recorder};
pub use serve::serve;
