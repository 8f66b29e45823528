//! No task outlives weaver. The running tasks' process groups are listed in a file, and a guardian
//! process waits for a pipe from weaver to close. It then ends those groups, and holds the
//! workspace's lock until they are gone. If it was killed too, the next run ends them.

use std::io::{self, PipeWriter, Read};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

use super::processes::{self, Process};
use crate::durable::if_present;
use crate::runs::RunId;

/// The hidden command that makes weaver's binary a guardian.
pub const COMMAND: &str = "__guardian";

/// The file is lines of this length, so that each can be replaced by one write. It is never
/// synced: what would lose it ends the tasks too.
const LINE: usize = 128;

pub(super) struct Guardian {
    process: Child,
    _pipe: PipeWriter,
    path: PathBuf,
    table: fs_err::File,
    /// Whether each line after the first is in use.
    lines: Mutex<Vec<bool>>,
}

/// A group's line in the file, which is blanked when this is dropped.
pub(super) struct Watch {
    guardian: std::sync::Arc<Guardian>,
    line: usize,
}

impl Guardian {
    pub fn start(path: &Path, run: RunId, lock: std::fs::File) -> io::Result<Self> {
        let table = fs_err::File::create(path)?;
        let (session, group) = processes::own_session_and_group();
        write_line(&table, 0, &format!("{run} {session} {group} {}", processes::realm()))?;
        let (reader, writer) = io::pipe()?;
        // This path still works after the binary has been replaced, as a build may well do.
        let own = Path::new("/proc/self/exe");
        let program = if own.exists() { own.to_owned() } else { std::env::current_exe()? };
        let mut command = Command::new(program);
        command.arg0("weaver").arg(COMMAND).arg(path).env_clear().process_group(0);
        let process = command.stdin(reader).stdout(lock).stderr(Stdio::null()).spawn()?;
        Ok(Self { process, _pipe: writer, path: path.to_owned(), table, lines: Mutex::default() })
    }

    /// The group's leader was started between the ticks `before` and now.
    pub fn watch(self: &std::sync::Arc<Self>, group: Pid, before: u64) -> io::Result<Watch> {
        let line = {
            let mut lines = self.lines.lock();
            let free = lines.iter().position(|used| !used).unwrap_or(lines.len());
            if free == lines.len() {
                lines.push(true)
            } else {
                lines[free] = true
            }
            free
        };
        let watch = Watch { guardian: self.clone(), line };
        write_line(
            &self.table,
            line + 1,
            &format!("{} {before} {}", group.as_raw_pid(), processes::ticks()),
        )?;
        Ok(watch)
    }
}

fn write_line(table: &fs_err::File, number: usize, text: &str) -> io::Result<()> {
    let mut line = [b' '; LINE];
    line.iter_mut().zip(text.bytes()).for_each(|(place, byte)| *place = byte);
    line[LINE - 1] = b'\n';
    table.file().write_all_at(&line, (number * LINE) as u64)
}

impl Drop for Watch {
    fn drop(&mut self) {
        // A line that stays is harmless to the next run, which asks for proof.
        let _ = write_line(&self.guardian.table, self.line + 1, "");
        self.guardian.lines.lock()[self.line] = false;
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The guardian's life. Its standard input is the pipe, and its standard output the lock.
pub fn guard(path: &Path) -> io::Result<()> {
    let mut table = fs_err::File::open(path)?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    let mut text = Vec::new();
    table.read_to_end(&mut text)?;
    end_groups(&String::from_utf8_lossy(&text), true);
    Ok(())
}

/// Ends what a killed run and its killed guardian left. Returns the number of groups.
pub fn end_leftovers(path: &Path) -> io::Result<usize> {
    let Some(text) = if_present(fs_err::read(path))? else { return Ok(0) };
    let ended = end_groups(&String::from_utf8_lossy(&text), false);
    fs_err::remove_file(path).map(|()| ended)
}

/// A listed group is the run's for certain only just after weaver died (`fresh`). Later its id may
/// have been reused, and proof is needed: a leader that started when the line says, or a member
/// with the run's id in its environment. That also finds a task that was never listed, because
/// weaver died as it started it. A process that has left the session has opted out.
fn end_groups(table: &str, fresh: bool) -> usize {
    let mut lines = table.lines().map(|line| line.split_ascii_whitespace().collect::<Vec<_>>());
    let header = lines.next().unwrap_or_default();
    let [run, session, weavers_group, realm] = header[..] else { return 0 };
    let numbers = |line: Vec<&str>| {
        Some((line.first()?.parse().ok()?, line.get(1)?.parse().ok()?, line.get(2)?.parse().ok()?))
    };
    let listed: Vec<(i32, u64, u64)> = lines.filter_map(numbers).collect();
    if realm != processes::realm() {
        return 0;
    }
    let mark = format!("WEAVER_RUN_ID={run}");
    let spared = [weavers_group.parse().unwrap_or(0), processes::own_session_and_group().1];
    let mut ours: Vec<i32> = listed.iter().filter(|_| fresh).map(|&(group, ..)| group).collect();
    let kill = |group: i32| {
        Pid::from_raw(group).filter(|_| group > 1).map(|pid| kill_process_group(pid, Signal::KILL))
    };
    ours.iter().for_each(|&group| _ = kill(group));
    let started = Instant::now();
    while let Some(mut all) =
        processes::all().filter(|_| started.elapsed() < Duration::from_secs(10))
    {
        all.retain(|process| {
            session.parse() == Ok(process.session) && !spared.contains(&process.group)
        });
        let mut unsure = false;
        for process in &all {
            let leads = |&(group, from, to): &(i32, u64, u64)| {
                process.pid == group
                    && (from.saturating_sub(1)..=to.saturating_add(1)).contains(&process.started)
            };
            let mut is_marked = |process: &Process| {
                let environment = process.environment();
                unsure |= environment.as_ref().is_some_and(Vec::is_empty)
                    && process.pid != std::process::id() as i32;
                environment.is_some_and(|all| {
                    all.split(|&byte| byte == 0).any(|pair| pair == mark.as_bytes())
                })
            };
            if !ours.contains(&process.group) && (listed.iter().any(leads) || is_marked(process)) {
                ours.push(process.group);
            }
        }
        let alive: Vec<i32> =
            all.iter().map(|process| process.group).filter(|group| ours.contains(group)).collect();
        alive.iter().for_each(|&group| _ = kill(group));
        if alive.is_empty() && !(unsure && started.elapsed() < Duration::from_millis(50)) {
            break;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    ours.len()
}
