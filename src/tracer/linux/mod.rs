//! The tracer on Linux. A seccomp filter stops the command at the calls that name a path, and `ptrace`
//! shows their arguments. There are entry stops only, and no call is changed but `io_uring_setup`.
//!
//! Seccomp's user notification is no faster, and under it a signal makes a waiting `stat` fail.

mod calls;
mod executable;
mod filter;
mod inspect;
mod session;
mod sockets;
mod spawn;
mod sys;

pub(super) use session::serve_on;
