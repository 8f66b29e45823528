//! Reads what `/proc` says of other processes. Without `/proc` the answer is `None`, which means
//! "unknown" and never "there are none".

use rustix::process::Pid;

pub struct ProcessInfo {
    pub pid: i32,
    parent: i32,
    pub group: i32,
    pub session: i32,
    /// In clock ticks since the machine started.
    pub started: u64,
    ignored_signals: u64,
    /// The signal that has stopped it, where the kernel tells that.
    pub stopped_by: Option<i32>,
}

impl ProcessInfo {
    /// `None` if the process has exited.
    fn read(pid: i32) -> Option<Self> {
        let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The name, in parentheses, may hold anything. The fields after it are numbered from 3.
        let after_name = str::from_utf8(&stat[memchr::memrchr(b')', &stat)? + 1..]).ok()?;
        let fields: Vec<&str> = after_name.split_ascii_whitespace().collect();
        let field = |number: usize| fields.get(number - 3).copied();
        // A process whose main thread has exited shows as a zombie while its other threads run.
        if matches!(field(3)?, "Z" | "X") && field(20)? <= "1" {
            return None;
        }
        Some(Self {
            pid,
            parent: field(4)?.parse().ok()?,
            group: field(5)?.parse().ok()?,
            session: field(6)?.parse().ok()?,
            started: field(22)?.parse().ok()?,
            ignored_signals: field(33)?.parse().ok()?,
            stopped_by: field(52)
                .filter(|_| matches!(field(3), Some("T" | "t")))
                .and_then(|it| it.parse().ok()),
        })
    }

    /// Its id, unless it has ended since it was read.
    pub fn live_id(&self) -> Option<Pid> {
        Self::read(self.pid)
            .filter(|now| now.started == self.started)
            .and_then(|it| Pid::from_raw(it.pid))
    }

    pub fn ignores(&self, signal: i32) -> bool {
        self.ignored_signals >> (signal - 1) & 1 == 1
    }

    /// `NAME=value` pairs, each ended by a zero byte. It is empty for a moment during `exec`, and
    /// `None` if it cannot be read.
    pub fn environment(&self) -> Option<Vec<u8>> {
        std::fs::read(format!("/proc/{}/environ", self.pid)).ok()
    }
}

/// A `/proc` that was mounted for another PID namespace lists other processes.
fn is_own_proc() -> bool {
    std::fs::read_link("/proc/self")
        .is_ok_and(|own| own.as_os_str() == &*std::process::id().to_string())
}

/// Every process that has not ended; `None` without `/proc`.
pub fn all() -> Option<Vec<ProcessInfo>> {
    if !is_own_proc() {
        return None;
    }
    let pids = std::fs::read_dir("/proc")
        .ok()?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Some(pids.filter_map(ProcessInfo::read).collect())
}

pub fn members(group: Pid) -> Option<Vec<ProcessInfo>> {
    all().map(|all| all.into_iter().filter(|process| process.group == group.as_raw_pid()).collect())
}

/// Empty without `/proc`.
pub fn children(parent: Pid) -> Vec<Pid> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", parent.as_raw_pid()))
        .ok()
        .filter(|_| is_own_proc());
    let mut children = Vec::new();
    for thread in threads.into_iter().flatten().flatten() {
        let list = std::fs::read_to_string(thread.path().join("children")).unwrap_or_default();
        children.extend(list.split(' ').filter_map(|pid| Pid::from_raw(pid.parse().ok()?)));
    }
    children
}

/// Empty without `/proc`.
pub fn descendants(ancestor: Pid) -> Vec<ProcessInfo> {
    let mut found = Vec::new();
    let mut pending = vec![ancestor];
    while let Some(parent) = pending.pop() {
        for child in children(parent) {
            let info =
                ProcessInfo::read(child.as_raw_pid()).filter(|it| it.parent == parent.as_raw_pid());
            pending.extend(info.is_some().then_some(child));
            found.extend(info);
        }
    }
    found
}

/// The descendants of these groups' leaders that have moved to other groups than theirs or weaver's.
pub fn descendants_outside(groups: &[Pid]) -> Vec<ProcessInfo> {
    let own = own_ids().group;
    let is_outside = |it: &ProcessInfo| {
        it.group != own && groups.iter().all(|group| group.as_raw_pid() != it.group)
    };
    groups.iter().flat_map(|&leader| descendants(leader)).filter(is_outside).collect()
}

/// Whether a process has started this one, or one that has. `false` without `/proc`.
pub fn is_ancestor(pid: i32) -> bool {
    let parent = |&pid: &i32| Some(ProcessInfo::read(pid)?.parent);
    std::iter::successors(parent(&(std::process::id() as i32)), parent).any(|it| it == pid)
}

/// Whether a debugger or a tracer is attached to this process. Its children then cannot have another.
pub fn is_traced() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status.lines().filter_map(|line| line.strip_prefix("TracerPid:")).any(|pid| pid.trim() != "0")
}

pub struct OwnIds {
    pub session: i32,
    pub group: i32,
}

/// This process's session and group. Each is 0 if its leader is outside this PID namespace, as in
/// many containers. The wrappers of `rustix` assume that this cannot happen, so `libc` is called.
#[allow(unsafe_code)]
pub fn own_ids() -> OwnIds {
    // SAFETY: neither call touches memory, and neither can fail for the caller's own process.
    unsafe { OwnIds { session: libc::getsid(0), group: libc::getpgrp() } }
}

/// Identifies this boot and this PID namespace. A process id means nothing outside them.
pub fn pid_scope() -> String {
    let boot = crate::boot::unique_id().unwrap_or_default();
    format!(
        "{}/{}",
        boot.trim(),
        std::fs::read_link("/proc/self/ns/pid").unwrap_or_default().display()
    )
}

/// Now, on the clock of [`ProcessInfo::started`].
pub fn ticks() -> u64 {
    #[cfg(target_os = "linux")]
    {
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
        let rate = rustix::param::clock_ticks_per_second();
        now.tv_sec as u64 * rate + now.tv_nsec as u64 * rate / 1_000_000_000
    }
    #[cfg(not(target_os = "linux"))]
    0
}
