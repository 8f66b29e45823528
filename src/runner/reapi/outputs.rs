//! Downloads a REAPI action's result into the workspace. It is trusted no more than a cached one:
//! every blob is verified against its digest, and every path must be one of the task's outputs.

use std::io;
use std::path::{Path, PathBuf};

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use hashbrown::{HashMap, HashSet};
use prost::Message;

use super::action::{HANDOFF, output_paths};
use super::cas::{Cas, blob_of};
use super::output_list::{self, OutputTree};
use crate::cache::{self, Content, Handoff, OutputError, Produced, RestoreError, Sink, StoredPath};
use crate::digest::{Blob, Hasher};
use crate::durable::Staged;

use crate::runner::error::RunnerError;
use crate::runner::invocation::Invocation;
use crate::runner::termination::{AbnormalEnd, MAX_COLLECTED, Termination};
use crate::runs::LogWriter;

const MAX_TREE_BYTES: u64 = 256 << 20;

/// The outer error is of the disk or the connection. The inner one says what is wrong with the
/// server's result.
type Validated<T> = Result<Result<T, String>, RunnerError>;

pub struct Download<'a> {
    pub cas: &'a Cas,
    pub invocation: &'a Invocation<'a>,
    /// The folder in which files are staged.
    pub scratch: PathBuf,
}

/// Content that a server may put in the result itself, or only name by its digest.
#[derive(Clone, Copy)]
struct Payload<'a> {
    inline: &'a [u8],
    digest: &'a Option<api::Digest>,
}

/// A file in the list of outputs that is to get a blob's content.
struct Destination {
    index: usize,
    mode: u32,
}

fn missing(what: impl std::fmt::Display) -> String {
    format!("the server's copy of {what} is missing or damaged")
}

impl Download<'_> {
    /// Writes what the command printed to `log`, or to `termination` if it is collected.
    pub fn stdout_and_stderr(
        &self,
        result: &api::ActionResult,
        termination: &mut Termination,
        log: &mut LogWriter,
    ) -> Validated<()> {
        let stdout = Payload { inline: &result.stdout_raw, digest: &result.stdout_digest };
        let stderr = Payload { inline: &result.stderr_raw, digest: &result.stderr_digest };
        let mut to_log = |chunk: &[u8]| {
            log.write(chunk);
            Ok(())
        };
        // A log that is missing or damaged does not fail the task.
        self.read_into(stderr, &mut to_log)?;
        if !self.invocation.collects_stdout {
            self.read_into(stdout, &mut to_log)?;
            return Ok(Ok(()));
        }
        let size = blob_of(stdout.digest).map_or(stdout.inline.len() as u64, |blob| blob.size);
        if size > MAX_COLLECTED.0 {
            termination.abnormal.get_or_insert(AbnormalEnd::too_much_output());
            return Ok(Ok(()));
        }
        let Some(bytes) = self.read(stdout)? else { return Ok(Err(missing("its output"))) };
        termination.stdout = bytes;
        Ok(Ok(()))
    }

    /// Returns whether the server had the content, and it matched its digest.
    fn read_into(&self, payload: Payload, sink: Sink) -> Result<bool, RunnerError> {
        let blob = match blob_of(payload.digest) {
            Some(blob) if payload.inline.is_empty() => blob,
            _ => {
                sink(payload.inline)?;
                return Ok(true);
            }
        };
        let mut hasher = Hasher::default();
        let mut size = 0;
        let found = self.cas.read_stream(blob, self.invocation.stop, &mut |chunk| {
            size += chunk.len() as u64;
            if size > blob.size {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            hasher.stream(chunk);
            sink(chunk)
        });
        if size > blob.size {
            // The download failed because it was cut off above. That is wrong content, not an error.
            return Ok(false);
        }
        Ok(found? && hasher.finish() == blob.digest)
    }

    /// `None` if the content is missing or damaged.
    fn read(&self, payload: Payload) -> Result<Option<Vec<u8>>, RunnerError> {
        let mut bytes = Vec::new();
        let is_intact = self.read_into(payload, &mut |chunk| {
            bytes.extend_from_slice(chunk);
            Ok(())
        })?;
        Ok(is_intact.then_some(bytes))
    }

    /// Puts the outputs and the handoff in place.
    pub fn outputs(&self, result: &api::ActionResult) -> Validated<()> {
        let Invocation { inputs, task, .. } = *self.invocation;
        let mut files = match self.list_outputs(result)? {
            Ok(files) => files,
            Err(cause) => return Ok(Err(cause)),
        };
        let requested: HashSet<String> =
            output_paths(&inputs.graph.paths, task).into_iter().collect();
        if let Some(file) = files.iter().find(|file| !is_within(&requested, &file.path)) {
            return Ok(Err(format!(
                "the server returned `{}`, which is not one of the task's outputs",
                file.path
            )));
        }
        if let Err(cause) = self.handoff(result)? {
            return Ok(Err(cause));
        }
        files.retain(|file| cache::is_declared(inputs, task, &file.path));
        files.sort_by(|a, b| a.path.cmp(&b.path));
        // A server may list a symlink both in `output_symlinks` and in a deprecated field.
        files.dedup_by(|a, b| a.path == b.path && a.content.identity() == b.content.identity());
        let staged = self.stage(&files)?;
        for (file, staged) in files.iter().zip(&staged) {
            if matches!(file.content, Content::File { .. }) && staged.is_none() {
                return Ok(Err(missing(format!("`{}`", file.path))));
            }
        }
        match cache::install(inputs, task, files.into_iter().zip(staged).collect()) {
            Ok(()) => Ok(Ok(())),
            Err(RestoreError::Output(OutputError::Io(error))) => Err(error.into()),
            Err(error) => Ok(Err(error.to_string())),
        }
    }

    fn handoff(&self, result: &api::ActionResult) -> Validated<()> {
        let file = result.output_files.iter().find(|file| file.path == HANDOFF);
        let (Some(file), Some(path)) = (file, &self.invocation.handoff) else { return Ok(Ok(())) };
        if blob_of(&file.digest).is_some_and(|blob| blob.size > Handoff::LIMIT.0) {
            return Ok(Err(format!("its handoff is larger than the limit of {}", Handoff::LIMIT)));
        }
        let Some(bytes) = self.read(Payload { inline: &file.contents, digest: &file.digest })?
        else {
            return Ok(Err(missing("its handoff")));
        };
        fs_err::write(path, bytes)?;
        Ok(Ok(()))
    }

    /// Every path that the server returned, including those inside output folders.
    fn list_outputs(&self, result: &api::ActionResult) -> Validated<Vec<Produced>> {
        let mut trees = Vec::new();
        for folder in &result.output_directories {
            let Some(tree) = self.read_tree(&folder.tree_digest)? else {
                return Ok(Err(missing(format!("`{}`", folder.path))));
            };
            trees.push(OutputTree { path: &folder.path, tree });
        }
        Ok(output_list::flatten(result, &trees))
    }

    /// `None` if the tree is too large, missing or damaged.
    fn read_tree(&self, digest: &Option<api::Digest>) -> Result<Option<api::Tree>, RunnerError> {
        if blob_of(digest).is_none_or(|blob| blob.size > MAX_TREE_BYTES) {
            return Ok(None);
        }
        let bytes = self.read(Payload { inline: b"", digest })?;
        Ok(bytes.and_then(|bytes| api::Tree::decode(&bytes[..]).ok()))
    }

    /// Downloads the files into temporary ones, and returns those in the order of `files`. There is
    /// `None` for a folder, for a symlink, and for a file that the server has no good copy of.
    fn stage(&self, files: &[Produced]) -> Result<Vec<Option<Staged>>, RunnerError> {
        let stop = self.invocation.stop;
        let mut destinations: HashMap<Blob, Vec<Destination>> = HashMap::new();
        for (index, file) in files.iter().enumerate() {
            if let Content::File { blob, mode, .. } = file.content {
                destinations
                    .entry(blob)
                    .or_default()
                    .push(Destination { index, mode: mode.into() });
            }
        }
        let plan = self.cas.plan_download(destinations.keys().copied(), stop)?;
        let mut staged: Vec<_> = files.iter().map(|_| None).collect();
        if destinations.is_empty() {
            return Ok(staged);
        }
        let mut receive = |blob: Blob, download: &dyn Fn(Sink) -> Result<bool, RunnerError>| {
            for &Destination { index, mode } in &destinations[&blob] {
                staged[index] = cache::receive(&self.scratch, blob, mode, download)?;
            }
            Ok::<_, RunnerError>(())
        };
        let _permit = self.cas.transfer_permit(|| stop.is_killing())?;
        for blobs in plan.batched {
            let contents = self.cas.read_batched(&blobs, stop)?;
            for blob in blobs {
                // A blob that the server left out counts as empty, which its digest then refutes.
                let content = contents.get(&blob).map_or(&[][..], Vec::as_slice);
                receive(blob, &|sink| Ok(sink(content).map(|()| true)?))?;
            }
        }
        for blob in plan.streamed {
            receive(blob, &|sink| self.cas.read_stream(blob, stop, sink))?;
        }
        Ok(staged)
    }
}

/// Whether `path` is one of `roots`, or inside one.
fn is_within(roots: &HashSet<String>, path: &StoredPath) -> bool {
    let is_root = |ancestor: &Path| ancestor.to_str().is_some_and(|text| roots.contains(text));
    path.is_plain() && Path::new(&path.to_string()).ancestors().any(is_root)
}
