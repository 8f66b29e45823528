//! A job's folder, which weaver and the job both see. Whoever first creates the symlink `claim`
//! decides what becomes of the job: one submission of it runs, or weaver withdraws it and none does.

use std::io::{self, Read, Seek};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::durable::{self, Commit, if_present};
use crate::runner::{Cut, Ended, Job, MAX_COLLECTED};
use crate::runs::LogWriter;

const WITHDRAWN: &str = "withdrawn";

#[derive(Clone)]
pub struct Folder(PathBuf);

/// How a submission is found among Slurm's jobs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Seat {
    /// No other submission has this name.
    pub name: String,
    /// Its place in a job array.
    pub index: Option<u32>,
    /// The workspace that its script writes to.
    #[serde(with = "as_bytes")]
    pub root: PathBuf,
}

/// The submission that runs or ran, and when it started.
pub struct Claim {
    pub name: String,
    pub id: String,
    pub time: Timestamp,
}

impl Folder {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// It is durable, so that a claim which a node makes in it is not lost with the folder.
    pub fn create(&self, script: &[u8], job: &Job) -> io::Result<()> {
        // The job's own log is not masked.
        durable::create_private_dir(&self.0)?;
        let mut commit = Commit::default();
        commit.put(&self.0.join("script"), script)?;
        commit.put(&self.0.join("upstream.json"), &fs_err::read(&job.upstream)?)?;
        commit.put(&self.0.join("stdin"), job.stdin().as_bytes())?;
        commit.finish()
    }

    /// The latest submission.
    pub fn seat(&self) -> Option<Seat> {
        serde_json::from_slice(&std::fs::read(self.0.join("seat")).ok()?).ok()
    }

    pub fn add_seat(&self, seat: &Seat, commit: &mut Commit) -> io::Result<()> {
        commit.put(&self.0.join("seat"), &serde_json::to_vec(seat)?)
    }

    pub fn claim(&self) -> Option<Claim> {
        let path = self.0.join("claim");
        let target = std::fs::read_link(&path).ok()?;
        let (name, id) = target.to_str()?.split_once(':')?;
        Some(Claim { name: name.to_owned(), id: id.to_owned(), time: modified(&path)? })
    }

    /// Marks the job as cancelled. Returns whether it has not started, and now never will.
    pub fn withdraw(&self) -> io::Result<bool> {
        let claim = self.0.join("claim");
        if_present(fs_err::write(self.0.join("cancelled"), ""))?;
        match if_present(symlink(WITHDRAWN, &claim)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Ok(fs_err::read_link(&claim)? == Path::new(WITHDRAWN))
            }
            result => result.map(|created| created.is_some()),
        }
    }

    pub fn is_cancelled(&self) -> bool {
        self.0.join("cancelled").exists()
    }

    /// The command's exit code, and when it ended.
    pub fn result(&self) -> Option<(i32, Timestamp)> {
        // NFS remembers that a file was absent until its folder is opened again.
        std::fs::File::open(&self.0).ok()?;
        let path = self.0.join("result");
        Some((std::fs::read_to_string(&path).ok()?.trim().parse().ok()?, modified(&path)?))
    }

    /// Passes on what follows the first `from` bytes, and returns how much that was.
    pub fn copy_log(&self, from: u64, log: &mut LogWriter) -> io::Result<u64> {
        let Some(mut file) = if_present(fs_err::File::open(self.0.join("log")))? else {
            return Ok(0);
        };
        let length = file.metadata()?.len().saturating_sub(from);
        file.seek(io::SeekFrom::Start(from))?;
        crate::fingerprint::read_chunks(file.take(length), |chunk| {
            log.write(chunk);
            Ok(())
        })?;
        Ok(length)
    }

    /// They are copied, because a run that is killed now must find them here again.
    pub fn take_results(&self, job: &Job, mut ended: Ended) -> io::Result<Ended> {
        if let Some(handoff) = &job.handoff {
            if_present(fs_err::copy(self.0.join("handoff.json"), handoff))?;
        }
        if let Some(stdout) = if_present(fs_err::File::open(self.0.join("stdout")))? {
            stdout.take(MAX_COLLECTED.0 + 1).read_to_end(&mut ended.stdout)?;
        }
        ended.cut = (ended.stdout.len() as u64 > MAX_COLLECTED.0).then(Cut::too_much_output);
        Ok(ended)
    }
}

fn modified(path: &Path) -> Option<Timestamp> {
    std::fs::symlink_metadata(path).ok()?.modified().ok()?.try_into().ok()
}

/// A workspace's path need not be UTF-8.
mod as_bytes {
    use std::ffi::OsString;
    use std::os::unix::ffi::{OsStrExt, OsStringExt};
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::cache::StoredPath;

    pub fn serialize<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
        StoredPath(path.as_os_str().as_bytes().to_vec()).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
        Ok(OsString::from_vec(StoredPath::deserialize(deserializer)?.0).into())
    }
}
