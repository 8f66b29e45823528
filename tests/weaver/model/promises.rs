//! Holds one run against the promises.

use std::collections::HashSet;

use super::clean::Clean;
use super::memory::Memory;
use super::script::FILES_IN_FOLDER;
use super::steps::{Request, Strike};
use super::tasks::{Makes, TaskOption};
use super::user::User;
use super::world::Action;
use crate::harness::*;

pub struct Run<'a> {
    pub user: &'a User<'a>,
    pub clean: &'a Clean,
    pub request: Request,
    /// It had `--in-doubt retry`.
    pub was_asked: bool,
    pub strike: Option<Strike>,
    pub ran: &'a Ran,
    /// The commands that started, by their own account, with their sums.
    pub executions: Vec<(Action, u64)>,
}

impl Run<'_> {
    pub fn check(&self, memory: &mut Memory) {
        for event in self.ran.events("in_doubt_decided") {
            let action =
                Action::named(event.get("item").unwrap_or(&event["task"]).as_str().unwrap());
            if let Some((&action, expected)) = action.and_then(|it| self.clean.get_key_value(&it)) {
                memory.note_consent(action, expected.cause);
            }
        }
        self.never_twice(memory);
        self.never_wrong(memory);
        self.never_silent();
        self.user.has_lost_nothing();
        let executed: HashSet<Action> = self.executions.iter().map(|it| it.0).collect();
        for action in self.finished() {
            let (cause, has_executed) = (self.clean[&action].cause, executed.contains(&action));
            memory.note_finish(&self.user.world, action, cause, has_executed);
            if has_executed && self.ran.code == Some(0) {
                memory.note_upload(cause);
            }
        }
    }

    /// What was reported as finished, less groups and the batches themselves.
    fn finished(&self) -> Vec<Action> {
        let named = self.ran.finished().into_iter().filter_map(|name| Action::named(&name));
        let has_result = |it: &Action| {
            let task = &self.user.world.tasks[it.task];
            task.kind.has_result() && task.axis().is_some() == it.item.is_some()
        };
        named.filter(has_result).collect()
    }

    fn fails(&self, action: Action) -> bool {
        let is_made_to = self.user.failing.contains(&action.task)
            && !self.user.world.tasks[action.task].has(TaskOption::Retries);
        is_made_to || self.clean[&action].fails
    }

    fn never_twice(&self, memory: &mut Memory) {
        for (n, &(action, _)) in self.executions.iter().enumerate() {
            let is_repeat = self.executions[..n].iter().any(|it| it.0 == action);
            let may_retry = self.user.world.tasks[action.task].has(TaskOption::Retries)
                && (self.user.failing.contains(&action.task)
                    || self.clean[&action].fails
                    || self.strike.is_some());
            assert!(!is_repeat || may_retry, "never twice: {action:?} executed twice in one run");
            if let Some(why) = memory.objection(
                &self.user.world,
                action,
                self.clean[&action].cause,
                self.was_asked,
            ) {
                panic!("never twice: {action:?} executed, but {why}");
            }
            memory.note_start(&self.user.world, self.clean, action, self.fails(action));
        }
    }

    fn never_wrong(&self, memory: &Memory) {
        // Once the power is gone, a command reads nothing, and outputs are lost until the next run.
        let has_disk = self.strike != Some(Strike::PowerCut);
        for &(action, sum) in self.executions.iter().filter(|_| has_disk) {
            let expected = &self.clean[&action];
            assert!(!expected.follows_a_failure, "never wrong: {action:?} ran after a failure");
            assert_eq!(sum, expected.sum, "never wrong: {action:?} read the wrong files");
        }
        let finished = self.finished();
        for &action in &finished {
            let expected = &self.clean[&action];
            assert!(!expected.fails, "never wrong: {action:?} passed, and fails in a clean run");
            assert!(
                memory.has_tried(action, expected.sum),
                "never wrong: {action:?} passed untried"
            );
            if has_disk {
                self.has_clean_outputs(action);
            }
        }
        if self.strike.is_none() {
            self.has_clean_verdict(&finished);
        }
    }

    fn has_clean_outputs(&self, action: Action) {
        let (project, world) = (self.user.project, &self.user.world);
        let (task, file) = (&world.tasks[action.task], world.file_of(action));
        let expected = self.clean[&action].number.map(|number| number.to_string());
        if task.writes_files() && task.makes != Makes::CollectLine {
            let found = project.peek(&file).lines().next().map(str::to_owned);
            assert_eq!(found, expected, "never wrong: {file}");
        }
        for part in (1..FILES_IN_FOLDER).filter(|_| task.makes == Makes::Folder) {
            let file = file.replace("number.txt", &format!("{part}.part"));
            let expected = format!("{part} {}\n", expected.as_ref().unwrap());
            assert_eq!(project.peek(&file), expected, "never wrong: {file}");
        }
    }

    fn has_clean_verdict(&self, finished: &[Action]) {
        let has_failure = self.executions.iter().any(|it| self.fails(it.0));
        match self.ran.code {
            Some(5) => return,
            code => assert_eq!(code, Some(i32::from(has_failure)), "never wrong: the verdict"),
        }
        let world = &self.user.world;
        let wanted = match self.request {
            _ if has_failure => 0..0,
            Request::Shard(_) => 0..0,
            Request::Target(n) | Request::Retry(n) => n..n + 1,
            _ => 0..world.tasks.len(),
        };
        for n in wanted.filter(|&n| world.tasks[n].kind.has_result()) {
            let actions = world.actions_of(n);
            let left: Vec<_> = actions.iter().filter(|it| !finished.contains(it)).collect();
            assert!(left.is_empty(), "never wrong: the run succeeded without {left:?}");
            if world.tasks[n].makes == Makes::CollectLine {
                let lines = self.user.project.lines(&world.file(n, ""));
                let mut found: Vec<_> = lines.iter().map(|line| line["output"].as_u64()).collect();
                let mut expected: Vec<_> = actions.iter().map(|it| self.clean[it].number).collect();
                found.sort();
                expected.sort();
                assert_eq!(found, expected, "never wrong: the collect file of t{n}");
            }
        }
    }

    fn never_silent(&self) {
        for event in self.ran.events("task_started") {
            assert!(
                event["reason"].as_str().is_some_and(|it| !it.is_empty()),
                "never silent: {event}"
            );
        }
        if self.strike.is_some() {
            return;
        }
        let announced: Vec<_> =
            self.ran.started().iter().filter_map(|it| Action::named(it)).collect();
        for (action, _) in &self.executions {
            assert!(announced.contains(action), "never silent: {action:?} executed unannounced");
        }
        if self.ran.code == Some(5) {
            assert!(!self.was_asked, "never silent: a refusal, although every doubt had an answer");
            assert!(
                self.ran.stderr.contains("in doubt"),
                "never silent: a refusal without a doubt"
            );
        }
    }
}
