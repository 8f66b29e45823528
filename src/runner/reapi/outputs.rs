//! Brings an action's result into the workspace. It is as little trusted as a cached one: every
//! blob is verified, and every path must be one of the task's outputs.

use std::io;
use std::path::PathBuf;

use hashbrown::HashMap;
use prost::Message;

use super::action::{HANDOFF, output_paths};
use super::api;
use super::cas::{blob_of, in_batches};
use super::connection::Connection;
use crate::cache::{
    self, Blob, Content, Handoff, OutputError, Produced, RestoreError, Sink, StoredPath,
};
use crate::digest::{Digest, Hasher};
use crate::durable::Staged;
use crate::runner::{Cut, Ended, Job, MAX_COLLECTED};
use crate::runs::LogWriter;

const LARGEST_TREE: u64 = 256 << 20;
const MOST_FILES: usize = 5_000_000;
const LONGEST_PATH: usize = 4096;

/// The inner error says what is wrong with the result.
type Taken<T> = io::Result<Result<T, String>>;

pub struct Download<'a> {
    pub connection: &'a Connection,
    pub job: &'a Job<'a>,
    pub scratch: PathBuf,
}

fn missing(what: impl std::fmt::Display) -> String {
    format!("the server's copy of {what} is missing or damaged")
}

impl Download<'_> {
    /// What the command printed.
    pub fn streams(
        &self,
        result: &api::ActionResult,
        ended: &mut Ended,
        log: &mut LogWriter,
    ) -> Taken<()> {
        let mut to_log = |chunk: &[u8]| {
            log.write(chunk);
            Ok(())
        };
        let size =
            blob_of(&result.stdout_digest).map_or(result.stdout_raw.len() as u64, |blob| blob.size);
        let (stdout, stderr) = (
            (&result.stdout_raw[..], &result.stdout_digest),
            (&result.stderr_raw[..], &result.stderr_digest),
        );
        // A log that is lost does not undo the work.
        self.stream(stderr, &mut to_log)?;
        if !self.job.collects {
            return self.stream(stdout, &mut to_log).map(|_| Ok(()));
        }
        if size > MAX_COLLECTED.0 {
            ended.cut.get_or_insert(Cut::too_much_output());
            return Ok(Ok(()));
        }
        Ok(self.bytes(stdout)?.map(|bytes| ended.stdout = bytes).ok_or(missing("its output")))
    }

    /// A server may put content in the result, or only name it. Returns whether it was right.
    fn stream(
        &self,
        (inline, digest): (&[u8], &Option<api::Digest>),
        sink: Sink,
    ) -> io::Result<bool> {
        let Some(blob) = blob_of(digest).filter(|_| inline.is_empty()) else {
            return sink(inline).map(|()| true);
        };
        let (mut hasher, mut left) = (Hasher::default(), blob.size);
        let found = self.connection.read_stream(blob, self.job.stop, &mut |chunk| {
            left = left.checked_sub(chunk.len() as u64).ok_or(io::ErrorKind::FileTooLarge)?;
            hasher.stream(chunk);
            sink(chunk)
        });
        match found {
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => Ok(false),
            found => Ok(found? && hasher.finish() == blob.digest),
        }
    }

    fn bytes(&self, content: (&[u8], &Option<api::Digest>)) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        let is_right = self.stream(content, &mut |chunk| {
            bytes.extend_from_slice(chunk);
            Ok(())
        })?;
        Ok(is_right.then_some(bytes))
    }

    /// The outputs and the handoff.
    pub fn outputs(&self, result: &api::ActionResult) -> Taken<()> {
        let (inputs, task) = (self.job.inputs, self.job.task);
        let mut files = match self.list(result)? {
            Ok(files) => files,
            Err(cause) => return Ok(Err(cause)),
        };
        let asked: hashbrown::HashSet<String> =
            output_paths(&inputs.graph.paths, task).into_iter().collect();
        let is_asked = |path: &StoredPath| {
            let text = path.to_string();
            path.is_plain()
                && std::path::Path::new(&text)
                    .ancestors()
                    .any(|above| above.to_str().is_some_and(|it| asked.contains(it)))
        };
        if let Some(file) = files.iter().find(|file| !is_asked(&file.path)) {
            return Ok(Err(format!(
                "the server returned `{}`, which is not one of the task's outputs",
                file.path
            )));
        }
        if let (Some(file), Some(path)) =
            (result.output_files.iter().find(|file| file.path == HANDOFF), &self.job.handoff)
        {
            if blob_of(&file.digest).is_some_and(|blob| blob.size > Handoff::LIMIT.0) {
                return Ok(Err(format!(
                    "its handoff is larger than the limit of {}",
                    Handoff::LIMIT
                )));
            }
            let Some(bytes) = self.bytes((&file.contents, &file.digest))? else {
                return Ok(Err(missing("its handoff")));
            };
            fs_err::write(path, bytes)?;
        }
        files.retain(|file| cache::is_declared(inputs, task, &file.path));
        files.sort_by(|a, b| a.path.cmp(&b.path));
        // A server may list a symlink both in the field for that and in an older one.
        files.dedup_by(|a, b| a.path == b.path && a.content.identity() == b.content.identity());
        let staged = self.stage(&files)?;
        let is_lost = |(file, staged): &(&Produced, &Option<Staged>)| {
            matches!(file.content, Content::File { .. }) && staged.is_none()
        };
        if let Some((file, _)) = files.iter().zip(&staged).find(is_lost) {
            return Ok(Err(missing(format!("`{}`", file.path))));
        }
        match cache::install(inputs, task, files.into_iter().zip(staged).collect()) {
            Err(RestoreError::Output(OutputError::Io(error))) => Err(error),
            result => Ok(result.map_err(|error| error.to_string())),
        }
    }

    fn list(&self, result: &api::ActionResult) -> Taken<Vec<Produced>> {
        let mut files = Vec::new();
        let mut add = |path: String, content: Option<Content>| match content {
            Some(content) if files.len() < MOST_FILES && path.len() <= LONGEST_PATH => {
                files.push(Produced {
                    path: StoredPath(path.into_bytes()),
                    content,
                    inherited: false,
                    order: 0,
                });
                Ok(())
            }
            _ => Err(format!("the server's result is malformed or too large at `{path:.200}`")),
        };
        let file = |digest, is_executable| {
            blob_of(digest).map(|blob| Content::File {
                blob,
                mode: if is_executable { 0o777 } else { 0o666 },
                masked: None,
            })
        };
        let link = |target: &str| {
            (!target.contains('\0')).then(|| Content::Link(StoredPath(target.into())))
        };
        let mut trees = Vec::new();
        for folder in &result.output_directories {
            let is_small =
                blob_of(&folder.tree_digest).is_some_and(|blob| blob.size <= LARGEST_TREE);
            let bytes =
                is_small.then(|| self.bytes((b"", &folder.tree_digest))).transpose()?.flatten();
            let Some(tree) = bytes.and_then(|bytes| api::Tree::decode(&bytes[..]).ok()) else {
                return Ok(Err(missing(format!("`{}`", folder.path))));
            };
            trees.push((&folder.path, tree));
        }
        let mut list = || {
            result
                .output_files
                .iter()
                .try_for_each(|it| add(it.path.clone(), file(&it.digest, it.is_executable)))?;
            #[expect(deprecated, reason = "servers of version 2.0 use these")]
            let links = [
                &result.output_symlinks,
                &result.output_file_symlinks,
                &result.output_directory_symlinks,
            ];
            links
                .into_iter()
                .flatten()
                .try_for_each(|it| add(it.path.clone(), link(&it.target)))?;
            for (path, tree) in &trees {
                let by_digest: HashMap<_, _> =
                    tree.children.iter().map(|it| (Digest::of(it.encode_to_vec()), it)).collect();
                let mut pending = vec![(path.to_string(), tree.root.as_ref())];
                while let Some((path, folder)) = pending.pop() {
                    add(path.clone(), folder.map(|_| Content::Folder))?;
                    let Some(folder) = folder else { continue };
                    let below = |name: &str| format!("{path}/{name}");
                    folder.files.iter().try_for_each(|it| {
                        add(below(&it.name), file(&it.digest, it.is_executable))
                    })?;
                    folder
                        .symlinks
                        .iter()
                        .try_for_each(|it| add(below(&it.name), link(&it.target)))?;
                    let child = |digest| by_digest.get(&blob_of(digest)?.digest).copied();
                    pending.extend(
                        folder.directories.iter().map(|it| (below(&it.name), child(&it.digest))),
                    );
                }
            }
            Ok(())
        };
        Ok(list().map(|()| files))
    }

    /// For each, its content if it is a file and the server has that.
    fn stage(&self, files: &[Produced]) -> io::Result<Vec<Option<Staged>>> {
        let (connection, stop) = (self.connection, self.job.stop);
        let mut places: HashMap<Blob, Vec<(usize, u32)>> = HashMap::new();
        for (at, file) in files.iter().enumerate() {
            if let Content::File { blob, mode, .. } = file.content {
                places.entry(blob).or_default().push((at, mode.into()));
            }
        }
        let (batches, large) =
            in_batches(places.keys().copied().collect(), connection.greet(stop)?);
        let mut staged: Vec<_> = files.iter().map(|_| None).collect();
        let mut receive = |blob: Blob, download: &dyn Fn(Sink) -> io::Result<bool>| {
            places[&blob].iter().try_for_each(|&(at, mode)| {
                cache::receive(&self.scratch, blob, mode, download).map(|file| staged[at] = file)
            })
        };
        let _turn =
            (!places.is_empty()).then(|| connection.turn(|| stop.is_killing())).transpose()?;
        for batch in batches {
            let contents = connection.read_batch(&batch, stop)?;
            for blob in batch {
                receive(blob, &|sink| {
                    sink(contents.get(&blob).map_or(b"", |bytes| bytes)).map(|()| true)
                })?;
            }
        }
        large
            .into_iter()
            .try_for_each(|blob| receive(blob, &|sink| connection.read_stream(blob, stop, sink)))?;
        Ok(staged)
    }
}
