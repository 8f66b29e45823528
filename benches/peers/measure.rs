//! Times whole processes.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

pub const WEAVER: &str = env!("CARGO_BIN_EXE_weaver");

pub fn jobs() -> String {
    std::thread::available_parallelism().unwrap().to_string()
}

/// A program with its arguments, in a folder of its own.
#[derive(Clone)]
pub struct Tool {
    pub name: &'static str,
    pub dir: PathBuf,
    pub words: Vec<String>,
    pub variables: Vec<(String, String)>,
}

impl Tool {
    pub fn new(name: &'static str, dir: &Path, words: &[&str]) -> Self {
        std::fs::create_dir_all(dir).unwrap();
        Self {
            name,
            dir: dir.to_owned(),
            words: words.iter().map(|word| word.to_string()).collect(),
            variables: Vec::new(),
        }
    }

    pub fn weaver(dir: &Path, graph: &str) -> Self {
        Self::new("weaver", dir, &[WEAVER, "run", "-j", &jobs(), "--graph", graph])
    }

    /// Every tool gets the same small environment, without what Cargo adds to slow a start.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]).current_dir(&self.dir).stdin(Stdio::null());
        command.env_clear().env("PATH", "/usr/local/bin:/usr/bin:/bin").env("HOME", &self.dir);
        command.envs(self.variables.clone());
        command
    }

    /// In seconds, with what it printed on standard error.
    pub fn run(&self) -> (f64, String) {
        let started = Instant::now();
        let output = self
            .command()
            .output()
            .unwrap_or_else(|error| panic!("{} is needed: {error}", self.words[0]));
        let (seconds, said) =
            (started.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stderr).into_owned());
        assert!(output.status.success(), "{:?} failed: {said}", self.words);
        (seconds, said)
    }

    /// Weaver's summary must end in `counts`.
    pub fn time(&self, counts: &str) -> f64 {
        let (seconds, said) = self.run();
        assert!(
            self.name != "weaver" || said.trim_end().ends_with(counts),
            "expected {counts}: {:?}",
            said.lines().last()
        );
        seconds
    }

    /// The seconds of one run, and its peak resident memory by GNU time.
    pub fn time_and_megabytes(&self) -> (f64, f64) {
        let words =
            ["time", "-f", "%M"].map(String::from).into_iter().chain(self.words.clone()).collect();
        let (seconds, said) = Self { words, ..self.clone() }.run();
        (seconds, said.lines().last().unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6)
    }

    pub fn megabytes(&self) -> f64 {
        self.time_and_megabytes().1
    }

    /// Runs a script in the tool's folder, and lets the disk catch up with it.
    pub fn sh(&self, script: &str) {
        Self::new("sh", &self.dir, &["sh", "-ec", &format!("{script}\nsync -f .")]).run();
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.dir.join(path).parent().unwrap()).unwrap();
        std::fs::write(self.dir.join(path), content).unwrap();
    }

    pub fn read(&self, path: &str) -> Vec<u8> {
        std::fs::read(self.dir.join(path)).unwrap()
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Each tool's median, with the tools taking turns. `once` gets the tool and the round.
pub fn in_turn(
    tools: &[Tool],
    rounds: usize,
    mut once: impl FnMut(&Tool, usize) -> f64,
) -> Vec<(&'static str, f64)> {
    let mut times = vec![Vec::new(); tools.len()];
    for round in 0..rounds {
        tools.iter().zip(&mut times).for_each(|(tool, times)| times.push(once(tool, round)));
    }
    tools.iter().zip(times).map(|(tool, times)| (tool.name, median(times))).collect()
}

fn show(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.1} ms", seconds * 1e3) } else { format!("{seconds:.2} s") }
}

/// Weaver's time comes first.
pub fn row(case: &str, times: &[(&str, f64)]) {
    let (own, others) = (times[0].1, &times[1..]);
    let compared: Vec<String> =
        others.iter().map(|(name, time)| format!("{name} {}", show(*time))).collect();
    let ratios: Vec<String> = others.iter().map(|(_, time)| format!("{:.2}", own / time)).collect();
    println!("| {case} | {} | {} | {} |", show(own), compared.join(", "), ratios.join(", "));
}

pub fn figure(case: &str, value: String) {
    println!("| {case} | {value} | | |");
}
