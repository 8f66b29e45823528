//! Globs, matched one path segment at a time. That lets a walk skip the folders in which nothing
//! can match, and lets the graph ask whether a glob reaches an output that does not exist yet.
//! A glob that matches a folder covers all that is in it.

mod segment;
mod syntax;
mod within;

use std::borrow::Cow;

use hashbrown::HashSet;

use self::segment::Segment;
pub(super) use self::segment::has_extension;
use self::syntax::{alternatives, literal_prefix};
use super::paths::below;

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
    named: bool,
}

impl Cursor {
    pub fn is_match(&self) -> bool {
        self.matched
    }

    pub fn is_dead(&self) -> bool {
        !self.matched && self.positions.is_empty()
    }
}

/// What a name in a folder must be like to take a glob a step further.
#[derive(PartialEq)]
pub enum Outline<'g> {
    Name { start: &'g [u8], end: &'g [u8] },
    AnyFolder,
}

impl Outline<'_> {
    pub const ANY: Self = Self::Name { start: b"", end: b"" };
}

/// Whether a glob covers a path or something in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    No,
    /// Only if the path turns out to be a folder.
    IfFolder,
    Yes,
}

pub fn has_wildcards(text: &str) -> bool {
    text.bytes().any(|byte| matches!(byte, b'*' | b'?' | b'[' | b'{' | b'\\'))
}

/// The glob that matches exactly `text`.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if matches!(c, '*' | '?' | '[' | ']' | '{' | '}' | ',' | '\\' | '!') {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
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
        starts.into_iter().for_each(|position| glob.enter(&mut start, position));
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
            (Some([.., last, _]), None) => match last.outline() {
                Outline::Name { end, .. } => end,
                Outline::AnyFolder => b"",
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
    pub fn is_vague(&self) -> bool {
        self.text.contains('{') && self.text.chars().all(|c| "*/{},.".contains(c))
    }

    /// The glob in which its brackets are part of a name. `None` if it has none that are wildcards.
    pub fn with_plain_brackets(&self) -> Option<Self> {
        let (mut text, mut is_escaped) = (String::new(), false);
        for c in self.text.contains('[').then(|| self.text.chars())? {
            if matches!(c, '[' | ']') && !is_escaped {
                text.push('\\');
            }
            text.push(c);
            is_escaped = c == '\\' && !is_escaped;
        }
        (text != *self.text).then(|| Self::parse(&text).ok())?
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
                    next.named = true;
                    self.enter(&mut next, position + 1);
                }
                _ => {}
            }
        }
        next
    }

    /// A name that fits none of these leads nowhere from `at`.
    pub fn outlines(&self, at: &Cursor) -> Vec<Outline<'_>> {
        let next = at.positions.iter().map(|&position| self.segments[position].outline());
        next.chain(at.matched.then_some(Outline::ANY)).collect()
    }

    fn enter(&self, cursor: &mut Cursor, mut position: usize) {
        loop {
            match self.segments[position] {
                Segment::End => return cursor.matched = true,
                _ if cursor.positions.contains(&position) => return,
                Segment::Deep => cursor.positions.push(position),
                _ => return cursor.positions.push(position),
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
        self.cursor(path).is_some_and(|cursor| cursor.matched)
    }

    /// Whether a folder lies below the base, on the way to what the glob may match.
    pub fn may_lead_through(&self, folder: &[u8]) -> bool {
        folder != self.base.as_bytes() && self.cursor(folder).is_some_and(|at| !at.is_dead())
    }

    /// `**` enters every folder, so taking each output for one would tie most graphs in knots. It
    /// is held to enter only a path that is `marked` as a folder or has no file extension.
    pub fn reach(&self, path: &[u8], marked: bool) -> Reach {
        match self.cursor(path) {
            _ if below(self.base.as_bytes(), path).is_some() => Reach::Yes,
            Some(cursor) if cursor.matched || (marked && !cursor.is_dead()) => Reach::Yes,
            Some(cursor) if !cursor.is_dead() && (cursor.named || !has_extension(path)) => {
                Reach::IfFolder
            }
            _ => Reach::No,
        }
    }

    /// Whether some path may be covered by both globs. Two wildcard segments are compared by their
    /// fixed beginnings and ends, which errs towards yes.
    pub fn meets(&self, other: &Self) -> Reach {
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
                (left, right) if left.meets(right) => pending.push((a + 1, b + 1)),
                _ => {}
            }
        }
        reach
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn glob(text: &str) -> Glob {
        Glob::parse(text).unwrap()
    }

    #[test]
    fn fuzz_any_text_is_read_or_refused_and_its_escape_matches_it() {
        const PIECES: &[&str] =
            &["a", "é", ".", "/", "*", "**", "?", "[", "]", "!", "^", "-", "{", "}", ",", "\\"];
        crate::fuzz::check(3000, crate::fuzz::text_of(PIECES, 12), |text| {
            let text = crate::graph::paths::normalize(&text);
            if let Ok(read) = Glob::parse(&text) {
                let _ = (
                    read.covers(b"a/b.a"),
                    read.meets(&glob("*/a*")),
                    read.prefix(),
                    read.reach(b"a", false),
                );
            }
            assert!(text.is_empty() || glob(&escape(&text)).covers(text.as_bytes()));
        });
    }

    #[test]
    fn covers() {
        for (pattern, path, expected) in [
            ("src/*.c", "src/a.c", true),
            ("src/*.c", "src/sub/a.c", false),
            ("src/**/*.c", "src/a.c", true),
            ("src/**/*.c", "src/x/y/.a.c", true),
            ("src/*", "src/sub/a.c", true),
            ("**/*.c", "../a.c", false),
            ("../*.c", "../a.c", true),
            ("/usr/*.h", "/usr/a.h", true),
            ("/*.h", "/a.h", true),
            ("{a,b/{c,d}}/?.txt", "b/d/é.txt", true),
            ("x.{c,h}", "x.o", false),
            ("[^a].txt", "a.txt", false),
            ("pages/[id].tsx", "pages/[id].tsx", true),
            (r"a\*b/*.c", "a*b/x.c", true),
            (r"a\*b/*.c", "aXb/x.c", false),
            ("{plain}/*", "{plain}/x", true),
        ] {
            assert_eq!(glob(pattern).covers(path.as_bytes()), expected, "{pattern} on {path}");
        }
    }

    #[test]
    fn suffixes() {
        for (pattern, suffix) in
            [("a/*_1.c", "_1.c"), ("**/x", "x"), ("a*/**", ""), ("*.{c,h}", ""), (r"?\*", "*")]
        {
            assert_eq!(glob(pattern).suffix(), suffix.as_bytes(), "{pattern}");
        }
    }

    #[test]
    fn escaped_text_is_a_literal() {
        let name = r"we{i,r}d/[a]*?\!";
        let parsed = glob(&escape(name));
        assert!(parsed.is_literal());
        assert_eq!(parsed.base(), name);
    }

    #[test]
    fn reaches_outputs() {
        for (pattern, path, expected) in [
            ("gen/**/*.c", "gen", Reach::Yes),
            ("gen.d/x/*.c", "gen.d", Reach::Yes),
            ("**/*.c", "gen/a.c", Reach::Yes),
            ("**/*.c", "gen", Reach::IfFolder),
            ("**/*.c", "build/a.o", Reach::No),
            ("out/*/r.json", "out/run.x", Reach::IfFolder),
            ("*.c", "gen", Reach::No),
        ] {
            assert_eq!(glob(pattern).reach(path.as_bytes(), false), expected, "{pattern} {path}");
        }
        assert_eq!(glob("**/*.c").reach(b"gen.d", true), Reach::Yes);
    }

    #[test]
    fn meets_other_globs() {
        for (a, b, expected) in [
            ("out/*.o", "out/*.d", Reach::No),
            ("out/**/*.o", "**/*.d", Reach::No),
            ("out/a*", "out/*.d", Reach::Yes),
            ("**/*.c", "gen/*.c", Reach::Yes),
            ("out/**", "out/x/*.c", Reach::Yes),
            ("a/*.c", "b/*.c", Reach::No),
            ("out/run-*", "out/*/r.json", Reach::IfFolder),
        ] {
            assert_eq!(glob(a).meets(&glob(b)), expected, "{a} and {b}");
            assert_eq!(glob(b).meets(&glob(a)), expected, "{b} and {a}");
        }
    }
}
