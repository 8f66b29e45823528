//! A test reads as a scenario: a graph, a run, an edit, a run, and what executed. Tasks call `mark`
//! to be counted and `gate NAME` to wait for the test, so that nothing is ordered by a sleep.

pub mod chain;
#[cfg(target_os = "linux")]
pub mod disk;
mod live;
pub mod lua_sources;
mod ports;
mod ran;
pub mod survivor;
#[cfg(target_os = "linux")]
pub mod terminal;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub use live::{Live, is_alive, is_stopped};
pub use ports::free_port;
pub use ran::Ran;
pub use rustix::process::Signal;
pub use serde_json::{Value, json};

pub const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");
pub const WEAVER: &str = env!("CARGO_BIN_EXE_weaver");

pub struct Project {
    /// The tasks' `HOME`, for what must lie outside the workspace.
    pub home: tempfile::TempDir,
    pub root: PathBuf,
    pub variables: Vec<(String, String)>,
}

impl Project {
    pub fn empty() -> Self {
        let home = tempfile::tempdir().unwrap();
        let root = home.path().canonicalize().unwrap().join("work space");
        std::fs::create_dir(&root).unwrap();
        Self { home, root, variables: Vec::new() }
    }

    pub fn new(graph: &str) -> Self {
        let project = Self::empty();
        project.write("weaver.toml", graph);
        project
    }

    /// Sets a variable for every command.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.variables.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root.join(path)
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        std::fs::write(self.path(path), content).unwrap();
        self
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(path)).expect(path)).into_owned()
    }

    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.read(path)).expect(path)
    }

    #[track_caller]
    pub fn lines(&self, path: &str) -> Vec<Value> {
        self.read(path).lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }

    #[track_caller]
    pub fn edit(&self, path: &str, from: &str, to: &str) -> &Self {
        assert!(self.read(path).contains(from), "{path} has no {from:?}");
        self.write(path, self.read(path).replace(from, to))
    }

    pub fn exists(&self, path: &str) -> bool {
        self.path(path).symlink_metadata().is_ok()
    }

    /// Every file at or below a path, relative to the workspace and sorted.
    pub fn files(&self, path: &str) -> Vec<String> {
        let all = walkdir::WalkDir::new(self.path(path)).sort_by_file_name().into_iter().flatten();
        let relative = |path: &Path| path.strip_prefix(&self.root).unwrap().display().to_string();
        all.filter(|entry| !entry.file_type().is_dir())
            .map(|entry| relative(entry.path()))
            .collect()
    }

    /// Whether any file at or below a path holds this text.
    pub fn holds(&self, path: &str, text: &str) -> bool {
        self.files(path)
            .iter()
            .any(|file| self.path(file).is_file() && self.read(file).contains(text))
    }

    /// Flips one bit in the middle of a file.
    pub fn damage(&self, path: &str) {
        let mut bytes = std::fs::read(self.path(path)).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        self.write(path, bytes);
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let output = self.program("sh").args(["-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    pub fn program(&self, program: &str) -> Command {
        let folder = Path::new(WEAVER).parent().unwrap().display();
        let path = format!("{REPOSITORY}/testdata/bin:{folder}:{}", std::env::var("PATH").unwrap());
        let mut command = Command::new(program);
        command.env_clear().env("PATH", path).env("HOME", self.home.path()).env("LANG", "C.UTF-8");
        command.envs(self.variables.clone()).current_dir(&self.root).stdin(Stdio::null());
        command
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(WEAVER);
        command.args(arguments.split_whitespace());
        command
    }

    pub fn weaver(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    /// `weaver run`, with its events.
    pub fn run(&self, arguments: &str) -> Ran {
        self.weaver(&format!("run --json {arguments}"))
    }

    pub fn start(&self, arguments: &str) -> Live {
        Live::of(self, &mut self.command(&format!("run --json {arguments}")))
    }

    /// `weaver watch`, with its events, once it waits for the first change.
    pub fn watch(&self, arguments: &str) -> Live {
        let mut live = Live::of(self, &mut self.command(&format!("watch --json {arguments}")));
        live.until(1, "watching for changes");
        live
    }

    /// The text of a file; empty while there is none.
    pub fn peek(&self, path: &str) -> String {
        std::fs::read_to_string(self.path(path)).unwrap_or_default()
    }

    /// Waits until a file has this text.
    #[track_caller]
    pub fn comes_to_hold(&self, path: &str, text: &str) {
        eventually(&format!("{text:?} in {path}"), || self.peek(path) == text);
    }

    pub fn run_id(&self) -> String {
        self.read(".weaver/run-id").trim().to_owned()
    }

    /// A path in the latest run's folder.
    pub fn in_run(&self, path: &str) -> String {
        format!(".weaver/runs/{}/{path}", self.run_id())
    }

    pub fn record(&self, path: &str) -> Value {
        self.json(&self.in_run(path))
    }

    /// What the tasks have marked so far, in order.
    pub fn marks(&self) -> Vec<String> {
        let marks = std::fs::read_to_string(self.home.path().join("marks")).unwrap_or_default();
        marks.lines().map(str::to_owned).collect()
    }

    pub fn count(&self, mark: &str) -> usize {
        self.marks().iter().filter(|own| *own == mark).count()
    }

    pub fn is_at(&self, gate: &str) -> bool {
        self.home.path().join(format!("at-{gate}")).exists()
    }

    /// Waits until a task is at the gate, and returns the id of the process that waits there.
    #[track_caller]
    pub fn reach(&self, gate: &str) -> i32 {
        eventually(gate, || self.is_at(gate));
        let path = self.home.path().join(format!("at-{gate}"));
        let pid = std::fs::read_to_string(&path).unwrap().trim().parse().unwrap();
        std::fs::remove_file(path).unwrap();
        pid
    }

    pub fn open(&self, gate: &str) -> &Self {
        std::fs::write(self.home.path().join(format!("go-{gate}")), "").unwrap();
        self
    }

    /// Starts a run, and kills weaver once a task is at the gate, which is then left open.
    pub fn kill_at(&self, gate: &str) -> Ran {
        let live = self.start("");
        let pid = self.reach(gate);
        let ran = live.kill();
        eventually("the task's end", || !is_alive(pid));
        self.open(gate);
        ran
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}
