//! The members of an npm, Yarn or pnpm workspace. A dependency that has a member's name counts as that
//! member, whatever version it asks for.

use std::collections::BTreeSet;
use std::path::Path;

use hashbrown::HashMap;
use rayon::prelude::*;

use super::manifest::{Dependency, Manifest, Member, as_text, fields_of};
use crate::graph::batch::Value;
use crate::graph::path_in;
use crate::load::error::LoadError;

const MANIFEST: &str = "package.json";

const DEPENDENCY_FIELDS: [&str; 4] =
    ["dependencies", "devDependencies", "optionalDependencies", "peerDependencies"];

/// `root` is a `package.json`.
pub fn npm_members(root: &Manifest) -> Result<Vec<Member>, LoadError> {
    if root.content.get("workspaces").is_none() {
        let hint = match Path::new(&root.folder).join("pnpm-workspace.yaml").exists() {
            true => "for pnpm, name `pnpm-workspace.yaml` in its place",
            false => r#"list the members' folders there, as in "workspaces": ["packages/*"]"#,
        };
        return Err(root.error("there is no `workspaces` field", hint));
    }
    // From version 2 on, which has this file, Yarn takes the members of members too.
    let follows_members = Path::new(&root.folder).join(".yarnrc.yml").exists();
    let mut seen = BTreeSet::from([root.file.clone()]);
    let mut pending = npm_manifests(root)?;
    let mut members = Vec::new();
    while !pending.is_empty() {
        pending.retain(|file| seen.insert(file.clone()));
        let found = read_members(&std::mem::take(&mut pending))?;
        for member in found.iter().filter(|_| follows_members) {
            pending.extend(npm_manifests(&member.manifest)?);
        }
        members.extend(found);
    }
    Ok(without_build_products(members))
}

/// `root` is a `pnpm-workspace.yaml`.
pub fn pnpm_members(root: &Manifest) -> Result<Vec<Member>, LoadError> {
    let mut files = manifests(root, &root.strings("packages")?)?;
    files.retain(|file| *file != path_in(&root.folder, MANIFEST));
    Ok(without_build_products(read_members(&files)?))
}

/// Of several errors, that of the first file is returned.
fn read_members(files: &[String]) -> Result<Vec<Member>, LoadError> {
    let read: Vec<_> = files.par_iter().map(|file| Manifest::read(file).map(member)).collect();
    read.into_iter().collect()
}

/// A build may leave a manifest inside its package: a copy of that package's, or one with no name that
/// only says `"type": "module"`. A `**` would match it.
fn without_build_products(mut members: Vec<Member>) -> Vec<Member> {
    let names: HashMap<String, String> =
        members.iter().map(|it| (it.manifest.folder.clone(), it.name.clone())).collect();
    members.retain(|Member { name, manifest, .. }| {
        let above = manifest.folder.rmatch_indices('/').map(|(slash, _)| &manifest.folder[..slash]);
        let has_name = manifest.content.get("name").is_some();
        !above.filter_map(|folder| names.get(folder)).any(|outer| !has_name || outer == name)
    });
    members
}

fn npm_manifests(root: &Manifest) -> Result<Vec<String>, LoadError> {
    let is_table = matches!(root.content.get("workspaces"), Some(Value::Table(_)));
    let written = root.strings(if is_table { "workspaces.packages" } else { "workspaces" })?;
    // To npm, a later pattern that an exclusion matches takes back all of that exclusion.
    let mut patterns = Vec::new();
    for (index, &pattern) in written.iter().enumerate() {
        if let Some(excluded) = pattern.strip_prefix('!') {
            let excluded = root.pattern(excluded, MANIFEST)?;
            let is_matched = |later: &&str| {
                !later.starts_with('!')
                    && excluded.matches(&path_in(&root.folder, &format!("{later}/{MANIFEST}")))
            };
            if written[index + 1..].iter().any(is_matched) {
                continue;
            }
        }
        patterns.push(pattern);
    }
    manifests(root, &patterns)
}

/// Those that a pattern matches, and no pattern with a `!` does.
fn manifests(root: &Manifest, patterns: &[&str]) -> Result<Vec<String>, LoadError> {
    let mut files = BTreeSet::new();
    for pattern in patterns.iter().filter(|pattern| !pattern.starts_with('!')) {
        files.extend(root.find(pattern, MANIFEST)?);
    }
    for excluded in patterns.iter().filter_map(|pattern| pattern.strip_prefix('!')) {
        let excluded = root.pattern(excluded, MANIFEST)?;
        files.retain(|file| !excluded.matches(file));
    }
    Ok(files.into_iter().collect())
}

fn member(manifest: Manifest) -> Member {
    let name = manifest.content.get("name").and_then(as_text).filter(|name| !name.is_empty());
    let name = name.map_or_else(|| name_of_folder(&manifest.folder), str::to_owned);
    let declared = DEPENDENCY_FIELDS.iter().flat_map(|it| fields_of(manifest.content.get(it)));
    let uses = declared.filter_map(|(name, it)| dependency(&manifest, name, &it.text())).collect();
    Member { name, manifest, uses, outsiders: Vec::new() }
}

/// What npm calls a package without a name: its folder, with the scope above that if there is one.
fn name_of_folder(folder: &str) -> String {
    let mut names = folder.rsplit('/');
    match (names.next().unwrap_or(folder), names.next()) {
        (name, Some(scope)) if scope.starts_with('@') => format!("{scope}/{name}"),
        (name, _) => name.to_owned(),
    }
}

/// `None` for an alias of a package from the registry.
fn dependency(manifest: &Manifest, name: &str, version: &str) -> Option<Dependency> {
    let folder = |path| Some(Dependency::Folder(path_in(&manifest.folder, path)));
    match version.split_once(':') {
        Some(("npm", alias)) if alias.contains('@') => None,
        Some(("file" | "link" | "portal", path)) => folder(path),
        Some(("workspace", path)) if path.starts_with('.') => folder(path),
        Some(("workspace", alias)) => {
            let aliased = alias.rsplit_once('@').map(|(name, _)| name).filter(|it| !it.is_empty());
            Some(Dependency::Name(aliased.unwrap_or(name).to_owned()))
        }
        None if version.starts_with("./") || version.starts_with("../") => folder(version),
        _ => Some(Dependency::Name(name.to_owned())),
    }
}
