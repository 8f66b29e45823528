//! What the user does to a project between runs, and the user's files, which no run may harm.

use std::collections::BTreeMap;

use super::files::{files, source_text};
use super::memory::Memory;
use super::script::NOTES;
use super::steps::Change;
use super::tasks::{Makes, TaskOption, UNFORMATTED_SOURCE};
use super::world::{Action, MAX_ROWS, Storage, World};
use crate::harness::*;

pub struct User<'a> {
    pub project: &'a Project,
    pub world: World,
    /// The tasks whose first attempt fails in the next run.
    pub failing: Vec<usize>,
    /// The files as they were last written.
    written: BTreeMap<String, String>,
    /// Each is in an output still, or has been displaced.
    scribbles: Vec<String>,
    /// weaver may be unable to tell that a former item's output is that item's, and then leaves it.
    tidies_by_hand: bool,
}

impl<'a> User<'a> {
    pub fn set_up(project: &'a Project, world: World) -> Self {
        project.sh(&format!("git init -q; mkdir -p ~/{NOTES} ~/remote"));
        if world.has_scratch_disk {
            project.sh("mkdir ~/scratch; ln -s ~/scratch out");
        }
        let (failing, written, scribbles) = Default::default();
        let mut user = Self { project, world, failing, written, scribbles, tidies_by_hand: false };
        user.write_files();
        user
    }

    /// A command of weaver's, with the world's variables.
    pub fn command(&self, arguments: &str) -> std::process::Command {
        let (mut command, home) = (self.project.command(arguments), self.project.home.path());
        for (n, value) in self.world.sources.iter().enumerate() {
            command.env(format!("S{n}"), value.to_string());
        }
        let remote = ("WEAVER_REMOTE", format!("file://{}/remote", home.display()));
        match self.world.storage {
            Storage::Local => &mut command,
            Storage::CacheDir => command.env("WEAVER_CACHE_DIR", home.join("cache")),
            Storage::Remote => command.envs([remote]),
            Storage::RunKey => command.envs([remote]).env("WEAVER_RUN_KEY", "pipeline"),
        };
        command
    }

    pub fn weaver(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    /// `--set`, for the commands that take it.
    pub fn settings(&self) -> String {
        let sources = self.world.sources.iter().enumerate().filter(|_| self.world.sets_params);
        sources.map(|(n, value)| format!(" --set s{n}={value}")).collect()
    }

    pub fn apply(&mut self, change: Change, memory: &mut Memory) {
        let world = &mut self.world;
        match change {
            Change::Source { source, value, is_unformatted } => {
                (world.sources[source], world.is_unformatted[source]) = (value, is_unformatted);
            }
            Change::Command { task, version } => world.versions[task] = version,
            Change::Row { id, value } => world.rows[id] = value,
            Change::RowCount(count) => {
                memory.forget_unstored(world, |_, action| action.item >= Some(count));
                world.rows.resize(count, 1);
            }
            Change::ReverseSheet => world.is_sheet_reversed ^= true,
            Change::DeleteOutput(action) => {
                memory.forget_unstored(world, |_, it| it == action);
                self.remove(&self.world.file_of(action));
            }
            Change::Scribble(action) => self.scribble(action, memory),
            Change::Fail(task) => {
                self.failing.push(task);
                self.project.write(&format!("../{NOTES}/fail-{task}"), "");
            }
            Change::LoseIndex => self.remove(".weaver/index"),
            Change::Invalidate(task) if world.tasks[task].kind.has_result() => {
                memory.invalidate(task);
                self.weaver(&format!("invalidate {}", self.world.name(task))).ok();
            }
            Change::Invalidate(_) => {}
            Change::CleanOutputs => {
                memory.forget_unstored(world, |_, _| true);
                self.weaver(&format!("clean{}", self.settings())).ok();
            }
            Change::RemoveOldRuns => _ = self.weaver("gc --keep-runs 1").ok(),
            Change::EmptyCache => {
                memory.forget_cache(world);
                self.tidies_by_hand = true;
                self.weaver("gc --max-size 0").ok();
            }
            Change::NewMachine => {
                memory.move_to_new_machine(world);
                self.remove(".weaver out/t* out/depfiles");
                self.age_heartbeats();
            }
        }
        self.write_files();
        self.remove_outputs_of_former_items();
    }

    pub fn stop_failing(&mut self) {
        for task in self.failing.drain(..) {
            let _ = std::fs::remove_file(self.project.path(&format!("../{NOTES}/fail-{task}")));
        }
    }

    /// Spares the next run the wait for a run key's claim to go stale.
    fn age_heartbeats(&self) {
        self.project.sh("find ~/remote -path '*/keys/*' -exec touch -d 2020-01-01 {} +");
    }

    pub fn recover_from_power_cut(&mut self) {
        self.tidies_by_hand = true;
        self.age_heartbeats();
    }

    fn write_files(&mut self) {
        let files = files(&self.world);
        for (path, text) in &files {
            if self.written.get(path) != Some(text) {
                self.project.write(path, text);
            }
        }
        for id in self.world.rows.len()..MAX_ROWS {
            if self.written.contains_key(&format!("rows/{id}.row")) {
                self.remove(&format!("rows/{id}.row packages/{id}"));
            }
        }
        self.written = files;
    }

    fn remove(&mut self, paths: &str) {
        self.project.sh(&format!("rm -rf {paths}"));
        self.scribbles = self.scribbles.iter().filter(|it| self.has(it)).cloned().collect();
    }

    fn has(&self, scribble: &str) -> bool {
        self.project.holds("out/", scribble) || self.project.holds(".weaver/runs", scribble)
    }

    fn scribble(&mut self, action: Action, memory: &mut Memory) {
        let task = &self.world.tasks[action.task];
        if !task.writes_files() || task.has(TaskOption::KeepOutputs) {
            return;
        }
        memory.forget_unstored(&self.world, |_, it| it == action);
        let (file, text) =
            (self.world.file_of(action), format!("scribble {}\n", fastrand::u64(..)));
        self.remove(&file);
        self.project.write(&file, &text);
        self.scribbles.push(text);
        self.tidies_by_hand = true;
    }

    /// Those that weaver leaves with a warning, as the manual lists them.
    fn remove_outputs_of_former_items(&mut self) {
        let mut paths = String::new();
        for (n, task) in self.world.tasks.iter().enumerate() {
            let is_left = self.tidies_by_hand
                || task.has(TaskOption::Unstored)
                || task.has(TaskOption::KeepOutputs);
            if is_left && task.axis().is_some() && task.makes != Makes::CollectLine {
                paths
                    .extend((self.world.rows.len()..MAX_ROWS).map(|id| format!(" out/t{n}/{id}*")));
            }
        }
        if !paths.is_empty() {
            self.remove(&paths);
        }
    }

    /// Takes in what the formatter has done, and mends a source that it was killed while writing.
    pub fn look_at_formatted_sources(&mut self) {
        for n in (0..UNFORMATTED_SOURCE).filter(|_| self.world.has_formatter) {
            let path = format!("src/{n}/value");
            let (text, formatted) =
                (self.project.read(&path), source_text(self.world.sources[n], false));
            if text.is_empty() && self.world.is_unformatted[n] {
                self.project.write(&path, &self.written[&path]);
            } else if text == formatted {
                self.world.is_unformatted[n] = false;
                self.written.insert(path, text);
            }
        }
    }

    #[track_caller]
    pub fn has_lost_nothing(&self) {
        for (path, text) in &self.written {
            assert_eq!(self.project.peek(path), *text, "never destructive: {path} has changed");
        }
        for text in &self.scribbles {
            assert!(self.has(text), "never destructive: {text} is gone");
        }
    }
}
