//! Environment variables as name and value, in the two forms in which they are passed around.

use std::ffi::OsStr;

pub type Variable<'a> = (&'a OsStr, &'a OsStr);

/// What a task's `env_file` sets and its `env` does not, sorted by name.
pub type FileVariables = [(String, String)];

pub fn as_variable<'a>(name: &'a str, value: &'a str) -> Variable<'a> {
    (OsStr::new(name), OsStr::new(value))
}
