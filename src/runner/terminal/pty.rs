//! The pseudo-terminal that a `tty` task prints to. It is not the task's controlling terminal, so the
//! task stays in weaver's session, where the guardian finds it.

use std::io::{self, PipeReader, PipeWriter};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, Signal, kill_process_group};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{
    OptionalActions, OutputModes, tcgetattr, tcgetwinsize, tcsetattr, tcsetwinsize,
};

/// Those whose task is running, each with its process group.
static IN_USE: Mutex<Vec<(Arc<PipeReader>, Pid)>> = Mutex::new(Vec::new());

pub struct Pty {
    /// Reading it never blocks.
    pub master: Arc<PipeReader>,
}

impl Pty {
    /// Also returns the task's end. That is open for writing only, so a task that reads it for a key
    /// fails and does not hang.
    pub fn open() -> io::Result<(Self, PipeWriter)> {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY;
        #[cfg(target_os = "linux")]
        let flags = flags | OpenptFlags::CLOEXEC;
        let master = openpt(flags)?;
        rustix::io::fcntl_setfd(&master, rustix::io::FdFlags::CLOEXEC)?;
        rustix::io::ioctl_fionbio(&master, true)?;
        grantpt(&master)?;
        unlockpt(&master)?;
        let flags = OFlags::WRONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
        let slave = rustix::fs::open(ptsname(&master, Vec::new())?, flags, Mode::empty())?;
        // A line of the log then ends in a line feed alone.
        let mut modes = tcgetattr(&slave)?;
        modes.output_modes -= OutputModes::OPOST;
        tcsetattr(&slave, OptionalActions::Now, &modes)?;
        let master = PipeReader::from(master);
        take_weavers_size(&master);
        Ok((Self { master: Arc::new(master) }, slave.into()))
    }

    /// From now on, and until this is dropped, the group hears of each new size.
    pub fn follow_size(&self, group: Pid) {
        IN_USE.lock().push((self.master.clone(), group));
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        IN_USE.lock().retain(|(master, _)| !Arc::ptr_eq(master, &self.master));
    }
}

pub fn resize_all() {
    for (master, group) in &*IN_USE.lock() {
        take_weavers_size(master);
        let _ = kill_process_group(*group, Signal::WINCH);
    }
}

fn take_weavers_size(master: &PipeReader) {
    if let Ok(size) = tcgetwinsize(io::stdout()).or_else(|_| tcgetwinsize(io::stderr())) {
        let _ = tcsetwinsize(master, size);
    }
}
