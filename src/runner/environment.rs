//! What a task sees of the caller's environment: a small base set, and what it declares.

use std::ffi::{OsStr, OsString};

use super::Job;
use crate::graph::Options;

const BASE: [&str; 16] = [
    "PATH",
    "HOME",
    "USER",
    "LOGNAME",
    "SHELL",
    "TMPDIR",
    "TMP",
    "TEMP",
    "LANG",
    "LANGUAGE",
    "LC_*",
    "TZ",
    "TERM",
    "COLORTERM",
    "NO_COLOR",
    "XDG_RUNTIME_DIR",
];

pub struct Environment {
    /// Each of the caller's variables, and whether it is in the base set.
    caller: Vec<(OsString, OsString, bool)>,
}

fn matches(pattern: &str, name: &OsStr) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => name.as_encoded_bytes().starts_with(prefix.as_bytes()),
        None => name == pattern,
    }
}

impl Environment {
    pub fn of_caller() -> Self {
        let variable = |(name, value): (OsString, OsString)| {
            let is_base = BASE.iter().any(|pattern| matches(pattern, &name));
            (name, value, is_base)
        };
        Self { caller: std::env::vars_os().map(variable).collect() }
    }

    /// The caller's variables that a task with these options gets. Later ones win.
    fn passed<'a>(&'a self, options: &'a Options) -> impl Iterator<Item = (&'a OsStr, &'a OsStr)> {
        let is_declared = |name: &OsStr| {
            options.env_inputs.iter().chain(&options.pass_env).any(|p| matches(p, name))
        };
        let passed =
            self.caller.iter().filter(move |(name, _, is_base)| *is_base || is_declared(name));
        passed.map(|(name, value, _)| (name.as_os_str(), value.as_os_str()))
    }

    /// All variables of a job; later ones win.
    pub fn of_job<'a>(&'a self, job: &'a Job) -> impl Iterator<Item = (&'a OsStr, &'a OsStr)> {
        let options = &job.task.options;
        let text = |(name, value): (&'a str, &'a str)| (OsStr::new(name), OsStr::new(value));
        let declared = options.env.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let values = job
            .task
            .item
            .iter()
            .flat_map(|item| &item.variables)
            .map(|(name, value)| (&**name, &**value));
        let own = job.variables.iter().map(|(name, value)| (OsStr::new(name), value.as_os_str()));
        self.passed(options).chain(declared.chain(values).map(text)).chain(own)
    }
}
