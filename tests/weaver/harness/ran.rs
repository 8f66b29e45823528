//! A command that has ended, and what can be asserted of it.

use std::process::Command;

use super::Value;

pub struct Ran {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl std::fmt::Display for Ran {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let end = |text: &str| {
            text[text.floor_char_boundary(text.len().saturating_sub(3000))..].to_owned()
        };
        write!(
            f,
            "\nexit {:?}\n--- stdout\n{}--- stderr\n{}",
            self.code,
            end(&self.stdout),
            end(&self.stderr)
        )
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self}");
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "standard error lacks {text:?}{self}");
        self
    }

    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(!self.stderr.contains(text), "standard error has {text:?}{self}");
        self
    }

    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "standard output lacks {text:?}{self}");
        self
    }

    /// Exactly these tasks and items had their command started.
    #[track_caller]
    pub fn executes(self, names: &[&str]) -> Self {
        let mut names = names.to_vec();
        names.sort_unstable();
        assert_eq!(self.started(), names, "{self}");
        self
    }

    #[track_caller]
    pub fn outcome(self, name: &str, outcome: &str) -> Self {
        let event = self.events("task_finished").into_iter().find(|event| name_of(event) == name);
        assert_eq!(event.unwrap_or_default()["outcome"], outcome, "{name}{self}");
        self
    }

    /// Each task and item ended as the dry run said it would, unless that said "unknown" or a failure
    /// kept the run from it. Returns how many forecasts were compared.
    #[track_caller]
    pub fn follows(&self, dry_run: &Ran) -> usize {
        let finished = self.events("task_finished");
        let started = self.started();
        let mut compared = 0;
        for step in dry_run.json()["tasks"].as_array().unwrap() {
            let name = step["task"].as_str().unwrap();
            let forecast = step["action"].as_str().unwrap();
            let event = finished.iter().find(|event| name_of(event) == name);
            let outcome = event.map_or("skipped", |event| event["outcome"].as_str().unwrap());
            let was_cut_off = ["skipped", "interrupted"].contains(&outcome) && self.code != Some(0);
            // A service that is not started has no event.
            let is_idle_service = event.is_none()
                && !started.iter().any(|it| it == name)
                && step["reason"] == "no task that needs it has to execute";
            if forecast == "unknown" || was_cut_off || is_idle_service {
                continue;
            }
            // A batch's name is that of no command.
            let has_started =
                started.iter().any(|it| it == name || it.starts_with(&format!("{name}[")));
            let done = match outcome {
                _ if has_started => "execute",
                "reused" => "reuse",
                "restored" => "restore",
                "failed" => "fail",
                "skipped" => "leave",
                other => other,
            };
            assert_eq!(
                forecast, done,
                "`{name}`, which ended as {outcome}\nthe dry run:{dry_run}\nthe run:{self}"
            );
            compared += 1;
        }
        compared
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}{self}"))
    }

    /// A line that a kill cut short is no event.
    #[track_caller]
    pub fn events(&self, kind: &str) -> Vec<Value> {
        let lines = self.stdout.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let events = lines.map(|line| {
            serde_json::from_str::<Value>(line).expect("only events on standard output")
        });
        events.filter(|event| event["event"] == kind).collect()
    }

    /// Sorted.
    pub fn started(&self) -> Vec<String> {
        let mut names: Vec<String> = self.events("task_started").iter().map(name_of).collect();
        names.sort();
        names
    }

    /// What was reported as finished.
    pub fn finished(&self) -> Vec<String> {
        let succeeded = |event: &&Value| {
            ["executed", "restored", "reused", "up_to_date"]
                .contains(&event["outcome"].as_str().unwrap())
        };
        self.events("task_finished").iter().filter(succeeded).map(name_of).collect()
    }
}

fn name_of(event: &Value) -> String {
    event.get("item").unwrap_or(&event["task"]).as_str().unwrap().to_owned()
}
