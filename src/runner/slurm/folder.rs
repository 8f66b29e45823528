//! A job's folder, which both weaver and the job see. Whoever first creates the start link in it
//! decides the job's fate: either one submission of it runs, or weaver withdraws it and none does.

use std::io::{self, Read, Seek};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::durable::{self, Commit, if_present};
use crate::runner::invocation::Invocation;
use crate::runner::termination::{AbnormalEnd, MAX_COLLECTED, Termination};
use crate::runs::LogWriter;

/// The start link: a symlink whose target is `NAME:ID` of the job that started, or `WITHDRAWN`.
const START_LINK: &str = "claim";
const WITHDRAWN: &str = "withdrawn";

/// Holds the latest submission's `Locator`.
const LOCATOR_FILE: &str = "seat";

/// Holds the command's exit code.
const EXIT_FILE: &str = "result";

/// Exists once weaver has cancelled the job.
const CANCELLED_FILE: &str = "cancelled";

#[derive(Clone)]
pub struct JobFolder(PathBuf);

/// Finds a submission among Slurm's jobs while its id is unknown, as it is after a crash during
/// `sbatch`. It is durable before `sbatch` starts.
#[derive(Clone, Serialize, Deserialize)]
pub struct Locator {
    /// The job's name in Slurm. No other submission has it.
    pub name: String,
    /// The job's index in a job array.
    pub index: Option<u32>,
    /// The workspace that its script writes to.
    #[serde(with = "as_bytes")]
    pub root: PathBuf,
}

/// A job as Slurm knows it. Slurm reuses ids, so the name is what proves the job to be weaver's.
#[derive(Clone)]
pub struct SlurmJob {
    pub name: String,
    /// `123`, or `123_4` in a job array.
    pub id: String,
}

/// The job that runs or ran in a folder.
pub struct Started {
    pub job: SlurmJob,
    pub time: Timestamp,
}

pub struct Exit {
    pub code: i32,
    pub time: Timestamp,
}

impl JobFolder {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The folder is durable, so that a crash cannot lose it with a start link that a node has made.
    pub fn create(&self, script: &[u8], invocation: &Invocation) -> io::Result<()> {
        // It is private, because secrets are not masked in the log that the job writes there.
        durable::create_private_dir(&self.0)?;
        let mut commit = Commit::default();
        commit.put(&self.0.join("script"), script)?;
        commit.put(&self.0.join("upstream.json"), &fs_err::read(&invocation.upstream)?)?;
        commit.put(&self.0.join("stdin"), invocation.stdin().as_bytes())?;
        commit.finish()
    }

    /// The locator of the latest submission.
    pub fn locator(&self) -> Option<Locator> {
        serde_json::from_slice(&std::fs::read(self.0.join(LOCATOR_FILE)).ok()?).ok()
    }

    pub fn put_locator(&self, locator: &Locator, commit: &mut Commit) -> io::Result<()> {
        commit.put(&self.0.join(LOCATOR_FILE), &serde_json::to_vec(locator)?)
    }

    /// Whether the folder was made, but `sbatch` was never run for it and it was not cancelled.
    pub fn awaits_submission(&self) -> bool {
        self.0.is_dir() && self.locator().is_none() && !self.is_cancelled()
    }

    pub fn started(&self) -> Option<Started> {
        let path = self.0.join(START_LINK);
        let target = std::fs::read_link(&path).ok()?;
        let (name, id) = target.to_str()?.split_once(':')?;
        let job = SlurmJob { name: name.to_owned(), id: id.to_owned() };
        Some(Started { job, time: modified(&path)? })
    }

    /// Marks the job as cancelled. Returns whether it has not started, and now never will.
    pub fn withdraw(&self) -> io::Result<bool> {
        let link = self.0.join(START_LINK);
        if_present(fs_err::write(self.0.join(CANCELLED_FILE), ""))?;
        match if_present(symlink(WITHDRAWN, &link)) {
            Ok(Some(())) => Ok(true),
            // The folder is gone, so the job may have run.
            Ok(None) => Ok(false),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Ok(fs_err::read_link(&link)? == Path::new(WITHDRAWN))
            }
            Err(error) => Err(error),
        }
    }

    pub fn is_cancelled(&self) -> bool {
        self.0.join(CANCELLED_FILE).exists()
    }

    /// How and when the command exited, if it has.
    pub fn exit(&self) -> Option<Exit> {
        // NFS remembers that a file was absent until its folder is opened again.
        std::fs::File::open(&self.0).ok()?;
        let path = self.0.join(EXIT_FILE);
        let code = std::fs::read_to_string(&path).ok()?.trim().parse().ok()?;
        Some(Exit { code, time: modified(&path)? })
    }

    /// Copies the job's log from `offset` on, and returns the number of bytes.
    pub fn copy_log(&self, offset: u64, log: &mut LogWriter) -> io::Result<u64> {
        let Some(mut file) = if_present(fs_err::File::open(self.0.join("log")))? else {
            return Ok(0);
        };
        let length = file.metadata()?.len().saturating_sub(offset);
        file.seek(io::SeekFrom::Start(offset))?;
        crate::fingerprint::read_chunks(file.take(length), |chunk| {
            log.write(chunk);
            Ok(())
        })?;
        Ok(length)
    }

    /// They are copied and not moved: if this run is killed now, the next must find them again.
    pub fn copy_handoff_and_stdout(
        &self,
        invocation: &Invocation,
        termination: &mut Termination,
    ) -> io::Result<()> {
        if let Some(handoff) = &invocation.handoff {
            if_present(fs_err::copy(self.0.join("handoff.json"), handoff))?;
        }
        if let Some(stdout) = if_present(fs_err::File::open(self.0.join("stdout")))? {
            stdout.take(MAX_COLLECTED.0 + 1).read_to_end(&mut termination.stdout)?;
        }
        if termination.stdout.len() as u64 > MAX_COLLECTED.0 {
            termination.abnormal = Some(AbnormalEnd::too_much_output());
        }
        Ok(())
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
