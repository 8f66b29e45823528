//! `weaver logs`: prints what a task printed. That is in the latest run that has an attempt at it, or
//! else with its result in the cache. It takes no lock, so it can follow a live run.

use std::cell::{LazyCell, OnceCell};
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::error::CliError;
use super::find_run::named_or_latest_run;
use super::global::Global;
use super::location::Location;
use super::read_only::prepare_local;
use super::stdout::print;
use crate::cache::Cache;
use crate::digest::Digest;
use crate::durable::if_present;
use crate::engine::{Context, Request, find_task, items_of};
use crate::escapes::{self, Keep};
use crate::fingerprint::Index;
use crate::graph::Options;
use crate::runs::{Checkpoint, FileStem, History, Lock, Record, Run, RunDir, RunId, Status};

/// How much of a log is read, and printed, at a time.
const CHUNK_BYTES: u64 = 4 << 20;

const FOLLOW_POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver logs compile\n  weaver logs train --follow")]
pub struct Args {
    /// A task, or an item by its name or id
    task: String,
    /// The run [default: the latest]
    #[arg(short, long, value_name = "RUN")]
    run: Option<String>,
    /// Keep printing until the task, or its run, has ended
    #[arg(short, long)]
    follow: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let history = location.history()?;
        let run = named_or_latest_run(&history, self.run.as_deref())?;
        let cache = location.cache(Some(&run));
        let mut logs = TaskLogs::new(global, &history, self.task);
        // The name is checked against the graph only if the run does not know it: it may be gone by now.
        // Below the workspace's own folder it may be short for that of an included task.
        let graph = OnceCell::new();
        let load = || match graph.get() {
            Some(&graph) => Ok(graph),
            None => location.load(Some(&run)).map(|loaded| *graph.get_or_init(|| loaded)),
        };
        if !logs.is_known_to(run.run_id)
            || (!location.is_at_root() && load().is_ok_and(|graph| graph.has_includes))
        {
            let (graph, request) = (load()?, Request { no_resume: true, ..Request::default() });
            let context = &prepare_local(graph, &request, &cache, &history)?.context;
            logs = TaskLogs::new(
                global,
                &history,
                full_name(context, &location.target(graph, &logs.name))?,
            );
        }
        let name = logs.name.clone();
        let options = LazyCell::new(|| {
            let task = load().ok().and_then(|graph| graph.task_or_batch(&name));
            task.map(|task| task.options.clone())
        });
        let logs = TaskLogs { options: &|| (*options).clone(), ..logs };
        if self.follow && logs.follow(run.run_id)? {
            return Ok(());
        }
        logs.show(&run, &cache)
    }
}

/// The name of the task or the item that `name` stands for. A batch has no log of its own.
fn full_name(context: &Context, name: &str) -> Result<String, CliError> {
    let task = find_task(context, name)?;
    if task.batch.is_none() {
        return Ok(task.name.to_string());
    }
    let mut hint = String::from("name one of its items");
    if let Ok(expansion) = items_of(context, task, Default::default())
        && let Some(item) = expansion.items.first()
    {
        hint += &format!(", as in `{}`", item.name);
    }
    Err(CliError::usage(format!("`{}` is a batch", task.name), hint))
}

/// The logs of one task or item, in all the runs on record.
struct TaskLogs<'a> {
    global: &'a Global,
    history: &'a History,
    name: String,
    stem: FileStem,
    /// The task's, if the graph still has it. They take loading that, which few logs need.
    options: &'a dyn Fn() -> Option<Arc<Options>>,
}

impl<'a> TaskLogs<'a> {
    fn new(global: &'a Global, history: &'a History, name: String) -> Self {
        Self { global, history, stem: FileStem::of(&name), name, options: &|| None }
    }

    fn log_path(&self, run: RunId, attempt: u32) -> PathBuf {
        self.history.workspace.run(run).path().join(RunDir::log_name(&self.stem, attempt))
    }

    /// `None` if the attempt has printed nothing.
    fn open_log(&self, run: RunId, attempt: u32) -> io::Result<Option<fs_err::File>> {
        if_present(fs_err::File::open(self.log_path(run, attempt)))
    }

    fn has_failed(&self, run: RunId, attempt: u32) -> bool {
        let receipts = self.history.workspace.run(run).receipts();
        receipts.join(self.stem.of_attempt(attempt, "json")).exists()
    }

    /// How many attempts have left a receipt or a log in a run.
    fn attempts(&self, run: RunId) -> u32 {
        let has_left_a_file =
            |&attempt: &u32| self.has_failed(run, attempt) || self.log_path(run, attempt).exists();
        (1..).take_while(has_left_a_file).count() as u32
    }

    fn checkpoint(&self, run: RunId) -> Option<Checkpoint> {
        Checkpoint::read(&self.history.workspace.run(run).checkpoint(&self.stem)).ok()?
    }

    /// Whether the run has a record of a task or an item by this name, other than of a batch.
    fn is_known_to(&self, run: RunId) -> bool {
        self.attempts(run) > 0 || self.checkpoint(run).is_some_and(|checkpoint| !checkpoint.batch)
    }

    /// Prints the latest log from `run` or from before it.
    fn show(&self, run: &Run, cache: &Cache) -> Result<(), CliError> {
        for &id in self.history.ids().iter().filter(|&&id| id <= run.run_id) {
            let attempts = self.attempts(id);
            // Where the latest run found the task up to date, a failure before that is not its log.
            let is_outdated = id != run.run_id
                && run.status == Status::Completed
                && self.checkpoint(id).is_none();
            if attempts > 0 && (!is_outdated || (self.options)().is_some_and(|it| it.service)) {
                self.note_origin(run.run_id, id);
                return self.show_attempts(id, attempts);
            }
            if let Some(entry) = self.checkpoint(id).and_then(|checkpoint| checkpoint.entry())
                && self.show_cached(run.run_id, cache, entry)?
            {
                return Ok(());
            }
        }
        // A task that was up to date from the start has only its memo, which is of the latest run.
        if self.history.newest() == Some(run.run_id)
            && let Some(memo) =
                Index::read(&self.history.workspace.index()).load(None).get(&self.name)
            && self.show_cached(run.run_id, cache, memo.entry)?
        {
            return Ok(());
        }
        self.global.say(format!("there is no log of `{}`", self.name));
        Ok(())
    }

    fn note_origin(&self, asked: RunId, made_by: RunId) {
        if asked != made_by {
            self.global.say(format!("this log of `{}` is from run {made_by}", self.name));
        }
    }

    fn show_attempts(&self, run: RunId, attempts: u32) -> Result<(), CliError> {
        for attempt in 1..=attempts {
            if attempts > 1 && !self.global.json {
                self.global.say(format!("attempt {attempt} of {attempts}"));
            }
            match self.open_log(run, attempt)? {
                Some(mut file) => self.print_whole(&mut file, run, Some(attempt))?,
                None => self.print_chunk(b"", run, Some(attempt))?,
            }
        }
        Ok(())
    }

    /// Prints the log of a result. Returns whether the cache has the result, with its log intact.
    fn show_cached(&self, asked: RunId, cache: &Cache, entry: Digest) -> Result<bool, CliError> {
        let Some(stored) = cache.lookup(entry).hit() else { return Ok(false) };
        let made_by = RunId(stored.entry.made_by);
        let Some(mut log) = cache.open_log(&stored)? else { return Ok(false) };
        self.note_origin(asked, made_by);
        self.print_whole(&mut log, made_by, None)?;
        Ok(true)
    }

    /// Prints each attempt's log as it grows. Returns whether there was anything to follow.
    fn follow(&self, run: RunId) -> Result<bool, CliError> {
        let is_live = || {
            Lock::holder(&self.history.workspace).is_some_and(|holder| holder.run() == Some(run))
        };
        let mut attempt = 1;
        let mut file = None;
        let mut has_followed = false;
        loop {
            // Asked before the file is read, so that nothing written before the end is missed.
            let is_over = self.checkpoint(run).is_some() || !is_live();
            let has_failed = self.has_failed(run, attempt);
            if file.is_none() {
                file = self.open_log(run, attempt)?;
            }
            if let Some(file) = &mut file {
                has_followed = true;
                self.print_rest(file, run, Some(attempt))?;
            }
            if has_failed {
                attempt += 1;
                file = None;
            } else if is_over {
                return Ok(has_followed);
            } else {
                std::thread::sleep(FOLLOW_POLL);
            }
        }
    }

    /// An empty log is printed too, because as JSON it still has an object.
    fn print_whole(
        &self,
        log: &mut dyn Read,
        run: RunId,
        attempt: Option<u32>,
    ) -> Result<(), CliError> {
        if !self.print_rest(log, run, attempt)? {
            self.print_chunk(b"", run, attempt)?;
        }
        Ok(())
    }

    /// Prints what has not been read of `log` yet. Returns whether there was anything.
    fn print_rest(
        &self,
        log: &mut dyn Read,
        run: RunId,
        attempt: Option<u32>,
    ) -> Result<bool, CliError> {
        let mut chunk = Vec::new();
        let mut has_printed = false;
        while log.take(CHUNK_BYTES).read_to_end(&mut chunk)? > 0 || !chunk.is_empty() {
            let end = printable_length(&chunk);
            self.print_chunk(&chunk[..end], run, attempt)?;
            chunk.drain(..end);
            has_printed = true;
        }
        Ok(has_printed)
    }

    /// As JSON, a log is one object a line, each with a chunk of the text.
    fn print_chunk(&self, chunk: &[u8], run: RunId, attempt: Option<u32>) -> Result<(), CliError> {
        let is_stripped = chunk.contains(&0x1b)
            && (self.global.json || !io::stdout().is_terminal())
            && (self.options)().is_some_and(|it| it.tty);
        let chunk = &*if is_stripped { escapes::strip(chunk, Keep::Nothing) } else { chunk.into() };
        if !self.global.json {
            return print(chunk);
        }
        let text = String::from_utf8_lossy(chunk);
        let object = json!({"task": self.name, "run_id": run, "attempt": attempt, "log": text});
        print(format!("{object}\n"))
    }
}

/// A full chunk may end inside a UTF-8 character, so its last character is held back for the next
/// unless it is ASCII. That is up to three continuation bytes, and the leading byte before them.
fn printable_length(chunk: &[u8]) -> usize {
    let mut end = chunk.len();
    if (end as u64) < CHUNK_BYTES {
        return end;
    }
    while chunk.len() - end < 4 && !chunk[end - 1].is_ascii() {
        end -= 1;
        let is_leading_byte = chunk[end] >= 0xc0;
        if is_leading_byte {
            break;
        }
    }
    end
}
