//! The inputs of which only some keys count. Each file is parsed once for each content that it has.

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::error::InputError;
use crate::digest::Digest;
use crate::graph::batch::Value;
use crate::graph::{PathId, Paths, missing_path_hint};
use crate::load::{data_file, text};

#[derive(Default)]
pub struct KeyedFiles(Mutex<HashMap<(PathId, Digest), Arc<Value>>>);

impl KeyedFiles {
    /// The canonical form of the value at a key such as `train.lr`. `digest` is the file's, as just taken.
    pub fn value(
        &self,
        paths: &Paths,
        file: PathId,
        digest: Digest,
        key: &str,
    ) -> Result<String, InputError> {
        let content = self.content(paths, file, digest)?;
        content.at(key).map(Value::to_string).ok_or_else(|| {
            let hint = missing_path_hint(&content, key);
            InputError::BadKeyedFile(format!("{} has no key `{key}`; {hint}", paths.text(file)))
        })
    }

    fn content(
        &self,
        paths: &Paths,
        file: PathId,
        digest: Digest,
    ) -> Result<Arc<Value>, InputError> {
        if let Some(known) = self.0.lock().get(&(file, digest)) {
            return Ok(known.clone());
        }
        let name = paths.text(file);
        let bytes = text::read_bytes(paths.path(file), data_file::MAX_SIZE)
            .map_err(|error| InputError::BadKeyedFile(format!("{name}: {error}")))?;
        // If the file has changed since it was hashed, its task's result will not be cached.
        let read = Digest::of(&bytes);
        let content = data_file::parse(&name, bytes)
            .map_err(|error| InputError::BadKeyedFile(format!("{error}; {}", error.hint)))?;
        Ok(self.0.lock().entry((file, read)).or_insert(Arc::new(content)).clone())
    }
}
