//! Which files git tracks or would offer to add. git itself lists the tracked ones, once a run for
//! each checkout; the ignore rules are read from the disk as a walk enters each folder.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use hashbrown::HashMap;
use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use parking_lot::Mutex;

#[derive(Clone, Debug, thiserror::Error)]
pub enum GitError {
    #[error("it is not in a git checkout; run `git init`, or name the folder or a glob instead")]
    NoCheckout,
    #[error("{0}")]
    Failed(String),
}

/// Caches what has been read, so that all callers in a run get the same answers.
#[derive(Default)]
pub struct Git {
    /// By the top folder.
    checkouts: Mutex<HashMap<PathBuf, Result<Arc<Checkout>, GitError>>>,
    /// By the text of an ignore file.
    rules: Mutex<HashMap<Vec<u8>, Arc<Gitignore>>>,
}

pub struct Checkout {
    pub top: PathBuf,
    /// Relative to the top, and sorted. A submodule is one entry.
    pub tracked: Vec<Box<[u8]>>,
    /// The user's own ignore file, then the checkout's `info/exclude`.
    excludes: [Arc<Gitignore>; 2],
}

/// A folder as git sees it.
#[derive(Clone)]
pub struct GitFolder {
    pub checkout: Arc<Checkout>,
    /// Relative to the top, with a slash at its end unless it is empty.
    prefix: Vec<u8>,
    /// A later one wins.
    ignore_files: Vec<IgnoreFile>,
    /// Nothing in an ignored folder can be taken back in.
    is_ignored: bool,
}

#[derive(Clone)]
struct IgnoreFile {
    /// The length of the prefix of the folder that its rules are relative to.
    prefix_length: usize,
    rules: Arc<Gitignore>,
}

impl Git {
    /// `folder` must exist.
    pub fn folder(&self, folder: &Path) -> Result<GitFolder, GitError> {
        let real =
            fs_err::canonicalize(folder).map_err(|error| GitError::Failed(error.to_string()))?;
        let top = real.ancestors().find(|above| is_top(above)).ok_or(GitError::NoCheckout)?;
        let mut names = real.iter().skip(top.iter().count());
        names.try_fold(self.top_folder(top)?, |folder, name| self.enter(&folder, name.as_bytes()))
    }

    /// The subfolder `name`. A submodule, or any other checkout inside this one, has its own rules.
    pub fn enter(&self, parent: &GitFolder, name: &[u8]) -> Result<GitFolder, GitError> {
        let mut folder = GitFolder { is_ignored: parent.ignores(name, true), ..parent.clone() };
        folder.prefix.extend([name, b"/"].concat());
        let path = folder.path();
        if is_top(&path) {
            return self.top_folder(&path);
        }
        let rules = self.rules_in(&path.join(".gitignore"));
        if !rules.is_empty() {
            folder.ignore_files.push(IgnoreFile { prefix_length: folder.prefix.len(), rules });
        }
        Ok(folder)
    }

    fn top_folder(&self, top: &Path) -> Result<GitFolder, GitError> {
        let mut checkouts = self.checkouts.lock();
        let checkout = checkouts.entry(top.to_owned()).or_insert_with(|| self.open(top)).clone()?;
        let own = self.rules_in(&top.join(".gitignore"));
        let rules = checkout.excludes.iter().cloned().chain([own]);
        let ignore_files = rules.map(|rules| IgnoreFile { prefix_length: 0, rules }).collect();
        Ok(GitFolder { checkout, prefix: Vec::new(), ignore_files, is_ignored: false })
    }

    fn open(&self, top: &Path) -> Result<Arc<Checkout>, GitError> {
        // Each answer takes a process, so the two are asked for side by side.
        let listed = start_git(top, &["ls-files", "-z", "--cached"]);
        let of_user = start_git(top, &["config", "--path", "core.excludesFile"]);
        let (listed, of_user) = (answer_of("ls-files", listed), answer_of("config", of_user));
        let listed = listed?;
        let names = listed.split(|&byte| byte == 0).filter(|name| !name.is_empty());
        let mut tracked: Vec<Box<[u8]>> = names.map(Box::from).collect();
        tracked.sort_unstable();
        tracked.dedup();
        let path = |answer: Vec<u8>| top.join(OsStr::from_bytes(answer.trim_ascii_end()));
        // Only a worktree or a submodule keeps its state elsewhere.
        let state = top.join(".git");
        let of_checkout = if state.is_dir() && !state.join("commondir").exists() {
            state.join("info/exclude")
        } else {
            let git = start_git(top, &["rev-parse", "--git-path", "info/exclude"]);
            path(answer_of("rev-parse", git)?)
        };
        let of_user = of_user.map(path).ok().or_else(default_ignore_file).unwrap_or_default();
        let excludes = [self.rules_in(&of_user), self.rules_in(&of_checkout)];
        Ok(Arc::new(Checkout { top: top.to_owned(), tracked, excludes }))
    }

    /// As git does, this skips a file that cannot be read and a line that is no pattern.
    fn rules_in(&self, file: &Path) -> Arc<Gitignore> {
        let compile = |text: &Vec<u8>| {
            let mut builder = GitignoreBuilder::new(".");
            for line in String::from_utf8_lossy(text).trim_start_matches('\u{feff}').lines() {
                let _ = builder.add_line(None, &with_plain_braces(line));
            }
            Arc::new(builder.build().unwrap_or_else(|_| Gitignore::empty()))
        };
        let text = std::fs::read(file).unwrap_or_default();
        self.rules.lock().entry(text).or_insert_with_key(compile).clone()
    }
}

impl Checkout {
    /// The tracked files whose paths begin with these bytes.
    fn tracked_from(&self, prefix: &[u8]) -> &[Box<[u8]>] {
        let rest = &self.tracked[self.tracked.partition_point(|path| **path < *prefix)..];
        &rest[..rest.partition_point(|path| path.starts_with(prefix))]
    }
}

impl GitFolder {
    pub fn path(&self) -> PathBuf {
        self.checkout
            .top
            .join(OsStr::from_bytes(self.prefix.strip_suffix(b"/").unwrap_or_default()))
    }

    /// The tracked files at any depth in it, relative to it.
    pub fn tracked(&self) -> impl Iterator<Item = &[u8]> {
        self.checkout.tracked_from(&self.prefix).iter().map(|path| &path[self.prefix.len()..])
    }

    /// Whether an entry of the folder is tracked or not ignored, or holds a file that is tracked.
    pub fn shows(&self, name: &[u8], is_folder: bool) -> bool {
        let path = [&self.prefix[..], name].concat();
        self.checkout.tracked.binary_search_by(|it| (**it).cmp(&path)).is_ok()
            || (is_folder && !self.checkout.tracked_from(&[&path[..], b"/"].concat()).is_empty())
            || !self.ignores(name, is_folder)
    }

    /// By the rules alone, whether or not it is tracked.
    pub fn ignores(&self, name: &[u8], is_folder: bool) -> bool {
        if self.is_ignored {
            return true;
        }
        let path = [&self.prefix[..], name].concat();
        for file in self.ignore_files.iter().rev() {
            let relative = OsStr::from_bytes(&path[file.prefix_length..]);
            match file.rules.matched(relative, is_folder) {
                Match::Ignore(_) => return true,
                Match::Whitelist(_) => return false,
                Match::None => {}
            }
        }
        false
    }
}

/// Whether a checkout begins here. In a submodule or a linked worktree, `.git` is a file.
fn is_top(folder: &Path) -> bool {
    let state = folder.join(".git");
    state.is_file() || state.join("HEAD").is_file()
}

fn default_ignore_file() -> Option<PathBuf> {
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let config = variable("XDG_CONFIG_HOME").or_else(|| Some(variable("HOME")?.join(".config")));
    Some(config?.join("git/ignore"))
}

/// To git `{a,b}` is plain text, and to the `ignore` crate a choice.
fn with_plain_braces(line: &str) -> String {
    let mut plain = String::new();
    let mut is_escaped = false;
    for c in line.chars() {
        if matches!(c, '{' | '}') && !is_escaped {
            plain.push('\\');
        }
        plain.push(c);
        is_escaped = c == '\\' && !is_escaped;
    }
    plain
}

fn start_git(top: &Path, arguments: &[&str]) -> io::Result<Child> {
    let mut git = Command::new("git");
    // Under a git hook these name the hook's checkout, whichever folder is asked about.
    for name in ["GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR"] {
        git.env_remove(name);
    }
    git.args(["-c", "core.fsmonitor=false"]).args(arguments).current_dir(top).stdin(Stdio::null());
    git.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
}

/// What the git command with this name prints.
fn answer_of(name: &str, git: io::Result<Child>) -> Result<Vec<u8>, GitError> {
    match git.and_then(Child::wait_with_output) {
        Ok(output) if output.status.success() => Ok(output.stdout),
        Ok(output) => {
            let stderr = String::from_utf8_lossy(&output.stderr);
            let cause = stderr.split_whitespace().collect::<Vec<_>>().join(" ");
            Err(GitError::Failed(format!("`git {name}` failed: {cause}")))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(GitError::Failed("git is not on PATH; install it".into()))
        }
        Err(error) => Err(GitError::Failed(format!("git could not be started: {error}"))),
    }
}
