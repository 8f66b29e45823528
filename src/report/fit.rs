//! Makes room for a task's name on a line that the task has drawn as wide as the terminal.

use std::borrow::Cow;

use console::measure_text_width;

/// What programs fill a line with.
const FILLERS: &str = " =-_*#!~─━═█";

/// If the line fits `columns` only without a prefix of this width, shortens its longest run of a filler.
pub fn fit(line: &[u8], prefix: usize, columns: usize) -> Cow<'_, [u8]> {
    let shortened = || {
        let text = str::from_utf8(line).ok().filter(|text| text.len() + prefix > columns)?;
        let width = Some(measure_text_width(text)).filter(|&width| width <= columns)?;
        let excess = (width + prefix).checked_sub(columns)?;
        let chars = Vec::from_iter(text.char_indices());
        let runs = chars.chunk_by(|a, b| a.1 == b.1).filter(|run| FILLERS.contains(run[0].1));
        let run = runs.max_by_key(|run| run.len()).filter(|run| run.len() > excess)?;
        Some([&line[..run[0].0], &line[run[excess].0..]].concat())
    };
    shortened().map_or(line.into(), Cow::Owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_filler_gives_way_and_only_on_a_line_that_was_made_to_fit() {
        for (line, expected) in [
            ("\x1b[1m=== ok =====\x1b[0m", "\x1b[1m=== ok ==\x1b[0m"),
            ("a ─────────", "a ───────"),
            ("100000000000", "100000000000"),
            ("== short", "== short"),
            ("====== too long anyway", "====== too long anyway"),
        ] {
            assert_eq!(*fit(line.as_bytes(), 3, 12), *expected.as_bytes());
        }
    }
}
