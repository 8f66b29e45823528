//! Follows `include` from the top file to all the files of a graph. Each is read once, however many
//! entries name it.

use std::path::{Path, PathBuf};

use hashbrown::HashSet;

use super::document::Document;
use super::schema::GraphSchema;
use super::site::Site;
use super::task_limit::MAX_TASKS;
use crate::graph::{escape, has_wildcards, path_in, path_inside};
use crate::load::consulted;
use crate::load::diagnostic::Diagnostic;
use crate::load::error::LoadError;
use crate::load::path_pattern::PathPattern;

const MAX_DEPTH: usize = 16;
const MAX_FILES: usize = 10_000;

/// One file's share of a graph.
pub struct Part<'d> {
    pub document: &'d Document,
    pub schema: GraphSchema<'d>,
    /// Where its paths start, and what its tasks' names begin with. `None` for the workspace itself.
    pub folder: Option<String>,
    /// The index of the part that includes it.
    pub includer: Option<usize>,
    /// It has `include`, which may match no file today and some tomorrow.
    pub has_includes: bool,
}

struct Gatherer<'d, 'w> {
    documents: &'d boxcar::Vec<Document>,
    root: &'w Path,
    parts: Vec<Part<'d>>,
    task_count: usize,
    /// The real paths of the files so far.
    seen: HashSet<PathBuf>,
    /// The files that lead to the one being read, from the top, each with its real path.
    chain: Vec<(&'d str, PathBuf)>,
    warnings: &'w mut Vec<String>,
}

/// The top file first, and each included one after the file that includes it. `documents` is where
/// those are kept.
pub fn gather<'d>(
    top: &'d Document,
    documents: &'d boxcar::Vec<Document>,
    root: &Path,
    warnings: &mut Vec<String>,
) -> Result<Vec<Part<'d>>, LoadError> {
    let mut gatherer = Gatherer {
        documents,
        root,
        parts: Vec::new(),
        task_count: 0,
        seen: HashSet::new(),
        chain: Vec::new(),
        warnings,
    };
    gatherer.add(Part {
        document: top,
        schema: top.schema()?,
        folder: None,
        includer: None,
        has_includes: false,
    })?;
    Ok(gatherer.parts)
}

fn real_path(file: &str) -> PathBuf {
    std::fs::canonicalize(file).unwrap_or_else(|_| file.into())
}

impl<'d> Gatherer<'d, '_> {
    fn add(&mut self, mut part: Part<'d>) -> Result<(), LoadError> {
        let Part { document, .. } = part;
        self.task_count += part.schema.tasks.as_ref().map_or(0, |tasks| tasks.count());
        let entries = part.schema.include.take().unwrap_or_default();
        part.has_includes = !entries.0.is_empty();
        let folder = part.folder.clone().unwrap_or(".".into());
        let index = self.parts.len();
        self.parts.push(part);
        if entries.0.is_empty() {
            return Ok(());
        }
        let real = real_path(&document.name);
        self.seen.insert(real.clone());
        self.chain.push((&document.name, real));
        for entry in entries.iter() {
            let at_entry =
                |diagnostic| document.error(Site::top("include").element(entry).with(diagnostic));
            let files = self.files_of(&folder, entry).map_err(at_entry)?;
            if files.is_empty() {
                let name = &document.name;
                self.warnings.push(format!("{name}: the include `{entry}` matches no file"));
            }
            for file in files {
                if self.seen.insert(real_path(&file)) {
                    self.check_limits().map_err(at_entry)?;
                    self.add_included(&file, index)?;
                }
            }
        }
        self.chain.pop();
        Ok(())
    }

    fn add_included(&mut self, file: &str, includer: usize) -> Result<(), LoadError> {
        let documents = self.documents;
        let document = &documents[documents.push(Document::read(file)?)];
        let schema = document.schema()?;
        if let Some(field) = schema.field_of_top_file() {
            let message = format!("an included file cannot have `{field}`");
            let hint = format!("move it to {}", self.parts[0].document.name);
            return Err(document.error(Site::top(field).error(message, hint)));
        }
        let folder = Some(path_in(file, "..")).filter(|folder| folder != ".");
        self.add(Part { document, schema, folder, includer: Some(includer), has_includes: false })
    }

    /// A glob may match a file that leads to it, which is then passed over. A path may not name one.
    fn files_of(&self, folder: &str, entry: &str) -> Result<Vec<String>, Diagnostic> {
        if entry.is_empty() || entry.starts_with('!') {
            let hint = r#"write it like include = ["tools/*/weaver.toml"]"#;
            return Err(Diagnostic::new(format!("`{entry}` is neither a file nor a glob"), hint));
        }
        if has_wildcards(entry) {
            let pattern =
                PathPattern::parse(&path_in(&escape(folder), entry)).map_err(|cause| {
                    Diagnostic::new(format!("`{entry}` is not a valid glob: {cause}"), "correct it")
                })?;
            let files = consulted::search(pattern).map_err(|error| {
                Diagnostic::new(format!("`{entry}` cannot be searched: {error}"), "narrow the glob")
            })?;
            return Ok(files.iter().map(|file| self.in_workspace(file)).collect());
        }
        let file = self.in_workspace(&path_in(folder, entry));
        if Path::new(&file).is_dir() {
            let hint =
                format!("name the graph file in it, as in `{}`", path_in(entry, "weaver.toml"));
            return Err(Diagnostic::new(format!("the include `{file}` is a folder"), hint));
        }
        if !consulted::exists(&file) {
            let message = format!("the included file `{file}` does not exist");
            return Err(Diagnostic::new(message, "its path starts from the file that includes it"));
        }
        let real = real_path(&file);
        if let Some(first) = self.chain.iter().position(|(_, other)| *other == real) {
            let names = self.chain[first..].iter().map(|(name, _)| *name).chain([&*file]);
            let message = format!("include loop: {}", Vec::from_iter(names).join(" -> "));
            let hint = "remove this entry; `deps` can name the tasks of any file of the graph";
            return Err(Diagnostic::new(message, hint));
        }
        Ok(vec![file])
    }

    /// The path from the workspace, if it lies in that.
    fn in_workspace(&self, file: &str) -> String {
        path_inside(&self.root.to_string_lossy(), file).unwrap_or_else(|| file.to_owned())
    }

    /// Before one more file is read.
    fn check_limits(&self) -> Result<(), Diagnostic> {
        let (message, hint) = if self.chain.len() > MAX_DEPTH {
            (
                format!("includes are nested more than {MAX_DEPTH} deep"),
                "include it from further up",
            )
        } else if self.parts.len() > MAX_FILES {
            (format!("the graph includes more than {MAX_FILES} files"), "narrow the glob")
        } else if self.task_count > MAX_TASKS {
            (format!("the graph has more than {MAX_TASKS} tasks"), "use a batch for similar ones")
        } else {
            return Ok(());
        };
        Err(Diagnostic::new(message, hint))
    }
}
