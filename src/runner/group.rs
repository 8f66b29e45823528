//! A task's process group. It is signalled only while its id provably has not been reused, and
//! dropping the value kills the group.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::process::{
    Pid, Signal, WaitOptions, kill_process, kill_process_group, test_kill_process,
    test_kill_process_group, waitpid,
};

use super::guardian::{Guardian, Registration};
use super::processes;
use super::terminal::Job;

pub struct Group {
    /// That of its leader, which is weaver's child.
    pub id: Pid,
    /// A pidfd, which is readable once the leader has exited; `None` if the system has none.
    pub exit_fd: Option<OwnedFd>,
    status: Option<ExitStatus>,
    /// `None` once the group has been seen empty, so that its id may have been reused.
    job: Option<Job>,
    _registration: Option<Registration>,
}

impl Group {
    /// Takes charge of a child that leads a new group. It was started no sooner than `earliest_start`,
    /// in [`processes::ticks`].
    pub fn adopt(id: Pid, earliest_start: u64, guardian: &Arc<Guardian>) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        let exit_fd = rustix::process::pidfd_open(id, rustix::process::PidfdFlags::empty()).ok();
        #[cfg(not(target_os = "linux"))]
        let exit_fd = None;
        let mut group =
            Self { id, exit_fd, status: None, job: Some(Job::new(id)), _registration: None };
        group._registration = Some(guardian.register(id, earliest_start)?);
        Ok(group)
    }

    /// How the leader ended, if it has.
    pub fn status(&mut self) -> io::Result<Option<ExitStatus>> {
        if self.status.is_none() {
            self.status = self.reap(WaitOptions::NOHANG)?;
        }
        Ok(self.status)
    }

    pub fn is_reaped(&self) -> bool {
        self.status.is_some()
    }

    fn reap(&self, options: WaitOptions) -> io::Result<Option<ExitStatus>> {
        let ended = rustix::io::retry_on_intr(|| waitpid(Some(self.id), options))?;
        Ok(ended.map(|(_, status)| ExitStatus::from_raw(status.as_raw())))
    }

    /// Until the leader is reaped, the id is ours. After that the kernel gives it to no new process
    /// while the group has members, so a process with that id shows that the group has ended.
    pub fn exists(&mut self) -> bool {
        let is_gone = || {
            test_kill_process_group(self.id).is_err()
                || test_kill_process(self.id) != Err(Errno::SRCH)
        };
        if self.job.is_some() && self.status.is_some() && is_gone() {
            self.job = None;
        }
        self.job.is_some()
    }

    pub fn signal(&mut self, signal: Signal) {
        // A command that shares weaver's terminal leads no group.
        if self.exists() && kill_process_group(self.id, signal).is_err() && self.status.is_none() {
            let _ = kill_process(self.id, signal);
        }
    }

    /// Asks it to exit. A stopped process would not see the signal without the second.
    pub fn ask_to_exit(&mut self, signal: i32) {
        self.signal(Signal::from_named_raw(signal).unwrap_or(Signal::TERM));
        self.signal(Signal::CONT);
    }

    /// Whether a process is left that may be acting on `signal`; `None` if that cannot be known.
    pub fn is_handling(&mut self, signal: i32) -> Option<bool> {
        if !self.exists() {
            return Some(false);
        }
        let members = processes::members(self.id)?;
        Some(members.iter().any(|member| !member.ignores(signal)))
    }

    /// Kills what is left of the group, and waits up to five seconds for it to go, so that it can
    /// no longer write to the task's outputs.
    pub fn kill_and_wait(&mut self) {
        self.signal(Signal::KILL);
        if self.status.is_none() && self.job.is_some() {
            // The leader may have moved to another group.
            let _ = kill_process(self.id, Signal::KILL);
            self.status = self.reap(WaitOptions::empty()).ok().flatten();
        }
        let started = Instant::now();
        while self.exists()
            && processes::members(self.id).is_some_and(|members| !members.is_empty())
            && started.elapsed() < Duration::from_secs(5)
        {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.job = None;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill_and_wait();
    }
}
