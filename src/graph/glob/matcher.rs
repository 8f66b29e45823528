//! A compiled glob, and the questions that it answers without reading the disk: does it cover this
//! path, may it share a path with that glob, and do those globs cover all that it does?

use std::borrow::Cow;

use hashbrown::HashSet;

use super::segment::{NameFilter, Segment, has_extension};
use super::syntax::{alternatives, escape, literal_prefix};
use crate::graph::paths::below;

const MAX_LENGTH: usize = 4096;

#[derive(Debug)]
pub struct Glob {
    text: Box<str>,
    /// The longest leading path that is free of wildcards.
    base: Box<str>,
    /// The segments below `base` of each `{a,b}` alternative, one after another.
    segments: Vec<Segment>,
    start: Cursor,
}

/// How far a path has got in a glob: the segments that its next name may match.
#[derive(Clone, Debug, Default)]
pub struct Cursor {
    positions: Vec<usize>,
    matched: bool,
    /// The last name was matched by a segment of its own, not swallowed by `**`.
    matched_by_name: bool,
}

impl Cursor {
    pub fn is_match(&self) -> bool {
        self.matched
    }

    /// Whether nothing at or below the path can match.
    pub fn is_dead(&self) -> bool {
        !self.matched && self.positions.is_empty()
    }
}

/// Whether a glob covers a path or something in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    No,
    /// Only if the path turns out to be a folder.
    IfFolder,
    Yes,
}

impl Glob {
    /// `text` is a normalized path.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() > MAX_LENGTH {
            return Err(format!("it is longer than {MAX_LENGTH} bytes"));
        }
        let (literal, wildcard) = literal_prefix(text);
        let (base, rest) = match (wildcard, literal.rfind('/')) {
            (None, _) => (&literal[..], ""),
            (Some(_), None) => (".", text),
            (Some(at), Some(slash)) => {
                (&literal[..slash.max(1)], &text[text[..at].rfind('/').map_or(0, |s| s + 1)..])
            }
        };
        let mut glob = Self {
            text: text.into(),
            base: base.into(),
            segments: vec![],
            start: Cursor::default(),
        };
        let mut starts = Vec::new();
        for alternative in alternatives(rest)? {
            starts.push(glob.segments.len());
            for name in alternative.split('/').filter(|name| !matches!(*name, "" | ".")) {
                glob.segments.push(Segment::parse(name)?);
            }
            glob.segments.push(Segment::End);
        }
        let mut start = Cursor::default();
        for position in starts {
            glob.enter(&mut start, position);
        }
        Ok(Self { start, ..glob })
    }

    /// The glob that covers one path.
    pub fn literal(path: &str) -> Self {
        let start = Cursor { matched: true, ..Cursor::default() };
        Self { text: escape(path).into(), base: path.into(), segments: vec![Segment::End], start }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn base(&self) -> &str {
        &self.base
    }

    pub fn is_literal(&self) -> bool {
        self.segments.len() == 1
    }

    /// The text with which every covered path below the base begins.
    pub fn prefix(&self) -> String {
        literal_prefix(&self.text).0
    }

    /// Text with which every match ends.
    pub fn suffix(&self) -> &[u8] {
        let mut alternatives = self.segments.split_inclusive(|it| matches!(it, Segment::End));
        match (alternatives.next(), alternatives.next()) {
            (Some([.., last, _]), None) => match last.name_filter() {
                NameFilter::Name { end, .. } => end,
                NameFilter::AnyFolder => b"",
            },
            _ => b"",
        }
    }

    /// Whether it takes every file of some folder, whatever its name.
    pub fn is_catch_all(&self) -> bool {
        let last = self.text.rsplit('/').next().unwrap_or_default();
        self.is_literal() || matches!(last, "*" | "**" | "*}")
    }

    /// Whether it is the stand-in for a path that is all placeholders.
    pub fn is_all_placeholders(&self) -> bool {
        self.text.contains('{') && self.text.chars().all(|c| "*/{},.".contains(c))
    }

    /// The glob in which its brackets are part of a name. `None` if it has none that are wildcards.
    pub fn with_plain_brackets(&self) -> Option<Self> {
        if !self.text.contains('[') {
            return None;
        }
        let mut text = String::new();
        let mut is_escaped = false;
        for c in self.text.chars() {
            if matches!(c, '[' | ']') && !is_escaped {
                text.push('\\');
            }
            text.push(c);
            is_escaped = c == '\\' && !is_escaped;
        }
        if text == *self.text { None } else { Self::parse(&text).ok() }
    }

    /// Whether brackets hold a word, as web frameworks' `[id]` and `[...slug]` do. People write a set
    /// of characters in order, as in `[ch]`, or with ranges.
    pub fn has_word_in_brackets(&self) -> bool {
        let classes = self.text.split('[').skip(1).filter_map(|rest| rest.split_once(']'));
        classes.map(|(class, _)| class.to_ascii_lowercase()).any(|class| {
            class.bytes().all(|byte| byte.is_ascii_alphabetic() || b"._".contains(&byte))
                && !class.as_bytes().is_sorted()
        })
    }

    /// The cursor of the base.
    pub fn start(&self) -> &Cursor {
        &self.start
    }

    /// The cursor of the entry `name` in the folder whose cursor is `from`.
    pub fn step(&self, from: &Cursor, name: &[u8]) -> Cursor {
        let mut next = Cursor { matched: from.matched, ..Cursor::default() };
        if from.matched {
            return next;
        }
        let name = String::from_utf8_lossy(name);
        for &position in &from.positions {
            match &self.segments[position] {
                Segment::Deep => self.enter(&mut next, position),
                segment if segment.matches(&name) => {
                    next.matched_by_name = true;
                    self.enter(&mut next, position + 1);
                }
                _ => {}
            }
        }
        next
    }

    /// A name that passes none of these filters leads nowhere from `at`.
    pub fn name_filters(&self, at: &Cursor) -> Vec<NameFilter<'_>> {
        let mut filters: Vec<NameFilter> =
            at.positions.iter().map(|&position| self.segments[position].name_filter()).collect();
        if at.matched {
            filters.push(NameFilter::ANY);
        }
        filters
    }

    /// Adds a position to the cursor. `**` may match no name at all, so it adds the next one too.
    fn enter(&self, cursor: &mut Cursor, mut position: usize) {
        loop {
            let segment = &self.segments[position];
            if matches!(segment, Segment::End) {
                cursor.matched = true;
                return;
            }
            if cursor.positions.contains(&position) {
                return;
            }
            cursor.positions.push(position);
            if !matches!(segment, Segment::Deep) {
                return;
            }
            position += 1;
        }
    }

    /// The cursor of a path at or below the base.
    fn cursor(&self, path: &[u8]) -> Option<Cow<'_, Cursor>> {
        let names = below(path, self.base.as_bytes())?.split(|&byte| byte == b'/');
        let names = names.filter(|name| !name.is_empty());
        Some(names.fold(Cow::Borrowed(&self.start), |at, name| Cow::Owned(self.step(&at, name))))
    }

    /// Whether it matches the path or a folder above it.
    pub fn covers(&self, path: &[u8]) -> bool {
        // The search is much the cheaper, and settles most paths.
        memchr::memmem::find(path, self.suffix()).is_some()
            && self.cursor(path).is_some_and(|cursor| cursor.matched)
    }

    /// Whether a folder lies below the base, on the way to what the glob may match.
    pub fn may_lead_through(&self, folder: &[u8]) -> bool {
        folder != self.base.as_bytes() && self.cursor(folder).is_some_and(|at| !at.is_dead())
    }

    /// Whether it covers an output that may be a file or a folder, or something in it. `**` enters
    /// every folder, so taking each output for one would give most graphs a cycle: `**/*.c` would
    /// read `build/a.o`. It is taken to enter only a path that has no file extension.
    pub fn reach(&self, path: &[u8]) -> Reach {
        if below(self.base.as_bytes(), path).is_some() {
            return Reach::Yes;
        }
        match self.cursor(path) {
            Some(at) if at.matched => Reach::Yes,
            Some(at) if !at.is_dead() && (at.matched_by_name || !has_extension(path)) => {
                Reach::IfFolder
            }
            _ => Reach::No,
        }
    }

    /// Like [`Self::reach`], for a path that is known to be a folder.
    pub fn reach_folder(&self, folder: &[u8]) -> Reach {
        let holds_base = below(self.base.as_bytes(), folder).is_some();
        if holds_base || self.cursor(folder).is_some_and(|at| !at.is_dead()) {
            Reach::Yes
        } else {
            Reach::No
        }
    }

    /// Whether some path may be covered by both globs. Two wildcard segments are compared by their
    /// fixed beginnings and ends, which errs towards yes.
    pub fn overlap(&self, other: &Self) -> Reach {
        let (outer, inner) = match below(other.base.as_bytes(), self.base.as_bytes()) {
            Some(_) => (self, other),
            None => (other, self),
        };
        let Some(cursor) = outer.cursor(inner.base.as_bytes()) else { return Reach::No };
        if cursor.matched || (inner.start.matched && !cursor.is_dead()) {
            return Reach::Yes;
        }
        let pair_with_inner = |&a: &usize| inner.start.positions.iter().map(move |&b| (a, b));
        let mut pending: Vec<_> = cursor.positions.iter().flat_map(pair_with_inner).collect();
        let mut seen = HashSet::new();
        let mut reach = Reach::No;
        while let Some((a, b)) = pending.pop() {
            if !seen.insert((a, b)) {
                continue;
            }
            match (&outer.segments[a], &inner.segments[b]) {
                (Segment::End, Segment::End) => return Reach::Yes,
                (Segment::Deep, Segment::End) => pending.push((a + 1, b)),
                (Segment::End, Segment::Deep) => pending.push((a, b + 1)),
                (Segment::Deep, _) | (_, Segment::Deep) => pending.extend([(a + 1, b), (a, b + 1)]),
                (Segment::End, _) if outer.segments[a - 1].may_be_folder() => {
                    reach = Reach::IfFolder
                }
                (_, Segment::End) if inner.segments[b - 1].may_be_folder() => {
                    reach = Reach::IfFolder
                }
                (left, right) if left.may_overlap(right) => pending.push((a + 1, b + 1)),
                _ => {}
            }
        }
        reach
    }

    /// Whether the others together cover all that this glob does. Where that is not plain, the
    /// answer is no. A literal path stands for all that is in it.
    pub fn is_within<'g>(&self, others: impl Iterator<Item = &'g Glob> + Clone) -> bool {
        let mut alternatives = self.segments.split_inclusive(|it| matches!(it, Segment::End));
        alternatives.all(|segments| others.clone().any(|it| it.covers_all(&self.base, segments)))
    }

    /// Whether it covers all that the segments match below `base`.
    fn covers_all(&self, base: &str, segments: &[Segment]) -> bool {
        let Some(cursor) = self.cursor(base.as_bytes()) else {
            // Braces may spell out the way to this glob's base, as in `{a,b}/*.c`.
            let Some(Segment::Name(name)) = segments.first() else { return false };
            if below(self.base.as_bytes(), base.as_bytes()).is_none() {
                return false;
            }
            let base = if base == "." { name.to_string() } else { format!("{base}/{name}") };
            return self.covers_all(&base, &segments[1..]);
        };
        let mut cursor = cursor.into_owned();
        for segment in segments {
            if cursor.matched || cursor.positions.iter().any(|&at| self.takes_any_name(at)) {
                return true;
            }
            let mut next = Cursor::default();
            for &position in &cursor.positions {
                match &self.segments[position] {
                    Segment::Deep => self.enter(&mut next, position),
                    own if own.matches_all_of(segment) => self.enter(&mut next, position + 1),
                    _ => {}
                }
            }
            cursor = next;
        }
        false
    }

    /// Whether the glob ends with a `*` at this position.
    fn takes_any_name(&self, position: usize) -> bool {
        matches!(&self.segments[position..], [Segment::Wild { pattern, .. }, Segment::End, ..]
            if pattern.as_str() == "*")
    }
}
