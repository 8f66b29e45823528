//! The members of a Cargo workspace: the packages that `members` matches, and those below the root on
//! which one depends by path, but for what `exclude` covers.

use std::collections::BTreeSet;
use std::path::Path;

use super::manifest::{Dependency, Manifest, Member, as_text, fields_of};
use crate::graph::batch::Value;
use crate::graph::{below, has_wildcards, path_in};
use crate::load::error::LoadError;

const MANIFEST: &str = "Cargo.toml";

const DEPENDENCY_TABLES: [&str; 5] = [
    "dependencies",
    "dev-dependencies",
    "dev_dependencies",
    "build-dependencies",
    "build_dependencies",
];

pub fn cargo_members(root: &Manifest) -> Result<Vec<Member>, LoadError> {
    if root.content.get("workspace").is_none() {
        let hint = "name the `Cargo.toml` at the root of the workspace";
        return Err(root.error("there is no `[workspace]` table", hint));
    }
    let listed = root.strings("workspace.members")?;
    let excluded = root.strings("workspace.exclude")?;
    let is_in = |folder: &str, above: &str| {
        below(folder.as_bytes(), path_in(&root.folder, above).as_bytes()).is_some()
    };
    // `exclude` has no wildcards, and gives way to a member that is listed without any.
    let is_excluded = |folder: &str| {
        excluded.iter().any(|it| is_in(folder, it)) && !listed.iter().any(|it| is_in(folder, it))
    };
    let is_implied_member =
        |folder: &&String| is_in(folder, ".") && Path::new(&path_in(folder, MANIFEST)).is_file();

    let mut pending =
        Vec::from_iter(used_folders(root, root).iter().filter(is_implied_member).cloned());
    for pattern in &listed {
        let files = root.find(pattern, MANIFEST)?;
        if files.is_empty() && !has_wildcards(pattern) {
            let message = format!("the member `{pattern}` has no {MANIFEST}");
            return Err(root.error(message, "correct `members`"));
        }
        pending.extend(files.iter().map(|file| path_in(file, "..")));
    }
    let mut seen = BTreeSet::from([root.folder.clone()]);
    let mut members = Vec::new();
    while let Some(folder) = pending.pop() {
        if is_excluded(&folder) || !seen.insert(folder.clone()) {
            continue;
        }
        let manifest = Manifest::read(&path_in(&folder, MANIFEST))?;
        let Some(name) = manifest.content.at("package.name").and_then(as_text) else {
            let hint = "give it a `[package]` with a `name`, or add its folder to `exclude`";
            return Err(manifest.error("this member of the workspace has no name", hint));
        };
        pending.extend(used_folders(root, &manifest).iter().filter(is_implied_member).cloned());
        members.push(Member {
            name: name.to_owned(),
            manifest,
            uses: Vec::new(),
            outsiders: Vec::new(),
        });
    }
    let folders: BTreeSet<String> = members.iter().map(|it| it.manifest.folder.clone()).collect();
    for member in &mut members {
        add_uses(root, member, &folders);
    }
    Ok(members)
}

/// A member uses the members that it reaches through other local packages too, such as the root.
fn add_uses(root: &Manifest, member: &mut Member, members: &BTreeSet<String>) {
    let folders_of = |manifest: &Manifest| {
        let patched =
            dependencies(manifest).filter_map(|(name, it)| patched_folder(root, name, it));
        Vec::from_iter(used_folders(root, manifest).into_iter().chain(patched))
    };
    let mut pending = folders_of(&member.manifest);
    while let Some(folder) = pending.pop() {
        if members.contains(&folder) {
            member.uses.push(Dependency::Folder(folder));
        } else if !member.outsiders.contains(&folder) {
            // Cargo will say what is wrong with one that cannot be read.
            pending.extend(Manifest::read(&path_in(&folder, MANIFEST)).iter().flat_map(folders_of));
            member.outsiders.push(folder);
        }
    }
}

/// Of every kind, and for every platform.
fn dependencies(manifest: &Manifest) -> impl Iterator<Item = &(String, Value)> {
    let platforms = fields_of(manifest.content.get("target")).iter().map(|(_, tables)| tables);
    let tables = platforms.chain([&manifest.content]);
    tables.flat_map(|it| DEPENDENCY_TABLES.iter().flat_map(|name| fields_of(it.get(name))))
}

/// The folders of the dependencies that have a `path`, be it their own or the workspace's.
fn used_folders(root: &Manifest, manifest: &Manifest) -> Vec<String> {
    let folder = |(name, dependency): &(String, Value)| match inherited(root, name, dependency) {
        Some(shared) => folder_of(root, shared),
        None => folder_of(manifest, dependency),
    };
    dependencies(manifest).filter_map(folder).collect()
}

/// The entry of `[workspace.dependencies]` that a dependency stands for.
fn inherited<'r>(root: &'r Manifest, name: &str, dependency: &Value) -> Option<&'r Value> {
    dependency.get("workspace")?;
    root.content.at("workspace.dependencies")?.get(name)
}

/// The folder with which the root's `[patch]` replaces a dependency.
fn patched_folder(root: &Manifest, name: &str, dependency: &Value) -> Option<String> {
    let dependency = inherited(root, name, dependency).unwrap_or(dependency);
    let package = dependency.get("package").and_then(as_text).unwrap_or(name);
    let mut sources = fields_of(root.content.get("patch")).iter();
    sources.find_map(|(_, patches)| folder_of(root, patches.get(package)?))
}

fn folder_of(manifest: &Manifest, dependency: &Value) -> Option<String> {
    Some(path_in(&manifest.folder, as_text(dependency.get("path")?)?))
}
