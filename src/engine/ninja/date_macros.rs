//! Finds `__DATE__`, `__TIME__` and `__TIMESTAMP__`. What a compiler makes of them follows from no file,
//! so such a result may stay in place, and is never restored.

use std::io::Read;
use std::path::Path;

use crate::engine::context::Context;
use crate::fingerprint::{Moment, PathState};
use crate::graph::PathId;

/// Enough of a file to tell that it is no text.
const HEAD: u64 = 1024;
const LARGEST_SOURCE: u64 = 256 << 20;

pub(super) fn is_in_file(context: &Context, path: PathId) -> bool {
    let Ok(PathState::File(file)) = context.inputs.files.hash(path, Moment::START) else {
        return false;
    };
    let known = context.ninja.dated_files.read().get(&file.digest).copied();
    known.unwrap_or_else(|| {
        let is_dated =
            read_text(context.graph.paths.path(path)).is_some_and(|text| is_in_source(&text));
        context.ninja.dated_files.write().insert(file.digest, is_dated);
        is_dated
    })
}

fn read_text(path: &Path) -> Option<Vec<u8>> {
    let file = std::fs::File::open(path).ok()?;
    let mut text = Vec::new();
    (&file).take(HEAD).read_to_end(&mut text).ok()?;
    if text.contains(&0) {
        return None;
    }
    file.take(LARGEST_SOURCE).read_to_end(&mut text).ok()?;
    Some(text)
}

pub(super) fn is_in(text: &[u8]) -> bool {
    // With `SOURCE_DATE_EPOCH`, which is in the key, compilers give that in place of the first two.
    let is_fixed = std::env::var_os("SOURCE_DATE_EPOCH").is_some();
    let names = &["__TIMESTAMP__", "__DATE__", "__TIME__"][..if is_fixed { 1 } else { 3 }];
    names.iter().any(|name| memchr::memmem::find(text, name.as_bytes()).is_some())
}

/// A comment in a header that every file includes must not keep them all from the cache.
fn is_in_source(text: &[u8]) -> bool {
    is_in(text) && is_in(&without_comments(text))
}

/// Where it cannot be sure, as after an odd quote, it keeps the text.
fn without_comments(mut rest: &[u8]) -> Vec<u8> {
    let mut code = Vec::new();
    loop {
        let end_of = |mark: &[u8], from: usize| {
            memchr::memmem::find(&rest[from..], mark).map(|at| from + at + mark.len())
        };
        let (length, is_code) = match rest {
            [] => return code,
            [b'/', b'*', ..] => end_of(b"*/", 2).map_or((rest.len(), true), |end| (end, false)),
            [b'/', b'/', ..] => (end_of(b"\n", 2).unwrap_or(rest.len()), false),
            [b'R', b'"', ..] => (rest.len(), true),
            [b'"' | b'\'', ..] => (end_of(b"\n", 1).unwrap_or(rest.len()), true),
            _ => (1, true),
        };
        if is_code {
            code.extend_from_slice(&rest[..length]);
        }
        rest = &rest[length..];
    }
}

#[cfg(test)]
mod tests {
    use super::without_comments;

    #[test]
    fn only_what_is_surely_a_comment_is_left_out() {
        for (source, is_kept) in [
            ("/* __DATE__ */ int a;", false),
            ("int a; // __DATE__\n", false),
            ("/* a */ char *b = __DATE__;", true),
            ("char *a = \"http://x \" __DATE__;", true),
            ("char *a = \"/*\";\nchar *b = __DATE__; /* */", true),
            ("auto a = R\"(\n/*)\";\nauto b = __DATE__; /* */", true),
            ("/* never closed __DATE__", true),
        ] {
            let code = String::from_utf8(without_comments(source.as_bytes())).unwrap();
            assert_eq!(code.contains("__DATE__"), is_kept, "{source}");
        }
    }
}
