//! A glob's escapes and braces.

const MAX_ALTERNATIVES: usize = 1024;

/// The unescaped text before the first wildcard, and that wildcard's offset.
pub fn literal_prefix(text: &str) -> (String, Option<usize>) {
    let mut literal = String::new();
    let mut chars = text.char_indices();
    while let Some((at, c)) = chars.next() {
        match c {
            '\\' => literal.push(chars.next().map_or('\\', |(_, escaped)| escaped)),
            '*' | '?' | '[' => return (literal, Some(at)),
            '{' if brace_group(&text[at..]).is_some() => return (literal, Some(at)),
            c => literal.push(c),
        }
    }
    (literal, None)
}

/// The offsets of the commas and the closing brace of the `{a,b}` at the start of `text`. As in a
/// shell, braces without a comma are plain text.
fn brace_group(text: &str) -> Option<Vec<usize>> {
    let (mut depth, mut marks) = (0, Vec::new());
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'{' => depth += 1,
            b',' if depth == 1 => marks.push(at),
            b'}' if depth > 1 => depth -= 1,
            b'}' if marks.is_empty() => return None,
            b'}' => return Some([marks, vec![at]].concat()),
            _ => {}
        }
    }
    None
}

pub fn alternatives(text: &str) -> Result<Vec<String>, String> {
    let (mut pending, mut done) = (vec![text.to_owned()], Vec::new());
    while let Some(text) = pending.pop() {
        let mut escaped = false;
        let group = text.bytes().enumerate().find_map(|(at, byte)| {
            let opens = byte == b'{' && !escaped;
            escaped = byte == b'\\' && !escaped;
            opens.then(|| brace_group(&text[at..])).flatten().map(|marks| (at, marks))
        });
        let Some((open, marks)) = group else {
            done.push(text);
            continue;
        };
        let (head, group) = text.split_at(open);
        let tail = &group[marks.last().map_or(0, |close| close + 1)..];
        let starts = std::iter::once(0).chain(marks.iter().copied());
        pending.extend(starts.zip(&marks).map(|(a, &b)| [head, &group[a + 1..b], tail].concat()));
        if pending.len() + done.len() > MAX_ALTERNATIVES {
            return Err(format!("its braces make more than {MAX_ALTERNATIVES} patterns"));
        }
    }
    Ok(done)
}
