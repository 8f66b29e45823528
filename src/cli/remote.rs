//! The options of a run that reach beyond this machine: the remote cache, the run key and the
//! executor. No error here repeats an option's value, which may hold a password.

use super::duration::seconds_or_span;
use super::error::CliError;
use super::global::Global;
use crate::cache::Cache;
use crate::engine::{Request, validate_workspace};
use crate::graph::Span;
use crate::remote::{Address, Claim, ClaimOptions, Remote, RemoteCache};
use crate::report::shell_word;
use crate::runner::Header;
use crate::runs::{Executor, History, Run, Session, Shard, Status};

const KEY_VARIABLE: &str = "WEAVER_RUN_KEY";
const STALE_VARIABLE: &str = "WEAVER_STALE_AFTER";
const STALE_AFTER: Span = Span(std::time::Duration::from_secs(60));

// These are parsed here and not by clap, whose errors would repeat a password.
#[derive(clap::Args, Default)]
#[command(next_help_heading = "Beyond this machine")]
#[group(id = "beyond")]
pub struct RemoteOptions {
    /// A remote cache behind the local one: s3://BUCKET/PREFIX, http(s)://HOST/PATH or file:///PATH
    #[arg(long, value_name = "URL", env = "WEAVER_REMOTE", hide_env_values = true)]
    remote: Option<String>,
    /// Store nothing in the remote cache, as for an untrusted branch
    #[arg(long)]
    remote_read_only: bool,
    /// Keep the runs' records on the remote under this name, such as a CI job's id, so that any
    /// machine can resume
    #[arg(long, value_name = "KEY", env = KEY_VARIABLE)]
    run_key: Option<String>,
    /// A run under the key has crashed when its heartbeat is this old
    #[arg(long, value_name = "TIME", env = STALE_VARIABLE, default_value_t = STALE_AFTER, value_parser = seconds_or_span)]
    stale_after: Span,
    /// Where tasks run: local, slurm or grpc(s)://HOST[:PORT][/INSTANCE] [default: local; for
    /// `resume` and `retry`, the run's]
    #[arg(long, value_name = "EXECUTOR")]
    executor: Option<String>,
    #[command(flatten)]
    headers: Headers,
    #[arg(skip)]
    is_from_variables: bool,
}

#[derive(clap::Args, Default)]
pub struct Headers {
    /// A header for every call to a grpc(s) executor; may be repeated
    #[arg(long, value_name = "NAME=VALUE", env = "WEAVER_EXECUTOR_HEADER", hide_env_values = true)]
    executor_header: Vec<String>,
}

fn bad_option(option: &str, cause: &str, hint: &str) -> CliError {
    CliError::usage(format!("{option} cannot be used: {cause}"), hint)
}

/// A variable that is set and empty counts as unset, as CI systems leave them.
fn non_empty(value: &Option<String>) -> Option<&str> {
    value.as_deref().filter(|value| !value.is_empty())
}

impl Headers {
    pub fn parse(&self) -> Result<Vec<Header>, CliError> {
        let headers =
            self.executor_header.iter().filter(|text| !text.is_empty()).map(|text| text.parse());
        let hint = "write it like --executor-header 'authorization=Bearer …'";
        headers
            .collect::<Result<_, _>>()
            .map_err(|cause| bad_option("--executor-header", cause, hint))
    }
}

impl RemoteOptions {
    /// For `weaver ninja`, whose command line is Ninja's.
    pub fn from_variables() -> Result<Self, CliError> {
        let variable = |name| std::env::var(name).ok();
        let stale_after = match non_empty(&variable(STALE_VARIABLE)).map(seconds_or_span) {
            Some(Err(cause)) => {
                return Err(bad_option(
                    STALE_VARIABLE,
                    &cause.to_string(),
                    "write it like 90s or 5m",
                ));
            }
            Some(Ok(span)) => span,
            None => STALE_AFTER,
        };
        Ok(Self {
            remote: variable("WEAVER_REMOTE"),
            remote_read_only: variable("WEAVER_REMOTE_READ_ONLY")
                .is_some_and(|it| !matches!(&*it, "" | "0")),
            run_key: variable(KEY_VARIABLE),
            stale_after,
            is_from_variables: true,
            ..Self::default()
        })
    }

    /// What the user has called an option, such as `--run-key` or `WEAVER_RUN_KEY`.
    fn name_of(&self, option: &str) -> String {
        match self.is_from_variables {
            true => format!("WEAVER_{}", option.replace('-', "_").to_uppercase()),
            false => format!("--{option}"),
        }
    }

    fn address(&self) -> Result<Option<Address>, CliError> {
        let Some(text) = non_empty(&self.remote) else { return Ok(None) };
        if !cfg!(feature = "remote") {
            let hint = "build with the feature `remote`";
            return Err(bad_option(
                &self.name_of("remote"),
                "this weaver was built without it",
                hint,
            ));
        }
        let hint = "write it like s3://bucket/prefix, https://host/path or file:///mnt/cache";
        text.parse().map(Some).map_err(|cause| bad_option(&self.name_of("remote"), cause, hint))
    }

    fn executor(&self) -> Result<Option<Executor>, CliError> {
        let Some(text) = non_empty(&self.executor) else { return Ok(None) };
        let hint = "write it like --executor slurm or --executor grpcs://host:443/instance";
        let executor = text.parse().map_err(|cause| bad_option("--executor", cause, hint))?;
        if matches!(executor, Executor::Reapi { .. }) && !cfg!(feature = "reapi") {
            let hint = "build with the feature `reapi`";
            return Err(bad_option("--executor", "this weaver was built without gRPC", hint));
        }
        Ok(Some(executor))
    }

    /// Shards run side by side, so each has a key of its own.
    pub fn run_key(&self, shard: Option<Shard>) -> Option<String> {
        let key = non_empty(&self.run_key)?;
        Some(match shard {
            Some(shard) => format!("{key}@{}", String::from(shard)),
            None => key.to_owned(),
        })
    }

    /// Comes first, so that a mistake in these options changes nothing.
    pub fn validate(&self) -> Result<(), CliError> {
        let address = self.address()?;
        self.executor()?;
        self.headers.parse()?;
        if non_empty(&self.run_key).is_none() {
            return Ok(());
        }
        let refuse =
            |cause: &str, hint: &str| Err(bad_option(&self.name_of("run-key"), cause, hint));
        let Some(address) = address else {
            let hint = if self.is_from_variables {
                "set WEAVER_REMOTE"
            } else {
                "give --remote, or set WEAVER_REMOTE"
            };
            return refuse("there is no remote to keep it on", hint);
        };
        if !address.can_hold_run_keys() {
            return refuse(
                "HTTP has no create-only writes and no listings",
                "use an s3:// or a file:// remote",
            );
        }
        if self.remote_read_only {
            return refuse(
                "the remote is read-only",
                &format!("leave out the key, or {}", self.name_of("remote-read-only")),
            );
        }
        if self.stale_after.0.as_secs() < 2 {
            return refuse(
                &format!("{} is under 2s", self.name_of("stale-after")),
                "S3 keeps times in whole seconds",
            );
        }
        Ok(())
    }

    /// Opens the remote for a run, and claims the run key if there is one. With `wait`, it waits for
    /// a run that holds the key.
    pub fn open(
        &self,
        notify: &dyn Fn(String),
        run_key: Option<&str>,
        session: &mut Session,
        cache: &Cache,
        wait: bool,
    ) -> Result<Remote, CliError> {
        let Some(address) = self.address()? else { return Ok(Remote::default()) };
        let mut claim = None;
        if let Some(key) = run_key {
            let options = ClaimOptions { key, stale_after: self.stale_after.0, wait, notify };
            claim = Some(join_run_key(session, &address, &options, cache)?);
        }
        Ok(Remote { cache: Some(RemoteCache::new(&address, self.remote_read_only)), claim })
    }

    /// A dry run writes nothing, so it claims no run key.
    pub fn open_for_dry_run(
        &self,
        global: &Global,
        run_key: Option<&str>,
    ) -> Result<Remote, CliError> {
        let Some(address) = self.address()? else { return Ok(Remote::default()) };
        if let Some(key) = run_key {
            global.warn(format!(
                "a dry run sees only the runs of the key `{key}` that this workspace has"
            ));
        }
        Ok(Remote { cache: Some(RemoteCache::new(&address, self.remote_read_only)), claim: None })
    }

    /// Sets the request's executor. Unless one is named, it is that of `earlier`, the run to resume.
    pub fn apply(&self, request: Request, earlier: Option<&Run>) -> Result<Request, CliError> {
        let executor =
            self.executor()?.or(earlier.map(|run| run.executor.clone())).unwrap_or_default();
        Ok(Request { executor, headers: self.headers.parse()?, ..request })
    }

    /// What `weaver resume` needs in order to go on under the same key, each flag behind a space. A
    /// flag is left out if its variable has the same value.
    pub fn resume_flags(&self, run_key: Option<&str>) -> String {
        let mut flags = String::new();
        let Some(key) = run_key else { return flags };
        let Ok(Some(address)) = self.address() else { return flags };
        if std::env::var("WEAVER_REMOTE").ok().as_deref() != non_empty(&self.remote) {
            flags += &format!(" --remote {}", shell_word(&address.to_string()));
        }
        if std::env::var(KEY_VARIABLE).ok().as_deref() != Some(key) {
            flags += &format!(" --run-key {}", shell_word(key));
        }
        flags
    }
}

/// Claims a run key, and makes its earlier runs the workspace's own.
fn join_run_key(
    session: &mut Session,
    address: &Address,
    options: &ClaimOptions,
    cache: &Cache,
) -> Result<Claim, CliError> {
    validate_workspace(session)?;
    let claim = Claim::acquire(address, options, &session.history, session.lock.identity()?)?;
    session.run_id = claim.run_id;
    session.lock.write_label(&session.run_id.to_string())?;
    let imported = claim.import(cache)?;
    session.warnings.extend(imported.warnings);
    session.history = History::list(session.workspace())?;
    for mut run in imported.runs {
        if run.status == Status::Running {
            session.history.close_crashed(&mut run)?;
        }
    }
    Ok(claim)
}
