//! One segment of a glob: the part between two slashes, which matches one name of a path.

use super::syntax::literal_prefix;

/// A cheap test that a name must pass to match a segment, so that a large folder can be searched
/// by the beginnings and ends of its names.
#[derive(PartialEq)]
pub enum NameFilter<'g> {
    Name { start: &'g [u8], end: &'g [u8] },
    AnyFolder,
}

impl NameFilter<'_> {
    pub const ANY: Self = Self::Name { start: b"", end: b"" };

    /// Whether a file of that name passes.
    pub fn fits_file(&self, name: &[u8]) -> bool {
        let Self::Name { start, end } = self else { return false };
        // With AVX-512, `memcmp` is slow on an empty slice, whose pointer is to no page.
        (start.is_empty() || name.starts_with(start)) && (end.is_empty() || name.ends_with(end))
    }
}

#[derive(Debug)]
pub enum Segment {
    Name(Box<str>),
    /// Every name that it matches begins with `prefix` and ends with `suffix`.
    Wild {
        pattern: glob::Pattern,
        prefix: Box<str>,
        suffix: Box<str>,
        /// Nothing but one `*` stands between the two.
        is_one_star: bool,
    },
    /// `**`
    Deep,
    /// Follows the last segment of each alternative.
    End,
}

impl Segment {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (prefix, wildcard) = literal_prefix(text);
        match text {
            "**" => return Ok(Self::Deep),
            ".." => return Err("`..` cannot follow a wildcard".into()),
            _ if wildcard.is_none() => return Ok(Self::Name(prefix.into())),
            _ => {}
        }
        // The `glob` crate has no `\` escapes, no `[^…]`, and no `**` inside a name.
        let mut pattern = String::new();
        let mut suffix = String::new();
        let mut in_class = false;
        let mut chars = text.chars().peekable();
        while let Some(c) = chars.next() {
            match c {
                '\\' if !in_class => {
                    let escaped = chars.next().unwrap_or('\\').to_string();
                    pattern += &glob::Pattern::escape(&escaped);
                    suffix += &escaped;
                    continue;
                }
                '*' if !in_class && chars.peek() == Some(&'*') => continue,
                '[' if !in_class => in_class = true,
                '^' if pattern.ends_with('[') => {
                    pattern.push('!');
                    continue;
                }
                ']' => in_class = false,
                _ => {}
            }
            pattern.push(c);
            if in_class || matches!(c, '*' | '?' | ']') { suffix.clear() } else { suffix.push(c) }
        }
        let pattern = glob::Pattern::new(&pattern).map_err(|error| error.msg.to_owned())?;
        let between =
            pattern.as_str().strip_prefix(&prefix).and_then(|it| it.strip_suffix(&suffix));
        let is_one_star = between == Some("*");
        Ok(Self::Wild { pattern, prefix: prefix.into(), suffix: suffix.into(), is_one_star })
    }

    pub fn matches(&self, name: &str) -> bool {
        let has_ends = || self.name_filter().fits_file(name.as_bytes());
        match self {
            Self::Name(own) => **own == *name,
            Self::Wild { prefix, suffix, is_one_star: true, .. } => {
                name.len() >= prefix.len() + suffix.len() && has_ends()
            }
            // A file that is really called `[id].tsx` is matched by that text too.
            Self::Wild { pattern, .. } => {
                has_ends() && (pattern.matches(name) || pattern.as_str() == name)
            }
            Self::Deep | Self::End => false,
        }
    }

    pub fn name_filter(&self) -> NameFilter<'_> {
        let (start, end) = match self {
            Self::Name(name) => (name, name),
            Self::Wild { prefix, suffix, .. } => (prefix, suffix),
            Self::Deep | Self::End => return NameFilter::AnyFolder,
        };
        NameFilter::Name { start: start.as_bytes(), end: end.as_bytes() }
    }

    /// Whether some name may match both. It errs towards yes.
    pub fn may_overlap(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Name(name), other) | (other, Self::Name(name)) => other.matches(name),
            (Self::Wild { prefix: p, suffix: s, .. }, Self::Wild { prefix: q, suffix: t, .. }) => {
                (p.starts_with(&**q) || q.starts_with(&**p))
                    && (s.ends_with(&**t) || t.ends_with(&**s))
            }
            _ => false,
        }
    }

    pub fn may_be_folder(&self) -> bool {
        match self {
            Self::Name(name) => !has_extension(name.as_bytes()),
            Self::Wild { suffix, .. } => !suffix.contains('.'),
            Self::Deep | Self::End => true,
        }
    }

    /// Whether it matches every name that `other` does.
    pub fn matches_all_of(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Name(name)) => self.matches(name),
            (
                Self::Wild { pattern, prefix, suffix, is_one_star },
                Self::Wild { pattern: other, prefix: start, suffix: end, .. },
            ) => {
                pattern == other
                    || (*is_one_star && start.starts_with(&**prefix) && end.ends_with(&**suffix))
            }
            _ => false,
        }
    }
}

/// `a.c` has one; `.config` and `v1.2` have none.
pub fn has_extension(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
    let dot = name.iter().rposition(|&byte| byte == b'.');
    dot.is_some_and(|dot| dot > 0 && name[dot..].iter().any(u8::is_ascii_alphabetic))
}
