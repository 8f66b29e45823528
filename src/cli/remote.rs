//! The options of a run that reach beyond this machine.

use super::{Fault, Global};
use crate::cache::Cache;
use crate::engine::{Error, Exit, Request, Session, join_run_key};
use crate::graph::Span;
use crate::remote::{Address, ClaimOptions, Remote, SharedCache};
use crate::report::shell_word;
use crate::runner::Header;
use crate::runs::{Executor, Run, Shard};

const KEY_VARIABLE: &str = "WEAVER_RUN_KEY";

// These are parsed here and not by clap, whose errors would repeat a password.
#[derive(clap::Args)]
#[command(next_help_heading = "Beyond this machine")]
#[group(id = "beyond")]
pub struct Options {
    /// A shared cache behind the local one: s3://BUCKET/PREFIX, http(s)://HOST/PATH or file:///PATH
    #[arg(long, value_name = "URL", env = "WEAVER_REMOTE", hide_env_values = true)]
    remote: Option<String>,
    /// Store nothing in the shared cache, as for an untrusted branch
    #[arg(long)]
    remote_read_only: bool,
    /// Keep the lineage's records on the remote under this pipeline id, so that any machine resumes
    #[arg(long, value_name = "KEY", env = KEY_VARIABLE)]
    run_key: Option<String>,
    /// A run under the key has crashed when its heartbeat is this old
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = super::run::seconds_or_span)]
    stale_after: Span,
    /// Where tasks run: local, slurm or grpc(s)://HOST[:PORT][/INSTANCE] [default: local; for
    /// `resume` and `retry`, the run's]
    #[arg(long, value_name = "EXECUTOR")]
    executor: Option<String>,
    #[command(flatten)]
    headers: Headers,
}

#[derive(clap::Args)]
pub struct Headers {
    /// A header for every call to a grpc(s) executor; may be repeated
    #[arg(long, value_name = "NAME=VALUE", env = "WEAVER_EXECUTOR_HEADER", hide_env_values = true)]
    executor_header: Vec<String>,
}

fn bad(option: &str, cause: &str, hint: &str) -> Error {
    Error::new(Exit::Usage, format!("{option} cannot be used: {cause}")).hint(hint)
}

/// A variable that is set and empty counts as unset, as CI systems leave them.
fn given(value: &Option<String>) -> Option<&str> {
    value.as_deref().filter(|value| !value.is_empty())
}

impl Headers {
    pub fn parse(&self) -> Result<Vec<Header>, Error> {
        let headers =
            self.executor_header.iter().filter(|text| !text.is_empty()).map(|text| text.parse());
        let hint = "write it like --executor-header 'authorization=Bearer …'";
        headers.collect::<Result<_, _>>().map_err(|cause| bad("--executor-header", cause, hint))
    }
}

impl Options {
    fn address(&self) -> Result<Option<Address>, Error> {
        let hint = "write it like s3://bucket/prefix, https://host/path or file:///mnt/cache";
        if given(&self.remote).is_some() && !cfg!(feature = "remote") {
            return Err(bad(
                "--remote",
                "this weaver was built without it",
                "build with the feature `remote`",
            ));
        }
        given(&self.remote)
            .map(str::parse)
            .transpose()
            .map_err(|cause| bad("--remote", cause, hint))
    }

    fn executor(&self) -> Result<Option<Executor>, Error> {
        let hint = "write it like --executor slurm or --executor grpcs://host:443/instance";
        match given(&self.executor).map(str::parse).transpose() {
            Ok(Some(Executor::Reapi { .. })) if !cfg!(feature = "reapi") => Err(bad(
                "--executor",
                "this weaver was built without gRPC",
                "build with the feature `reapi`",
            )),
            executor => executor.map_err(|cause| bad("--executor", cause, hint)),
        }
    }

    /// Shards run side by side, so each has a key of its own.
    pub fn key(&self, shard: Option<Shard>) -> Option<String> {
        let shard = shard.map_or(String::new(), |shard| format!("@{}", String::from(shard)));
        given(&self.run_key).map(|key| format!("{key}{shard}"))
    }

    /// Comes first, so that a mistake here changes nothing.
    pub fn check(&self) -> Result<(), Error> {
        let (address, _, _) = (self.address()?, self.executor()?, self.headers.parse()?);
        let (cause, hint) = match address {
            _ if given(&self.run_key).is_none() => return Ok(()),
            None => ("there is no remote to keep it on", "give --remote, or set WEAVER_REMOTE"),
            Some(address) if !address.can_hold_run_keys() => (
                "HTTP has no create-only writes and no listings",
                "use an s3:// or a file:// remote",
            ),
            _ if self.remote_read_only => {
                ("the remote is read-only", "leave out the key, or --remote-read-only")
            }
            _ if self.stale_after.0.as_secs() < 2 => {
                ("--stale-after is under 2s", "S3 keeps times in whole seconds")
            }
            _ => return Ok(()),
        };
        Err(bad("--run-key", cause, hint))
    }

    /// Without a session nothing is written, and no key is claimed.
    pub fn open(
        &self,
        global: &Global,
        key: Option<&str>,
        claiming: Option<(&mut Session, &Cache, bool)>,
    ) -> Result<Remote, Fault> {
        let Some(address) = self.address()? else { return Ok(Remote::default()) };
        let claim = match (key, claiming) {
            (Some(key), Some((session, cache, wait))) => {
                let terms = ClaimOptions {
                    key,
                    stale_after: self.stale_after.0,
                    wait,
                    notify: &|text| global.say(text),
                };
                Some(join_run_key(session, &address, &terms, cache)?)
            }
            (Some(key), None) => {
                global.warn(format!(
                    "a dry run sees only the runs of the key `{key}` that this workspace has"
                ));
                None
            }
            (None, _) => None,
        };
        Ok(Remote { cache: Some(SharedCache::new(&address, self.remote_read_only)), claim })
    }

    /// `earlier` is the run that the command goes on with.
    pub fn complete(&self, request: Request, earlier: Option<&Run>) -> Result<Request, Error> {
        let executor =
            self.executor()?.or(earlier.map(|run| run.executor.clone())).unwrap_or_default();
        Ok(Request { executor, headers: self.headers.parse()?, ..request })
    }

    /// What `weaver resume` needs in order to go on under the same key, each flag behind a space.
    pub fn flags_to_go_on(&self, key: Option<&str>) -> String {
        let mut flags = String::new();
        let mut add = |flag: &str, value: &str, variable: &str, given: Option<&str>| {
            if std::env::var(variable).ok().as_deref() != given {
                flags += &format!(" {flag} {}", shell_word(value));
            }
        };
        if let (Some(key), Ok(Some(address))) = (key, self.address()) {
            add("--remote", &address.to_string(), "WEAVER_REMOTE", given(&self.remote));
            add("--run-key", key, KEY_VARIABLE, Some(key));
        }
        flags
    }
}
