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

type Variable<'a> = (&'a OsStr, &'a OsStr);

/// Variables that may hold weaver's own credentials. A task gets one only by its whole name.
const OWN: [&str; 2] = ["WEAVER_REMOTE*", "WEAVER_EXECUTOR*"];

fn matches(pattern: &str, name: &OsStr) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => name.as_encoded_bytes().starts_with(prefix.as_bytes()),
        None => name == pattern,
    }
}

fn is_in(patterns: &[String], name: &OsStr) -> bool {
    let is_own = || OWN.iter().any(|own| matches(own, name));
    patterns.iter().any(|pattern| matches(pattern, name) && (name == &**pattern || !is_own()))
}

impl Environment {
    pub fn of_caller() -> Self {
        let variable = |(name, value): (OsString, OsString)| {
            let is_base = BASE.iter().any(|pattern| matches(pattern, &name));
            (name, value, is_base)
        };
        Self { caller: std::env::vars_os().map(variable).collect() }
    }

    /// The caller's variables that a task with these options gets.
    pub fn passed<'a>(&'a self, options: &'a Options) -> impl Iterator<Item = Variable<'a>> {
        self.those(|name, is_base| {
            is_base || is_in(&options.env_inputs, name) || is_in(&options.pass_env, name)
        })
    }

    /// Those of them that are in its key.
    #[cfg(feature = "reapi")]
    pub fn inputs<'a>(&'a self, options: &'a Options) -> impl Iterator<Item = Variable<'a>> {
        self.those(|name, _| is_in(&options.env_inputs, name))
    }

    /// The names of those that must never be stored.
    #[cfg(feature = "reapi")]
    pub fn secrets<'a>(&'a self, options: &'a Options) -> impl Iterator<Item = &'a OsStr> {
        self.those(|name, _| is_in(&options.pass_env, name)).map(|(name, _)| name)
    }

    fn those(&self, wanted: impl Fn(&OsStr, bool) -> bool) -> impl Iterator<Item = Variable<'_>> {
        let those = self.caller.iter().filter(move |(name, _, is_base)| wanted(name, *is_base));
        those.map(|(name, value, _)| (name.as_os_str(), value.as_os_str()))
    }

    /// All variables of a local job; later ones win.
    pub fn of_job<'a>(&'a self, job: &'a Job) -> impl Iterator<Item = Variable<'a>> {
        let files =
            [("WEAVER_HANDOFF", job.handoff.as_ref()), ("WEAVER_UPSTREAM", Some(&job.upstream))];
        let files = files
            .into_iter()
            .filter_map(|(name, path)| Some((OsStr::new(name), path?.as_os_str())));
        self.passed(&job.task.options).chain(job.own_variables()).chain(files)
    }
}
