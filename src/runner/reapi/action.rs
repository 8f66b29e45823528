//! A job as an action: its files as a tree of digests, and its command behind a few lines of shell
//! that give it what a local task has. Every list is in the order that the API prescribes.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;

use bazel_remote_apis::google::protobuf::Duration;
use prost::Message;

use super::api;
use super::cas::{Content, Contents, digest_of};
use crate::cache::Blob;
use crate::digest::Digest;
use crate::fingerprint::{Found, secret_in};
use crate::graph::{Output, Paths, Task, is_outside};
use crate::runner::Job;
use crate::runner::arguments::arguments;
use crate::runs::Ticket;

pub const HANDOFF: &str = ".weaver/handoff.json";
const UPSTREAM: &str = ".weaver/upstream.json";
const STDIN: &str = ".weaver/stdin";

enum Node {
    File { blob: Blob, is_executable: bool },
    Link(String),
    Folder(BTreeMap<String, Node>),
}

/// The action's digest and all that it names. The inner error says why the job cannot be one.
pub fn build(job: &Job) -> io::Result<Result<(Blob, Contents), String>> {
    if let Some((name, _)) = job.file_variables().find(|&variable| secret_in(variable).is_some()) {
        return Ok(Err(format!(
            "the server would store {}, a secret from its `env_file`",
            name.display()
        )));
    }
    let (paths, options) = (&job.inputs.graph.paths, &job.task.options);
    let (mut root, mut contents) = (BTreeMap::new(), Contents::new());
    // A tool is the worker's own. Any other file outside the workspace has kept the task here.
    for (id, found) in (job.files)()?.into_iter().filter(|(id, _)| !is_outside(paths.bytes(*id))) {
        let text = |path: &std::path::Path| path.to_str().map(str::to_owned);
        let node = match found {
            Found::File(file) => {
                let blob = Blob { digest: file.digest, size: file.size() };
                contents.insert(blob, Content::File(paths.path(id).to_owned()));
                Some(Node::File { blob, is_executable: file.mode & 0o100 != 0 })
            }
            Found::Link(_) => text(&fs_err::read_link(paths.path(id))?).map(Node::Link),
            Found::Folder => Some(Node::Folder(BTreeMap::new())),
            Found::Missing => continue,
            Found::Special => None,
        };
        let (Some(path), Some(node)) = (text(paths.path(id)), node) else {
            return Ok(Err(format!(
                "`{}` is not a plain file with a name in UTF-8",
                paths.text(id)
            )));
        };
        insert(&mut root, &path, node);
    }
    for (path, bytes) in
        [(UPSTREAM, fs_err::read(&job.upstream)?), (STDIN, job.stdin().into_bytes())]
    {
        insert(
            &mut root,
            path,
            Node::File { blob: add(&mut contents, bytes), is_executable: false },
        );
    }
    // Locally a glob's base is made for the task, where the server makes only an output's parents.
    let bases = job
        .task
        .outputs
        .iter()
        .filter_map(|it| if let Output::Glob(glob) = it { Some(glob.base()) } else { None });
    for folder in bases.chain(options.dir.as_deref()) {
        insert(&mut root, folder, Node::Folder(BTreeMap::new()));
    }

    let mut variables = BTreeMap::new();
    let from_caller = job.inputs.environment.inputs(options);
    for (name, value) in from_caller.chain(job.file_variables()).chain(job.own_variables()) {
        let (Some(name), Some(value)) = (name.to_str(), value.to_str()) else {
            return Ok(Err(format!("the variable {} is not UTF-8", name.display())));
        };
        variables.insert(name.to_owned(), value.to_owned());
    }
    let variable = |(name, value)| api::command::EnvironmentVariable { name, value };
    let property = |(name, value)| api::platform::Property { name, value };
    let platform = Some(api::Platform {
        properties: options.platform.clone().into_iter().map(property).collect(),
    });
    let merge = if job.collects { "" } else { " 2>&1" };
    let script = format!(
        r#"export PATH WEAVER_HANDOFF="$PWD/{HANDOFF}" WEAVER_UPSTREAM="$PWD/{UPSTREAM}"; exec <{STDIN}{merge}; cd "./$1" && shift && exec "$@""#
    );
    let wrapper = ["/bin/sh", "-c", &script, "weaver", options.dir.as_deref().unwrap_or(".")];
    #[expect(deprecated, reason = "servers before version 2.2 read the platform from the command")]
    let command = api::Command {
        arguments: wrapper
            .map(Cow::from)
            .into_iter()
            .chain(arguments(job.task))
            .map(Cow::into_owned)
            .collect(),
        environment_variables: variables.into_iter().map(variable).collect(),
        output_paths: output_paths(paths, job.task),
        platform: platform.clone(),
        ..Default::default()
    };
    let action = api::Action {
        command_digest: Some(digest_of(add(&mut contents, command.encode_to_vec()))),
        input_root_digest: Some(digest_of(add_folder(&mut contents, root))),
        timeout: options.timeout.map(|time| Duration {
            seconds: time.as_secs() as i64,
            nanos: time.subsec_nanos() as i32,
        }),
        do_not_cache: false,
        salt: Ticket::fresh().as_str().into(),
        platform,
    };
    Ok(Ok((add(&mut contents, action.encode_to_vec()), contents)))
}

/// A glob is asked for by its base, and what does not match it is left on the server.
pub fn output_paths(paths: &Paths, task: &Task) -> Vec<String> {
    let path = |output: &Output| match output {
        Output::Path(path) => *path,
        Output::Glob(glob) => paths.intern(glob.base()),
    };
    let all: hashbrown::HashSet<_> = task.outputs.iter().map(path).collect();
    let uppermost = all
        .iter()
        .filter(|&&path| !paths.ancestors(path).skip(1).any(|above| all.contains(&above)));
    let mut names: Vec<String> =
        uppermost.map(|&path| paths.text(path).into()).chain([HANDOFF.into()]).collect();
    names.sort_unstable();
    names
}

/// An input is read through symlinks, so what lies behind a link takes the link's place.
fn insert(mut folder: &mut BTreeMap<String, Node>, path: &str, node: Node) {
    let mut names: Vec<&str> = path.split('/').filter(|name| *name != ".").collect();
    let Some(last) = names.pop() else { return };
    for name in names {
        let above = folder.entry(name.to_owned()).or_insert(Node::Folder(BTreeMap::new()));
        if !matches!(above, Node::Folder(_)) {
            *above = Node::Folder(BTreeMap::new());
        }
        let Node::Folder(below) = above else { return };
        folder = below;
    }
    if !folder.contains_key(last) || matches!(node, Node::File { .. }) {
        folder.insert(last.to_owned(), node);
    }
}

fn add(contents: &mut Contents, bytes: Vec<u8>) -> Blob {
    let blob = Blob { digest: Digest::of(&bytes), size: bytes.len() as u64 };
    contents.insert(blob, Content::Bytes(bytes));
    blob
}

/// The recursion is bounded by the length of a path.
fn add_folder(contents: &mut Contents, nodes: BTreeMap<String, Node>) -> Blob {
    let mut folder = api::Directory::default();
    for (name, node) in nodes {
        match node {
            Node::File { blob, is_executable } => folder.files.push(api::FileNode {
                name,
                digest: Some(digest_of(blob)),
                is_executable,
                node_properties: None,
            }),
            Node::Link(target) => {
                folder.symlinks.push(api::SymlinkNode { name, target, node_properties: None })
            }
            Node::Folder(nodes) => {
                let digest = Some(digest_of(add_folder(contents, nodes)));
                folder.directories.push(api::DirectoryNode { name, digest });
            }
        }
    }
    add(contents, folder.encode_to_vec())
}
