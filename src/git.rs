//! Which files git tracks or would offer to add. git itself lists the tracked ones, once a run for
//! each checkout; the ignore rules are read from the disk as a walk enters each folder.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};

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
    /// By the top folder: a git that was started ahead, and whose list nobody has asked for yet.
    listers: Mutex<HashMap<PathBuf, Child>>,
    /// By the text of an ignore file.
    rules: Mutex<HashMap<Vec<u8>, Arc<Gitignore>>>,
}

pub struct Checkout {
    pub top: PathBuf,
    /// Relative to the top, and sorted. A submodule is one entry.
    pub tracked: Vec<Box<[u8]>>,
    /// Its `info/exclude`.
    excludes: Arc<Gitignore>,
    /// The user's own ignore file. Finding it takes a process, and it decides only what no other does.
    rules_of_user: OnceLock<Gitignore>,
}

/// A folder as git sees it.
pub struct GitFolder {
    pub checkout: Arc<Checkout>,
    /// Relative to the top, with a slash at its end unless it is empty.
    prefix: Vec<u8>,
    /// Where the files in it are among the checkout's `tracked`.
    tracked: Range<usize>,
    /// A later one wins.
    ignore_files: Vec<IgnoreFile>,
    /// Whether it or a folder above it is. Nothing in such a folder can be taken back in.
    is_ignored: OnceLock<bool>,
}

#[derive(Clone)]
struct IgnoreFile {
    /// The length of the prefix of the folder that its rules are relative to.
    prefix_length: usize,
    rules: Arc<Gitignore>,
}

impl Git {
    /// Has git list the checkout that holds `folder` while the caller does other work. `folder` is
    /// absolute, and has no symlink in it. What goes wrong is reported when the list is asked for.
    pub fn list_ahead(&self, folder: &Path) {
        if let Some(top) = top_of(folder)
            && let Ok(lister) = start_lister(top)
        {
            self.listers.lock().insert(top.to_owned(), lister);
        }
    }

    /// Whether it holds an answer, or is about to, that may go out of date.
    pub fn has_been_asked(&self) -> bool {
        !(self.checkouts.lock().is_empty() && self.listers.lock().is_empty())
    }

    /// `folder` must exist.
    pub fn folder(&self, folder: &Path) -> Result<Arc<GitFolder>, GitError> {
        let real =
            fs_err::canonicalize(folder).map_err(|error| GitError::Failed(error.to_string()))?;
        let top = top_of(&real).ok_or(GitError::NoCheckout)?;
        let mut names = real.iter().skip(top.iter().count());
        names.try_fold(self.top_folder(top)?, |folder, name| self.enter(&folder, name.as_bytes()))
    }

    /// The subfolder `name`. A submodule, or any other checkout inside this one, has its own rules.
    pub fn enter(&self, parent: &GitFolder, name: &[u8]) -> Result<Arc<GitFolder>, GitError> {
        let prefix = [&parent.prefix, name, b"/"].concat();
        let path = parent.checkout.top.join(OsStr::from_bytes(&prefix[..prefix.len() - 1]));
        if is_top(&path) {
            return self.top_folder(&path);
        }
        let mut ignore_files = parent.ignore_files.clone();
        let rules = self.rules_in(&path.join(".gitignore"));
        if !rules.is_empty() {
            ignore_files.push(IgnoreFile { prefix_length: prefix.len(), rules });
        }
        Ok(Arc::new(GitFolder {
            checkout: parent.checkout.clone(),
            prefix,
            tracked: parent.tracked_in(name),
            ignore_files,
            is_ignored: OnceLock::new(),
        }))
    }

    fn top_folder(&self, top: &Path) -> Result<Arc<GitFolder>, GitError> {
        // Compiled first, as a git that was started ahead may still be at work.
        let own = self.rules_in(&top.join(".gitignore"));
        let mut checkouts = self.checkouts.lock();
        let checkout = checkouts.entry(top.to_owned()).or_insert_with(|| self.open(top)).clone()?;
        let rules = [checkout.excludes.clone(), own];
        Ok(Arc::new(GitFolder {
            prefix: Vec::new(),
            tracked: 0..checkout.tracked.len(),
            ignore_files: rules.map(|rules| IgnoreFile { prefix_length: 0, rules }).into(),
            is_ignored: OnceLock::new(),
            checkout,
        }))
    }

    fn open(&self, top: &Path) -> Result<Arc<Checkout>, GitError> {
        let lister = self.listers.lock().remove(top).map_or_else(|| start_lister(top), Ok);
        let listed = answer_of("ls-files", lister)?;
        let names = listed.split(|&byte| byte == 0).filter(|name| !name.is_empty());
        let mut tracked: Vec<Box<[u8]>> = names.map(Box::from).collect();
        tracked.sort_unstable();
        tracked.dedup();
        // Only a worktree or a submodule keeps its state elsewhere.
        let state = top.join(".git");
        let excludes = if state.is_dir() && !state.join("commondir").exists() {
            state.join("info/exclude")
        } else {
            path_from_git(top, &["rev-parse", "--git-path", "info/exclude"])?
        };
        Ok(Arc::new(Checkout {
            top: top.to_owned(),
            tracked,
            excludes: self.rules_in(&excludes),
            rules_of_user: OnceLock::new(),
        }))
    }

    fn rules_in(&self, file: &Path) -> Arc<Gitignore> {
        let text = std::fs::read(file).unwrap_or_default();
        self.rules.lock().entry(text).or_insert_with_key(|text| Arc::new(compile(text))).clone()
    }
}

impl Drop for Git {
    fn drop(&mut self) {
        for lister in self.listers.get_mut().values_mut() {
            let _ = lister.kill().and_then(|()| lister.wait());
        }
    }
}

impl Checkout {
    fn rules_of_user(&self) -> &Gitignore {
        self.rules_of_user.get_or_init(|| {
            let named = path_from_git(&self.top, &["config", "--path", "core.excludesFile"]);
            let file = named.ok().or_else(default_ignore_file).unwrap_or_default();
            compile(&std::fs::read(file).unwrap_or_default())
        })
    }
}

impl GitFolder {
    /// The tracked files at any depth in it, relative to it.
    pub fn tracked(&self) -> impl Iterator<Item = &[u8]> {
        self.checkout.tracked[self.tracked.clone()].iter().map(|path| &path[self.prefix.len()..])
    }

    /// Where the files in one of its subfolders are among the checkout's `tracked`.
    fn tracked_in(&self, name: &[u8]) -> Range<usize> {
        let (own, skip) = (&self.checkout.tracked[self.tracked.clone()], self.prefix.len());
        let prefix = [name, b"/"].concat();
        let before = own.partition_point(|path| path[skip..] < *prefix);
        let count = own[before..].partition_point(|path| path[skip..].starts_with(&prefix));
        let start = self.tracked.start + before;
        start..start + count
    }

    /// Whether an entry of the folder is tracked or not ignored, or holds a file that is tracked.
    pub fn shows(&self, name: &[u8], is_folder: bool) -> bool {
        let own = &self.checkout.tracked[self.tracked.clone()];
        own.binary_search_by(|path| path[self.prefix.len()..].cmp(name)).is_ok()
            || (is_folder && !self.tracked_in(name).is_empty())
            || !self.ignores(name, is_folder)
    }

    /// By the rules alone, whether or not it is tracked.
    pub fn ignores(&self, name: &[u8], is_folder: bool) -> bool {
        let is_ignored = || {
            let mut slashes = memchr::memchr_iter(b'/', &self.prefix);
            slashes.any(|slash| self.has_rule_against(&self.prefix[..slash], true))
        };
        self.has_rule_against(&[&self.prefix, name].concat(), is_folder)
            || *self.is_ignored.get_or_init(is_ignored)
    }

    /// `path` starts from the top, and is an entry of this folder or of one above it.
    fn has_rule_against(&self, path: &[u8], is_folder: bool) -> bool {
        for file in self.ignore_files.iter().rev().filter(|it| it.prefix_length < path.len()) {
            match file.rules.matched(OsStr::from_bytes(&path[file.prefix_length..]), is_folder) {
                Match::Ignore(_) => return true,
                Match::Whitelist(_) => return false,
                Match::None => {}
            }
        }
        self.checkout.rules_of_user().matched(OsStr::from_bytes(path), is_folder).is_ignore()
    }
}

fn top_of(folder: &Path) -> Option<&Path> {
    folder.ancestors().find(|above| is_top(above))
}

/// Whether a checkout begins here. In a submodule or a linked worktree, `.git` is a file.
fn is_top(folder: &Path) -> bool {
    let state = folder.join(".git");
    state.metadata().is_ok_and(|meta| meta.is_file() || state.join("HEAD").is_file())
}

fn default_ignore_file() -> Option<PathBuf> {
    let variable =
        |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let config = variable("XDG_CONFIG_HOME").or_else(|| Some(variable("HOME")?.join(".config")));
    Some(config?.join("git/ignore"))
}

/// As git does, this skips a line that is no pattern.
fn compile(ignore_file: &[u8]) -> Gitignore {
    let mut builder = GitignoreBuilder::new(".");
    for line in String::from_utf8_lossy(ignore_file).trim_start_matches('\u{feff}').lines() {
        let _ = builder.add_line(None, &with_plain_braces(line));
    }
    builder.build().unwrap_or_else(|_| Gitignore::empty())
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

fn start_lister(top: &Path) -> io::Result<Child> {
    start_git(top, &["ls-files", "-z", "--cached"])
}

/// For a git command that prints one path.
fn path_from_git(top: &Path, arguments: &[&str]) -> Result<PathBuf, GitError> {
    let answer = answer_of(arguments[0], start_git(top, arguments))?;
    Ok(top.join(OsStr::from_bytes(answer.trim_ascii_end())))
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
