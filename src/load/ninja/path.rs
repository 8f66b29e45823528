//! How Ninja spells a path: in its graph, and in a command.

use std::borrow::Cow;

/// Without `.`, doubled slashes and any `..` that follows a name. The disk is not asked.
pub fn canonical(path: Cow<[u8]>) -> Cow<[u8]> {
    let is_absolute = path.starts_with(b"/");
    let names = || path[usize::from(is_absolute)..].split(|&byte| byte == b'/');
    let mut inner = names().skip_while(|name| *name == b"..");
    if inner.all(|name| !matches!(name, b"" | b"." | b"..")) {
        return path;
    }
    let mut kept: Vec<&[u8]> = Vec::new();
    for name in names() {
        match (name, kept.last()) {
            (b"" | b".", _) => {}
            (b"..", Some(&last)) if last != b".." => drop(kept.pop()),
            _ => kept.push(name),
        }
    }
    Cow::Owned(match (is_absolute, kept.join(&b'/')) {
        (true, below_root) => [b"/", &below_root[..]].concat(),
        (false, relative) if relative.is_empty() => b".".to_vec(),
        (false, relative) => relative,
    })
}

/// As one word for `sh`.
pub fn shell_escaped(path: &[u8]) -> Cow<'_, [u8]> {
    if path.iter().all(|byte| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'+' | b'-' | b'.' | b'/')
    }) {
        return Cow::Borrowed(path);
    }
    let pieces: Vec<&[u8]> = path.split(|&byte| byte == b'\'').collect();
    Cow::Owned([b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat())
}
