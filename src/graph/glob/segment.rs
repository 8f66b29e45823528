//! One name of a glob.

use super::Outline;
use super::syntax::literal_prefix;

#[derive(Debug)]
pub enum Segment {
    Name(Box<str>),
    Wild {
        pattern: glob::Pattern,
        prefix: Box<str>,
        suffix: Box<str>,
    },
    /// `**`
    Deep,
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
        let (mut pattern, mut suffix, mut in_class) = (String::new(), String::new(), false);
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
        Ok(Self::Wild { pattern, prefix: prefix.into(), suffix: suffix.into() })
    }

    pub fn matches(&self, name: &str) -> bool {
        match self {
            Self::Name(own) => **own == *name,
            // A file that is really called `[id].tsx` is matched by that text too.
            Self::Wild { pattern, prefix, suffix } => {
                name.starts_with(&**prefix)
                    && name.ends_with(&**suffix)
                    && (pattern.matches(name) || pattern.as_str() == name)
            }
            Self::Deep | Self::End => false,
        }
    }

    pub fn outline(&self) -> Outline<'_> {
        let (start, end) = match self {
            Self::Name(name) => (name, name),
            Self::Wild { prefix, suffix, .. } => (prefix, suffix),
            Self::Deep | Self::End => return Outline::AnyFolder,
        };
        Outline::Name { start: start.as_bytes(), end: end.as_bytes() }
    }

    pub fn meets(&self, other: &Self) -> bool {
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
}

pub fn has_extension(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
    let dot = name.iter().rposition(|&byte| byte == b'.');
    dot.is_some_and(|dot| dot > 0 && name[dot..].iter().any(u8::is_ascii_alphabetic))
}
