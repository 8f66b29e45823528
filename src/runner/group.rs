//! A task's process group. It is signalled only while it is provably weaver's own, and when this
//! value is dropped it is gone.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::process::{
    Pid, Signal, kill_process_group, test_kill_process, test_kill_process_group,
};

use super::guardian::{Guardian, Watch};
use super::processes;

pub struct Group {
    leader: Child,
    id: Pid,
    /// Readable once the leader has exited, where the system has such descriptors.
    pub exit_notice: Option<OwnedFd>,
    status: Option<ExitStatus>,
    /// Once it has been seen empty, its id may be anyone's.
    empty: bool,
    _watch: Option<Watch>,
}

impl Group {
    /// The outer error is weaver's own, and the inner one says why the program did not start.
    pub fn spawn(command: &mut Command, guardian: &Arc<Guardian>) -> io::Result<io::Result<Self>> {
        let before = processes::ticks();
        let leader = match command.process_group(0).spawn() {
            Ok(leader) => leader,
            Err(error) => return Ok(Err(error)),
        };
        let id = Pid::from_child(&leader);
        #[cfg(target_os = "linux")]
        let exit_notice =
            rustix::process::pidfd_open(id, rustix::process::PidfdFlags::empty()).ok();
        #[cfg(not(target_os = "linux"))]
        let exit_notice = None;
        let mut group = Self { leader, id, exit_notice, status: None, empty: false, _watch: None };
        group._watch = Some(guardian.watch(id, before)?);
        Ok(Ok(group))
    }

    /// How the leader ended, if it has.
    pub fn status(&mut self) -> io::Result<Option<ExitStatus>> {
        if self.status.is_none() {
            self.status = self.leader.try_wait()?;
        }
        Ok(self.status)
    }

    /// Until the leader is reaped, the id is ours. After that the kernel gives it to no new process
    /// while the group has members, so a process with that id shows that the group has ended.
    pub fn exists(&mut self) -> bool {
        if !self.empty && self.status.is_some() {
            self.empty = test_kill_process_group(self.id).is_err()
                || test_kill_process(self.id) != Err(Errno::SRCH);
        }
        !self.empty
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.exists() {
            let _ = kill_process_group(self.id, signal);
        }
    }

    /// Whether a process is left that may be acting on `signal`; `None` if that cannot be known.
    pub fn is_handling(&mut self, signal: i32) -> Option<bool> {
        match self.exists() {
            true => processes::members(self.id)
                .map(|members| members.iter().any(|member| !member.ignores(signal))),
            false => Some(false),
        }
    }

    /// Kills what is left, and waits until it can write no more.
    pub fn end(&mut self) {
        self.signal(Signal::KILL);
        if self.status.is_none() {
            // The leader may have moved to another group.
            let _ = self.leader.kill();
            self.status = self.leader.wait().ok();
        }
        let started = Instant::now();
        while self.exists()
            && processes::members(self.id).is_some_and(|members| !members.is_empty())
            && started.elapsed() < Duration::from_secs(5)
        {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.empty = true;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.end();
    }
}
