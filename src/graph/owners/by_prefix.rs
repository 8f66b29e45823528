//! Values found by the fixed text with which their globs begin. A lookup costs one search for each
//! distinct length of prefix, however many values there are.

use std::collections::BTreeMap;
use std::ops::Bound;

pub struct ByPrefix<T> {
    values: BTreeMap<Vec<u8>, Vec<T>>,
    /// Of the prefixes, sorted.
    lengths: Vec<usize>,
}

impl<T> Default for ByPrefix<T> {
    fn default() -> Self {
        Self { values: BTreeMap::new(), lengths: Vec::new() }
    }
}

impl<T> ByPrefix<T> {
    pub fn insert(&mut self, prefix: Vec<u8>, value: T) {
        if let Err(at) = self.lengths.binary_search(&prefix.len()) {
            self.lengths.insert(at, prefix.len());
        }
        self.values.entry(prefix).or_default().push(value);
    }

    pub fn retain(&mut self, keeps: impl Fn(&T) -> bool) {
        self.values.retain(|_, values| {
            values.retain(&keeps);
            !values.is_empty()
        });
    }

    pub fn count(&self, prefix: &[u8]) -> usize {
        self.values.get(prefix).map_or(0, Vec::len)
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.values.values().flatten()
    }

    /// The values whose prefix is a beginning of `text`.
    pub fn prefixes_of(&self, text: &[u8]) -> impl Iterator<Item = &T> {
        let prefixes = self.lengths.iter().map_while(|&length| text.get(..length));
        prefixes.filter_map(|prefix| self.values.get(prefix)).flatten()
    }

    /// The values whose prefix begins with `text`, and is longer.
    pub fn extensions_of(&self, text: &[u8]) -> impl Iterator<Item = &T> {
        let after = self.values.range::<[u8], _>((Bound::Excluded(text), Bound::Unbounded));
        after.take_while(|(own, _)| own.starts_with(text)).flat_map(|(_, values)| values)
    }
}
