//! A task's name as a file name. A plain name is used as it is. Any other is sanitized and gets `~`
//! and a digest, which no plain name has, so no two tasks share a file.

use std::fmt;

use crate::digest::Digest;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileStem(String);

fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.')
}

fn sanitize(name: &str) -> String {
    name.chars().map(|c| if is_plain(c) && c != '.' { c } else { '_' }).take(80).collect()
}

impl FileStem {
    pub fn of(name: &str) -> Self {
        if name.len() <= 200 && name.chars().all(is_plain) && !matches!(name, "" | "." | "..") {
            return Self(name.to_owned());
        }
        Self(format!("{}~{:.32}", sanitize(name), Digest::of(name)))
    }

    /// The stem of a record's file; `None` for any other file.
    pub fn of_record(file_name: &std::ffi::OsStr) -> Option<Self> {
        Some(Self(file_name.to_str()?.strip_suffix(".json")?.to_owned()))
    }

    pub fn json(&self) -> String {
        format!("{}.json", self.0)
    }

    /// The first attempt has the plain name.
    pub fn of_attempt(&self, attempt: u32, extension: &str) -> String {
        match attempt {
            ..=1 => format!("{}.{extension}", self.0),
            _ => format!("{}~{attempt}.{extension}", self.0),
        }
    }
}

impl fmt::Display for FileStem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
