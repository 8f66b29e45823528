//! The members of a package workspace as the values of an axis, sorted by name. The root is never one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;

use super::cargo::cargo_members;
use super::javascript::{npm_members, pnpm_members};
use super::manifest::{Dependency, Manifest, Member};
use crate::graph::batch::Value;
use crate::graph::path_from;
use crate::load::error::LoadError;

pub const MEMBER_ID: &str = "name";
pub const MEMBER_FIELDS: [&str; 3] = [MEMBER_ID, "dir", "deps"];

type Reader = fn(&Manifest) -> Result<Vec<Member>, LoadError>;

pub struct Members {
    pub values: Arc<[Value]>,
    /// The manifests that they come from.
    pub files: Vec<String>,
    /// By the folder of a local package that is no member: a member that is built from it.
    pub outsiders: BTreeMap<String, String>,
}

impl Members {
    /// Whether a file's name is that of a package workspace's root.
    pub fn can_read(file: &str) -> bool {
        reader_of(file).is_some()
    }

    /// `file` is normalized. The members' folders are given as seen from `folder`.
    pub fn read(file: &str, folder: &str) -> Result<Self, LoadError> {
        let root = Manifest::read(file)?;
        let mut members = reader_of(file).map_or(Ok(Vec::new()), |read| read(&root))?;
        members.sort_by(|a, b| (&a.name, &a.manifest.file).cmp(&(&b.name, &b.manifest.file)));
        if let Some([first, second]) = members.windows(2).find(|it| it[0].name == it[1].name) {
            let message = format!("{} has the name `{}` too", first.manifest.file, first.name);
            return Err(second
                .manifest
                .error(message, "rename one, or exclude it from the workspace"));
        }

        let by_name: HashMap<&str, &Member> = members.iter().map(|it| (&*it.name, it)).collect();
        let by_folder: HashMap<&str, &Member> =
            members.iter().map(|it| (&*it.manifest.folder, it)).collect();
        let value = |member: &Member| {
            let used = member.uses.iter().filter_map(|dependency| match dependency {
                Dependency::Name(name) => by_name.get(&**name),
                Dependency::Folder(folder) => by_folder.get(&**folder),
            });
            let used: BTreeSet<&String> =
                used.map(|it| &it.name).filter(|name| **name != member.name).collect();
            let values = [
                Value::Text(member.name.clone()),
                Value::Text(path_from(folder, &member.manifest.folder)),
                Value::List(used.into_iter().cloned().map(Value::Text).collect()),
            ];
            Value::table(MEMBER_FIELDS.map(str::to_owned).into_iter().zip(values).collect())
        };
        let files = members.iter().map(|it| it.manifest.file.clone()).chain([root.file]);
        let outsiders = members.iter().flat_map(|member| {
            member.outsiders.iter().map(|folder| (folder.clone(), member.name.clone()))
        });
        let values = members.iter().map(value).collect();
        Ok(Self { values, files: files.collect(), outsiders: outsiders.collect() })
    }
}

fn reader_of(file: &str) -> Option<Reader> {
    match file.rsplit('/').next()? {
        "package.json" => Some(npm_members),
        "pnpm-workspace.yaml" => Some(pnpm_members),
        "Cargo.toml" => Some(cargo_members),
        _ => None,
    }
}
