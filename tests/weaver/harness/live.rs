//! A weaver that is still running. Dropped, it is killed.

use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, WaitOptions, kill_process, waitpid};
use tempfile::NamedTempFile;

use super::{Project, Ran, Signal, eventually};

pub struct Live {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

fn text(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into_owned()
}

impl Live {
    pub fn of(project: &Project, command: &mut Command) -> Self {
        let file = || NamedTempFile::new_in(project.home.path()).unwrap();
        let (stdout, stderr) = (file(), file());
        let child = command
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap();
        Self { child, stdout, stderr }
    }

    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns once all its threads have stopped. `Signal::CONT` lets them go on.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        let (_, status) =
            waitpid(Some(Pid::from_child(&self.child)), WaitOptions::UNTRACED).unwrap().unwrap();
        assert!(status.stopped());
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits until either stream has held `wanted` so many times, or weaver has ended.
    pub fn until(&mut self, times: usize, wanted: &str) {
        let is_there = |live: &Self| {
            [&live.stdout, &live.stderr]
                .iter()
                .any(|file| text(file).matches(wanted).count() >= times)
        };
        eventually(wanted, || is_there(self) || !self.is_running());
    }

    /// What it has printed until now.
    pub fn so_far(&self) -> Ran {
        Ran { code: None, stdout: text(&self.stdout), stderr: text(&self.stderr) }
    }

    /// For a watch: waits until no run has been under way for half a second, and returns how many there
    /// have been. Only time can show that nothing happens.
    #[track_caller]
    pub fn goes_quiet(&mut self) -> usize {
        let (mut runs, mut since) = (0, Instant::now());
        eventually("a quiet watch", || {
            assert!(self.is_running(), "{}", self.so_far());
            let events = text(&self.stdout);
            let [started, finished] =
                ["\"run_started\"", "\"run_finished\""].map(|it| events.matches(it).count());
            if started != runs || started != finished {
                (runs, since) = (started, Instant::now());
            }
            since.elapsed() > Duration::from_millis(500)
        });
        runs
    }

    /// Ends it as Ctrl-C does.
    pub fn interrupt(self) -> Ran {
        self.signal(Signal::INT);
        self.wait()
    }

    /// Ends it as a CI service does, unless it has ended.
    pub fn terminate(mut self) -> Ran {
        if self.is_running() {
            self.signal(Signal::TERM);
        }
        self.wait()
    }

    pub fn wait(mut self) -> Ran {
        eventually("weaver's end", || !self.is_running());
        Ran {
            code: self.child.wait().unwrap().code(),
            stdout: text(&self.stdout),
            stderr: text(&self.stderr),
        }
    }

    pub fn kill(mut self) -> Ran {
        self.child.kill().unwrap();
        self.wait()
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A process that has ended and waits to be reaped is not alive.
pub fn is_alive(pid: i32) -> bool {
    !matches!(state_of(pid), None | Some(b'Z'))
}

/// Under a tracer the letter is a small one.
pub fn is_stopped(pid: i32) -> bool {
    matches!(state_of(pid), Some(b'T' | b't'))
}

fn state_of(pid: i32) -> Option<u8> {
    let state =
        Command::new("ps").args(["-o", "stat=", "-p", &pid.to_string()]).output().unwrap().stdout;
    state.trim_ascii().first().copied()
}
