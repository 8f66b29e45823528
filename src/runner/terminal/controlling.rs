//! weaver's controlling terminal, and which process group has it.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

use crate::runner::processes::own_ids;

/// `None` if weaver has none, as in CI.
pub fn terminal() -> Option<&'static File> {
    static TERMINAL: OnceLock<Option<File>> = OnceLock::new();
    TERMINAL.get_or_init(|| File::options().read(true).write(true).open("/dev/tty").ok()).as_ref()
}

pub fn has_terminal() -> bool {
    terminal().is_some()
}

/// Whether another process group has weaver's terminal, as after `bg`.
#[allow(unsafe_code)]
pub fn is_in_background() -> bool {
    // SAFETY: the call only reads a descriptor. `rustix` refuses a group outside this PID namespace.
    terminal().is_some_and(|it| unsafe { libc::tcgetpgrp(it.as_raw_fd()) } != own_ids().group)
}

/// Puts the caller's own process group, or else `group`, in the foreground. It is safe between `fork`
/// and `exec`.
#[allow(unsafe_code)]
pub fn move_to_foreground(terminal: &File, group: Option<i32>) {
    // SAFETY: the sets are initialized before they are read, and the mask is this thread's alone.
    unsafe {
        // From the background, the call would otherwise stop the caller.
        let (mut blocked, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigemptyset(&mut blocked);
        libc::sigaddset(&mut blocked, libc::SIGTTOU);
        libc::pthread_sigmask(libc::SIG_BLOCK, &blocked, &mut before);
        libc::tcsetpgrp(terminal.as_raw_fd(), group.unwrap_or_else(|| libc::getpgrp()));
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut());
    }
}
