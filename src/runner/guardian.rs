//! Makes sure that no task outlives weaver. The running tasks' process groups are listed in a file,
//! and a guardian process waits for a pipe from weaver to close. It then kills those groups, and
//! holds the workspace's lock until they are gone. If it was killed too, the next run kills them.
//!
//! A service outlasts its run, so it has a guardian and a table of its own, which holds no such lock.

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use std::io::{self, PipeWriter, Read};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::processes::{self, ProcessInfo};
use super::ward::Ward;
use crate::durable::if_present;
use crate::own_program::own_program;
use crate::runs::Workspace;

/// The hidden command that makes weaver's binary a guardian.
pub const COMMAND: &str = "__guardian";

/// Every line of the table has this length, so that one write can replace it. The table is never
/// synced, because a power cut that would lose it ends the tasks too.
const LINE_LEN: usize = 128;

/// How long killed groups are waited for.
const KILL_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a process is waited for whose environment is empty, as it is in the middle of `exec`.
const EXEC_TIMEOUT: Duration = Duration::from_millis(50);

/// weaver's side of the guardian: the process, and the table that it will read.
pub(super) struct Guardian {
    process: Child,
    /// Closes when weaver dies, which wakes the guardian.
    _pipe: PipeWriter,
    path: PathBuf,
    table: fs_err::File,
    /// For each line after the header, whether it lists a group.
    in_use: Mutex<Vec<bool>>,
}

/// A group's line in the table, which is blanked when this is dropped.
pub(super) struct Registration {
    guardian: Arc<Guardian>,
    /// Counted from the line after the header.
    index: usize,
}

impl Guardian {
    pub fn start(path: &Path, ward: Ward, lock: Option<std::fs::File>) -> io::Result<Self> {
        let table = fs_err::File::create(path)?;
        if lock.is_none() {
            // By this other runs know that the table's owner is alive.
            table.file().lock()?;
        }
        let own = processes::own_ids();
        let header = format!("{ward} {} {} {}", own.session, own.group, processes::pid_scope());
        write_line(&table, 0, &header)?;
        let (reader, writer) = io::pipe()?;
        let mut command = Command::new(own_program()?);
        command.arg0("weaver").arg(COMMAND).arg(path).env_clear().process_group(0);
        let process = command
            .stdin(reader)
            .stdout(lock.map_or(Stdio::null(), Stdio::from))
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Self { process, _pipe: writer, path: path.to_owned(), table, in_use: Mutex::default() })
    }

    /// Lists a group whose leader was started between the clock tick `earliest_start` and now.
    pub fn register(self: &Arc<Self>, group: Pid, earliest_start: u64) -> io::Result<Registration> {
        let registration = Registration { guardian: self.clone(), index: self.allocate_line() };
        let line = format!("{} {earliest_start} {}", group.as_raw_pid(), processes::ticks());
        write_line(&self.table, registration.index + 1, &line)?;
        Ok(registration)
    }

    fn allocate_line(&self) -> usize {
        let mut in_use = self.in_use.lock();
        if let Some(free) = in_use.iter().position(|used| !used) {
            in_use[free] = true;
            return free;
        }
        in_use.push(true);
        in_use.len() - 1
    }
}

fn write_line(table: &fs_err::File, number: usize, text: &str) -> io::Result<()> {
    let mut line = [b' '; LINE_LEN];
    let length = text.len().min(LINE_LEN);
    line[..length].copy_from_slice(&text.as_bytes()[..length]);
    line[LINE_LEN - 1] = b'\n';
    table.file().write_all_at(&line, (number * LINE_LEN) as u64)
}

impl Drop for Registration {
    fn drop(&mut self) {
        // A line that stays is harmless to the next run, which kills no group without proof.
        let _ = write_line(&self.guardian.table, self.index + 1, "");
        self.guardian.in_use.lock()[self.index] = false;
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The guardian process's `main`. Its standard input is the pipe, and its standard output the lock.
pub fn guard(path: &Path) -> io::Result<()> {
    let mut table = fs_err::File::open(path)?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    let mut text = Vec::new();
    table.read_to_end(&mut text)?;
    kill_groups(&String::from_utf8_lossy(&text), TableAge::Fresh);
    Ok(())
}

/// Kills what a killed run and its killed guardian left running. Returns the number of groups.
/// The caller holds the workspace's lock.
pub fn kill_orphans(workspace: &Workspace) -> io::Result<usize> {
    let mut killed = kill_listed(&workspace.groups())?;
    for folder in workspace.service_folders()? {
        let table = if_present(std::fs::File::open(folder.groups()))?;
        if table.as_ref().is_none_or(|table| table.try_lock().is_ok()) {
            killed += kill_listed(&folder.groups())?;
            folder.remove();
        }
    }
    Ok(killed)
}

fn kill_listed(path: &Path) -> io::Result<usize> {
    let Some(text) = if_present(fs_err::read(path))? else { return Ok(0) };
    let killed = kill_groups(&String::from_utf8_lossy(&text), TableAge::Stale);
    fs_err::remove_file(path)?;
    Ok(killed)
}

#[derive(PartialEq)]
enum TableAge {
    /// weaver has just died, so every listed group is the run's.
    Fresh,
    /// The listed ids may have been reused since.
    Stale,
}

/// The table as it is read back: the header's four fields, and a group for each line in use.
struct Table<'a> {
    ward: Ward,
    session: Option<i32>,
    weavers_group: i32,
    pid_scope: &'a str,
    groups: Vec<ListedGroup>,
}

struct ListedGroup {
    id: i32,
    /// The clock ticks between which its leader started.
    earliest_start: u64,
    latest_start: u64,
}

impl<'a> Table<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let mut lines = text.lines();
        let header: Vec<&str> = lines.next()?.split_ascii_whitespace().collect();
        let [ward, session, weavers_group, pid_scope] = header[..] else { return None };
        Some(Self {
            ward: ward.parse().ok()?,
            session: session.parse().ok(),
            weavers_group: weavers_group.parse().unwrap_or(0),
            pid_scope,
            groups: lines.filter_map(ListedGroup::parse).collect(),
        })
    }
}

impl ListedGroup {
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.split_ascii_whitespace();
        Some(Self {
            id: fields.next()?.parse().ok()?,
            earliest_start: fields.next()?.parse().ok()?,
            latest_start: fields.next()?.parse().ok()?,
        })
    }

    fn is_led_by(&self, process: &ProcessInfo) -> bool {
        let start = self.earliest_start.saturating_sub(1)..=self.latest_start.saturating_add(1);
        process.pid == self.id && start.contains(&process.started)
    }
}

/// Ends the ward's groups, waits until they are gone, and returns how many there were.
///
/// A group that no fresh table lists needs proof: a leader that started when the table says, or a
/// member with the ward's id in its environment. The latter also finds a task that was never listed,
/// because weaver died as it started it. A process that has left the session has opted out.
fn kill_groups(table: &str, age: TableAge) -> usize {
    let Some(table) = Table::parse(table) else { return 0 };
    if table.pid_scope != processes::pid_scope() {
        return 0;
    }
    let spared = [table.weavers_group, processes::own_ids().group];
    let started = Instant::now();
    let mut sent = Vec::new();
    let mut end_group = |group| {
        let signal = table.ward.signal_after(started.elapsed());
        if signal == Signal::KILL || !sent.contains(&(group, signal)) {
            sent.push((group, signal));
            signal_group(group, signal);
        }
    };
    let mut ours = Vec::new();
    if age == TableAge::Fresh {
        for group in &table.groups {
            ours.push(group.id);
            end_group(group.id);
        }
    }
    while let Some(mut candidates) = processes::all()
        && started.elapsed() < KILL_TIMEOUT
    {
        // A command in Ninja's `console` pool shares weaver's group, of which the rest is not the run's.
        let is_on_console = |process: &&ProcessInfo| {
            process.group == table.weavers_group
                && Some(process.session) == table.session
                && process.pid != std::process::id() as i32
                && process.environment().is_some_and(|it| table.ward.is_in(&it))
        };
        let on_console: Vec<Pid> = candidates
            .iter()
            .filter(is_on_console)
            .filter_map(|it| Pid::from_raw(it.pid))
            .collect();
        for &process in &on_console {
            let _ = kill_process(process, Signal::KILL);
        }
        candidates.retain(|process| {
            Some(process.session) == table.session && !spared.contains(&process.group)
        });
        let mut may_be_in_exec = false;
        for process in &candidates {
            if ours.contains(&process.group) {
                continue;
            }
            if table.groups.iter().any(|group| group.is_led_by(process)) {
                ours.push(process.group);
            } else if let Some(environment) = process.environment() {
                may_be_in_exec |=
                    environment.is_empty() && process.pid != std::process::id() as i32;
                if table.ward.is_in(&environment) {
                    ours.push(process.group);
                }
            }
        }
        candidates.retain(|process| ours.contains(&process.group));
        for process in &candidates {
            end_group(process.group);
        }
        if candidates.is_empty()
            && on_console.is_empty()
            && !(may_be_in_exec && started.elapsed() < EXEC_TIMEOUT)
        {
            break;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    ours.len()
}

fn signal_group(id: i32, signal: Signal) {
    // To `kill`, the group 1 would mean every process.
    if let Some(group) = Pid::from_raw(id)
        && id > 1
    {
        let _ = kill_process_group(group, signal);
        if signal != Signal::KILL {
            let _ = kill_process_group(group, Signal::CONT);
        }
    }
}
