//! Whether some globs together cover all that another does. Where that is not plain, the answer is no.

use super::segment::Segment;
use super::{Cursor, Glob};
use crate::graph::paths::below;

impl Glob {
    /// A plain path stands for all that is in it.
    pub fn is_within<'g>(&self, others: impl Iterator<Item = &'g Glob> + Clone) -> bool {
        let mut alternatives = self.segments.split_inclusive(|it| matches!(it, Segment::End));
        alternatives.all(|segments| others.clone().any(|it| it.holds(&self.base, segments)))
    }

    /// Whether it covers all that the segments match below `base`.
    fn holds(&self, base: &str, segments: &[Segment]) -> bool {
        let Some(cursor) = self.cursor(base.as_bytes()) else {
            // Braces may spell out the way to this glob's base, as in `{a,b}/*.c`.
            let (Some(Segment::Name(name)), Some(_)) =
                (segments.first(), below(self.base.as_bytes(), base.as_bytes()))
            else {
                return false;
            };
            let base = if base == "." { name.to_string() } else { format!("{base}/{name}") };
            return self.holds(&base, &segments[1..]);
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
                    own if own.holds(segment) => self.enter(&mut next, position + 1),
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

impl Segment {
    /// Whether it matches every name that `other` does.
    fn holds(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Name(name)) => self.matches(name),
            (
                Self::Wild { pattern, prefix, suffix },
                Self::Wild { pattern: other, prefix: start, suffix: end },
            ) => {
                let is_one_star = pattern.as_str() == format!("{prefix}*{suffix}");
                pattern == other
                    || (is_one_star && start.starts_with(&**prefix) && end.ends_with(&**suffix))
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_within(inner: &str, outer: &[&str]) -> bool {
        let outer: Vec<Glob> = outer.iter().map(|text| Glob::parse(text).unwrap()).collect();
        Glob::parse(inner).unwrap().is_within(outer.iter())
    }

    #[test]
    fn plain_cases() {
        for (inner, outer, expected) in [
            ("src/*.ts", &["src/*.ts"][..], true),
            ("src/*.ts", &["src"], true),
            ("src/*.ts", &["**/*.ts"], true),
            ("src/**/*.ts", &["src/*"], true),
            ("src/a*.d.ts", &["src/*.ts"], true),
            ("src", &["src/**"], true),
            ("src/*.{ts,js}", &["src/*.js", "src/*.ts"], true),
            ("{a,b}/*.c", &["a", "b/*.c"], true),
            ("src/*.{ts,js}", &["src/*.ts"], false),
            ("src/**/*.ts", &["src/*.ts"], false),
            ("src/*.ts", &["src/*.d.ts"], false),
            ("src/*.ts", &["src/?.ts"], false),
            ("src", &["src/*.ts"], false),
            ("*.ts", &["src"], false),
        ] {
            assert_eq!(is_within(inner, outer), expected, "{inner} in {outer:?}");
        }
    }

    #[test]
    fn fuzz_what_the_inner_covers_below_its_base_the_outer_does() {
        const PIECES: &[&str] = &["a", "b", "*", "?", "**/", "/", "[ab]", "{a,b*}"];
        let names = ["a", "b", "ab", "ba", "aba"];
        let two = names.iter().flat_map(|a| names.map(|b| format!("{a}/{b}")));
        let three = two.clone().flat_map(|ab| names.map(|c| format!("{ab}/{c}")));
        let paths: Vec<String> =
            names.map(String::from).into_iter().chain(two).chain(three).collect();
        let text = || crate::fuzz::text_of(PIECES, 4);
        crate::fuzz::check(5000, (text(), text()), |(inner, outer)| {
            let parse = |text| Glob::parse(&crate::graph::paths::normalize(text));
            let (Ok(inner), Ok(outer)) = (parse(&inner), parse(&outer)) else { return };
            if inner.is_within([&outer].into_iter()) {
                // A match may be a file or a folder, so what is asked about lies inside it.
                for path in paths.iter().filter(|path| inner.covers(path.as_bytes())) {
                    assert!(outer.covers(format!("{path}/c").as_bytes()), "{path}");
                }
            }
        });
    }
}
