//! What a trace tells of two tools whose caches are ignored: where cargo built, and which of its
//! bytecode Python ran.

use hashbrown::{HashMap, HashSet};

use crate::fingerprint::{FileState, Inputs, View};
use crate::graph::{BYTECODE_FOLDER, below};
use crate::tracer::{Access, Found};

/// cargo opens this file in its target folder, wherever that is.
const TARGET_MARK: &[u8] = b"/.rustc_info.json";

pub(super) struct Tools<'a> {
    /// The local paths of the target folders in which cargo has taken its lock.
    built_in: HashSet<Vec<u8>>,
    /// By the absolute path of its source: bytecode that was read.
    bytecode: HashMap<Vec<u8>, &'a FileState>,
}

impl<'a> Tools<'a> {
    pub fn of(inputs: &Inputs, view: &View, accesses: &'a [Access]) -> Self {
        let local = |path| inputs.places().local(path);
        let marked: Vec<Vec<u8>> =
            accesses.iter().filter_map(|it| it.path.strip_suffix(TARGET_MARK)).map(local).collect();
        let mut built_in = HashSet::new();
        for lock in accesses.iter().filter(|it| it.uses.written && is_cargos_lock(&it.path)) {
            let lock = local(&lock.path);
            built_in.extend(view.cargo_target(&lock).map(<[u8]>::to_vec));
            built_in.extend(marked.iter().filter(|folder| below(&lock, folder).is_some()).cloned());
        }
        let read_bytecode = |access: &'a Access| match &access.found {
            Found::File(file) if access.uses.read => {
                Some((source_of_bytecode(&access.path)?, file))
            }
            _ => None,
        };
        Self { built_in, bytecode: accesses.iter().filter_map(read_bytecode).collect() }
    }

    pub fn is_built_in(&self, local: &[u8]) -> bool {
        self.built_in.iter().any(|folder| below(local, folder).is_some())
    }

    /// Whether bytecode was read in the place of this source.
    pub fn is_compiled(&self, source: &Access) -> bool {
        self.bytecode.contains_key(&source.path)
    }

    /// Python compares a source's size, and its time in whole seconds, with what the bytecode has. If it
    /// finds a difference, it reads the source.
    pub fn has_old_bytecode(&self, source: &Access) -> bool {
        let (Some(bytecode), Found::File(file)) = (self.bytecode.get(&source.path), &source.found)
        else {
            return false;
        };
        let second = |file: &FileState| file.modified().div_euclid(1_000_000_000);
        !source.uses.read
            && file.modified() > bytecode.modified()
            && second(file) == second(bytecode)
    }
}

/// `.cargo-lock`, and the others that newer versions have beside it.
fn is_cargos_lock(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    name.starts_with(b".cargo-") && name.ends_with(b"-lock")
}

/// `a/b.py` for `a/__pycache__/b.cpython-311.pyc`.
fn source_of_bytecode(path: &[u8]) -> Option<Vec<u8>> {
    let slash = memchr::memrchr(b'/', path.strip_suffix(b".pyc")?)?;
    let folder = path[..slash].strip_suffix(BYTECODE_FOLDER.as_bytes())?;
    let module = path[slash + 1..].split(|&byte| byte == b'.').next()?;
    folder.ends_with(b"/").then(|| [folder, module, b".py"].concat())
}
