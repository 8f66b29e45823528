use std::io::Read;
use std::time::Duration;

use serde_json::json;

use super::location::{Location, preview};
use super::{Fault, Global, Outcome, print};
use crate::cache::Cache;
use crate::digest::Digest;
use crate::durable::if_present;
use crate::engine::{Error, Exit, Request, find_task, items_of};
use crate::fingerprint::Index;
use crate::runs::{Checkpoint, FileStem, History, Lock, Record, Run, RunDir, RunId, Status};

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

struct Viewer<'a> {
    global: &'a Global,
    history: &'a History,
    name: String,
    stem: FileStem,
}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        let history = location.history()?;
        let run = location.run(&history, self.run.as_deref(), true)?;
        let cache = location.cache(Some(&run));
        let viewer =
            |name: String| Viewer { global, history: &history, stem: FileStem::of(&name), name };
        // The name is checked against the graph only if the run does not know it: it may be gone by now.
        let mut own = viewer(self.task);
        if own.attempts(run.run_id) == 0
            && own.checkpoint(run.run_id).is_none_or(|checkpoint| checkpoint.batch)
        {
            let request = Request { no_resume: true, ..Request::default() };
            let context = &preview(location.load(Some(&run))?, &request, &cache, &history)?.context;
            let task = find_task(context, &own.name)?;
            if task.batch.is_some() {
                let item = items_of(context, task, Default::default())
                    .ok()
                    .and_then(|expansion| expansion.items.first());
                let example = item.map_or(String::new(), |item| format!(", as in `{}`", item.name));
                return Err(Error::new(Exit::Usage, format!("`{}` is a batch", task.name))
                    .hint(format!("name one of its items{example}"))
                    .into());
            }
            own = viewer(task.name.to_string());
        }
        if self.follow && own.follow(run.run_id)? {
            return Ok(0);
        }
        own.show(&run, &cache)
    }
}

impl Viewer<'_> {
    fn log(&self, run: RunId, attempt: u32) -> std::path::PathBuf {
        self.history.workspace.run(run).path().join(RunDir::log_name(&self.stem, attempt))
    }

    fn has_failed(&self, run: RunId, attempt: u32) -> bool {
        self.history
            .workspace
            .run(run)
            .receipts()
            .join(self.stem.of_attempt(attempt, "json"))
            .exists()
    }

    /// How many attempts have left a trace in a run.
    fn attempts(&self, run: RunId) -> u32 {
        (1..)
            .take_while(|&attempt| self.has_failed(run, attempt) || self.log(run, attempt).exists())
            .count() as u32
    }

    fn checkpoint(&self, run: RunId) -> Option<Checkpoint> {
        Checkpoint::read(&self.history.workspace.run(run).checkpoint(&self.stem)).ok()?
    }

    fn show(&self, run: &Run, cache: &Cache) -> Outcome {
        let is_latest = self.history.newest() == Some(run.run_id);
        for &id in self.history.ids().iter().filter(|&&id| id <= run.run_id) {
            let attempts = self.attempts(id);
            // Where the latest run found the task up to date, a failure before that is not its log.
            let is_outdated = id != run.run_id
                && run.status == Status::Completed
                && self.checkpoint(id).is_none();
            if attempts > 0 && !is_outdated {
                self.note_origin(run.run_id, id);
                for attempt in 1..=attempts {
                    if attempts > 1 && !self.global.json {
                        self.global.say(format!("attempt {attempt} of {attempts}"));
                    }
                    let file = if_present(fs_err::File::open(self.log(id, attempt)))?;
                    self.copy(
                        &mut file.map_or(Box::new(std::io::empty()) as Box<dyn Read>, |file| {
                            Box::new(file)
                        }),
                        id,
                        Some(attempt),
                        true,
                    )?;
                }
                return Ok(0);
            }
            if let Some(entry) = self.checkpoint(id).and_then(|checkpoint| checkpoint.entry())
                && self.show_cached(run.run_id, cache, entry)?
            {
                return Ok(0);
            }
        }
        let memo = is_latest
            .then(|| Index::read(&self.history.workspace.index()).load(None).get(&self.name))
            .flatten();
        if memo.map(|memo| self.show_cached(run.run_id, cache, memo.entry)).transpose()?
            != Some(true)
        {
            self.global.say(format!("there is no log of `{}`", self.name));
        }
        Ok(0)
    }

    fn note_origin(&self, asked: RunId, made_by: RunId) {
        if asked != made_by {
            self.global.say(format!("this log of `{}` is from run {made_by}", self.name));
        }
    }

    fn show_cached(&self, asked: RunId, cache: &Cache, entry: Digest) -> Result<bool, Fault> {
        let Some(stored) = cache.lookup(entry).hit() else { return Ok(false) };
        let made_by = RunId(stored.entry.made_by);
        let mut log: Box<dyn Read> =
            match stored.entry.log.map(|blob| (blob.digest, stored.inline(blob.digest))) {
                None => Box::new(std::io::empty()),
                Some((_, Some(bytes))) => Box::new(bytes),
                Some((digest, None)) if cache.blob_is_intact(digest) => {
                    Box::new(fs_err::File::open(cache.blob_path(digest))?)
                }
                Some(_) => return Ok(false),
            };
        self.note_origin(asked, made_by);
        self.copy(&mut log, made_by, None, true).map(|()| true)
    }

    /// Returns whether there was anything to follow.
    fn follow(&self, run: RunId) -> Result<bool, Fault> {
        let is_live = || {
            Lock::holder(&self.history.workspace).is_some_and(|holder| holder.run() == Some(run))
        };
        let (mut attempt, mut file, mut followed) = (1, None, false);
        loop {
            // Asked before the file is read, so that nothing written before the end is missed.
            let (is_over, has_failed) =
                (self.checkpoint(run).is_some() || !is_live(), self.has_failed(run, attempt));
            if file.is_none() {
                file = if_present(fs_err::File::open(self.log(run, attempt)))?;
            }
            followed |= file.is_some();
            file.as_mut().map(|file| self.copy(file, run, Some(attempt), false)).transpose()?;
            match (has_failed, is_over) {
                (true, _) => (attempt, file) = (attempt + 1, None),
                (false, true) => return Ok(followed),
                (false, false) => std::thread::sleep(Duration::from_millis(50)),
            }
        }
    }

    /// As JSON, a log is one object a line, each with a piece of the text.
    fn copy(
        &self,
        log: &mut dyn Read,
        run: RunId,
        attempt: Option<u32>,
        even_if_empty: bool,
    ) -> Result<(), Fault> {
        const PIECE: u64 = 4 << 20;
        let (mut piece, mut must_say) = (Vec::new(), even_if_empty);
        while log.take(PIECE).read_to_end(&mut piece)? > 0 || must_say || !piece.is_empty() {
            // A piece does not end inside a character.
            let is_cut = |end: usize| {
                piece.len() as u64 >= PIECE && piece[end - 1] >= 0x80 && piece.len() - end < 4
            };
            let mut end = piece.len();
            while end > 0 && is_cut(end) && piece[end - 1] < 0xc0 {
                end -= 1;
            }
            end -= usize::from(end > 0 && is_cut(end));
            match self.global.json {
                true => print(format!(
                    "{}\n",
                    json!({"task": self.name, "run_id": run, "attempt": attempt, "log": String::from_utf8_lossy(&piece[..end])})
                ))?,
                false => print(&piece[..end])?,
            };
            piece.drain(..end);
            must_say = false;
        }
        Ok(())
    }
}
