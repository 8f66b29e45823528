//! Turns an invocation into a REAPI action: its files as a Merkle tree, and its command behind a
//! line of shell that gives it what a local task has. Every list is sorted as the API prescribes.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::protobuf::Duration;
use hashbrown::HashSet;
use prost::Message;

use super::cas::{BlobSource, BlobSources, digest_of};
use crate::digest::Blob;
use crate::fingerprint::{PathState, secret_in};
use crate::graph::{Output, Paths, Task, is_outside};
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
    /// That message, and every blob that it refers to.
    pub sources: BlobSources,
}

type Folder = BTreeMap<String, Node>;

enum Node {
    File { blob: Blob, is_executable: bool },
    Link(String),
    Folder(Folder),
}

/// The inner error says why the invocation cannot be a REAPI action.
pub fn build(invocation: &Invocation) -> io::Result<Result<EncodedAction, String>> {
    let secret = invocation.file_variables().find(|&variable| secret_in(variable).is_some());
    if let Some((name, _)) = secret {
        let name = name.display();
        return Ok(Err(format!("the server would store {name}, a secret from its `env_file`")));
    }
    let mut sources = BlobSources::new();
    let root = match input_root(invocation, &mut sources)? {
        Ok(root) => root,
        Err(reason) => return Ok(Err(reason)),
    };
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
        input_root_digest: Some(digest_of(add_folder(&mut sources, root))),
        timeout: options.timeout.map(|time| Duration {
            seconds: time.as_secs() as i64,
            nanos: time.subsec_nanos() as i32,
        }),
        do_not_cache: false,
        salt: Ticket::fresh().as_str().into(),
        platform,
    };
    let blob = add_bytes(&mut sources, action.encode_to_vec());
    Ok(Ok(EncodedAction { blob, sources }))
}

/// The tree that the command runs in. The inner error names a file that the API cannot express.
fn input_root(
    invocation: &Invocation,
    sources: &mut BlobSources,
) -> io::Result<Result<Folder, String>> {
    let paths = &invocation.inputs.graph.paths;
    let utf8 = |path: &Path| path.to_str().map(str::to_owned);
    let mut root = Folder::new();
    for (id, found) in (invocation.input_files)()? {
        // This is a tool, and the server's worker uses its own copy. A task with any other input
        // outside the workspace runs locally.
        if is_outside(paths.bytes(id)) {
            continue;
        }
        let node = match found {
            PathState::File(file) => {
                let blob = Blob { digest: file.digest, size: file.size() };
                sources.insert(blob, BlobSource::File(paths.path(id).to_owned()));
                Some(Node::File { blob, is_executable: file.is_executable() })
            }
            PathState::Link(_) => utf8(&fs_err::read_link(paths.path(id))?).map(Node::Link),
            PathState::Folder => Some(Node::Folder(Folder::new())),
            PathState::Missing => continue,
            PathState::Special => None,
        };
        let (Some(path), Some(node)) = (utf8(paths.path(id)), node) else {
            let path = paths.text(id);
            return Ok(Err(format!("`{path}` is not a plain file with a name in UTF-8")));
        };
        insert(&mut root, &path, node);
    }
    let upstream = add_bytes(sources, fs_err::read(&invocation.upstream)?);
    insert(&mut root, UPSTREAM, Node::File { blob: upstream, is_executable: false });
    let stdin = add_bytes(sources, invocation.stdin().into_bytes());
    insert(&mut root, STDIN, Node::File { blob: stdin, is_executable: false });
    // A local task finds the base folder of each output glob made for it. The server makes only an
    // output's parents.
    for output in invocation.task.outputs.iter() {
        if let Output::Glob(glob) = output {
            insert(&mut root, glob.base(), Node::Folder(Folder::new()));
        }
    }
    if let Some(dir) = &invocation.task.options.dir {
        insert(&mut root, dir, Node::Folder(Folder::new()));
    }
    Ok(Ok(root))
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

/// Inputs are read through symlinks. So if `link/file` is an input, `link` becomes a folder in the
/// tree, and a file replaces whatever else has its path.
fn insert(mut folder: &mut Folder, path: &str, node: Node) {
    let mut names: Vec<&str> = path.split('/').filter(|name| *name != ".").collect();
    let Some(last) = names.pop() else { return };
    for name in names {
        let parent = folder.entry(name.to_owned()).or_insert(Node::Folder(Folder::new()));
        if !matches!(parent, Node::Folder(_)) {
            *parent = Node::Folder(Folder::new());
        }
        let Node::Folder(children) = parent else { return };
        folder = children;
    }
    if !folder.contains_key(last) || matches!(node, Node::File { .. }) {
        folder.insert(last.to_owned(), node);
    }
}

fn add_bytes(sources: &mut BlobSources, bytes: Vec<u8>) -> Blob {
    let blob = Blob::of(&bytes);
    sources.insert(blob, BlobSource::Bytes(bytes));
    blob
}

/// Encodes a folder and those in it. The recursion is bounded by the length of a path.
fn add_folder(sources: &mut BlobSources, folder: Folder) -> Blob {
    let mut directory = api::Directory::default();
    for (name, node) in folder {
        match node {
            Node::File { blob, is_executable } => directory.files.push(api::FileNode {
                name,
                digest: Some(digest_of(blob)),
                is_executable,
                node_properties: None,
            }),
            Node::Link(target) => {
                directory.symlinks.push(api::SymlinkNode { name, target, node_properties: None })
            }
            Node::Folder(children) => {
                let digest = Some(digest_of(add_folder(sources, children)));
                directory.directories.push(api::DirectoryNode { name, digest });
            }
        }
    }
    add_bytes(sources, directory.encode_to_vec())
}
