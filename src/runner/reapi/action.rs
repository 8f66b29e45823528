//! Turns an invocation into a REAPI action: its files as a Merkle tree, and its command behind a
//! line of shell that gives it what a local task has. Every list is sorted as the API prescribes.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::protobuf::Duration;
use hashbrown::HashSet;
use prost::Message;

use super::cas::{BlobSources, digest_of};
use super::merkle::{Folder, Node, add_bytes};
use super::shared_inputs::{SharedInputs, SharedInputsCache};
use crate::digest::Blob;
use crate::fingerprint::secret_in;
use crate::graph::{Output, Paths, Task};
use crate::runner::arguments::arguments;
use crate::runner::invocation::Invocation;
use crate::runs::Ticket;

// Relative to the input root.
pub const HANDOFF: &str = ".weaver/handoff.json";
const UPSTREAM: &str = ".weaver/upstream.json";
const STDIN: &str = ".weaver/stdin";

/// A REAPI action that is ready to be uploaded.
pub struct EncodedAction {
    /// The `Action` message.
    pub blob: Blob,
    /// That message, and every blob that it refers to, but for those in `shared`.
    pub sources: BlobSources,
    pub shared: Arc<SharedInputs>,
}

/// The inner error says why the invocation cannot be a REAPI action.
pub fn build(
    invocation: &Invocation,
    cache: &SharedInputsCache,
) -> io::Result<Result<EncodedAction, String>> {
    let secret = invocation.file_variables().find(|&variable| secret_in(variable).is_some());
    if let Some((name, _)) = secret {
        let name = name.display();
        return Ok(Err(format!("the server would store {name}, a secret from its `env_file`")));
    }
    let mut sources = BlobSources::new();
    let files = (invocation.input_files)()?;
    let shared = match cache.get(invocation, files.shared)? {
        Ok(shared) => shared,
        Err(reason) => return Ok(Err(reason)),
    };
    let mut root = shared.root.clone();
    if let Err(reason) = root.add_files(&invocation.inputs.graph.paths, &files.own, &mut sources)? {
        return Ok(Err(reason));
    }
    add_own_files(invocation, &mut root, &mut sources)?;
    let environment_variables = match environment(invocation) {
        Ok(variables) => variables,
        Err(reason) => return Ok(Err(reason)),
    };
    let options = &invocation.task.options;
    let property = |(name, value)| api::platform::Property { name, value };
    let properties = options.platform.clone().into_iter().map(property).collect();
    let platform = Some(api::Platform { properties });
    #[expect(deprecated, reason = "servers before version 2.2 read the platform from the command")]
    let command = api::Command {
        arguments: wrapped_arguments(invocation),
        environment_variables,
        output_paths: output_paths(&invocation.inputs.graph.paths, invocation.task),
        platform: platform.clone(),
        ..Default::default()
    };
    let action = api::Action {
        command_digest: Some(digest_of(add_bytes(&mut sources, command.encode_to_vec()))),
        input_root_digest: Some(digest_of(root.encode(&mut sources))),
        timeout: options.timeout.map(|time| Duration {
            seconds: time.as_secs() as i64,
            nanos: time.subsec_nanos() as i32,
        }),
        do_not_cache: false,
        salt: Ticket::fresh().as_str().into(),
        platform,
    };
    let blob = add_bytes(&mut sources, action.encode_to_vec());
    Ok(Ok(EncodedAction { blob, sources, shared }))
}

/// Adds what weaver itself puts in the tree that the command runs in.
fn add_own_files(
    invocation: &Invocation,
    root: &mut Folder,
    sources: &mut BlobSources,
) -> io::Result<()> {
    let upstream = add_bytes(sources, fs_err::read(&invocation.upstream)?);
    root.insert(UPSTREAM, Node::File { blob: upstream, is_executable: false });
    let stdin = add_bytes(sources, invocation.stdin().into_bytes());
    root.insert(STDIN, Node::File { blob: stdin, is_executable: false });
    // A local task finds the base folder of each output glob made for it. The server makes only an
    // output's parents.
    for output in invocation.task.outputs.iter() {
        if let Output::Glob(glob) = output {
            root.insert(glob.base(), Node::empty_folder());
        }
    }
    if let Some(dir) = &invocation.task.options.dir {
        root.insert(dir, Node::empty_folder());
    }
    Ok(())
}

/// The error names a variable that the API cannot express.
fn environment(invocation: &Invocation) -> Result<Vec<api::command::EnvironmentVariable>, String> {
    let from_caller = invocation.inputs.environment.inputs(&invocation.task.options);
    let all = from_caller.chain(invocation.file_variables()).chain(invocation.own_variables());
    let mut sorted = BTreeMap::new();
    for (name, value) in all {
        let (Some(name), Some(value)) = (name.to_str(), value.to_str()) else {
            return Err(format!("the variable {} is not UTF-8", name.display()));
        };
        sorted.insert(name.to_owned(), value.to_owned());
    }
    let variable = |(name, value)| api::command::EnvironmentVariable { name, value };
    Ok(sorted.into_iter().map(variable).collect())
}

/// The task's arguments, behind a shell that sets the two variables with absolute paths, redirects
/// the standard streams, and changes to the task's `dir`.
fn wrapped_arguments(invocation: &Invocation) -> Vec<String> {
    let merge = if invocation.collects_stdout { "" } else { " 2>&1" };
    let script = format!(
        r#"export PATH WEAVER_HANDOFF="$PWD/{HANDOFF}" WEAVER_UPSTREAM="$PWD/{UPSTREAM}"; exec <{STDIN}{merge}; cd "./$1" && shift && exec "$@""#
    );
    let dir = invocation.task.options.dir.as_deref().unwrap_or(".");
    let wrapper = ["/bin/sh", "-c", &script, "weaver", dir].map(Cow::from);
    wrapper.into_iter().chain(arguments(invocation.task)).map(Cow::into_owned).collect()
}

/// The paths that the server is asked to return, none of them inside another. For a glob that is
/// its base folder, and what does not match the glob is left on the server.
pub fn output_paths(paths: &Paths, task: &Task) -> Vec<String> {
    let path_of = |output: &Output| match output {
        Output::Path(path) => *path,
        Output::Glob(glob) => paths.intern(glob.base()),
    };
    let all: HashSet<_> = task.outputs.iter().map(path_of).collect();
    let outermost = all
        .iter()
        .filter(|&&path| !paths.ancestors(path).skip(1).any(|ancestor| all.contains(&ancestor)));
    let mut names: Vec<String> = outermost.map(|&path| paths.text(path).into()).collect();
    names.push(HANDOFF.into());
    names.sort_unstable();
    names
}
