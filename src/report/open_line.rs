//! Cuts one task's output into the lines that are shown. A line that is drawn again and again after
//! carriage returns, as a progress bar is, counts by its latest version.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use crate::escapes::{self, Keep, last_drawn};

/// A line longer than this is shown in several pieces.
pub const LONGEST_LINE: usize = 128 << 10;

/// Where a bar cannot be drawn in place, it gets a line after the first of these, and again after each second.
const BAR_DELAY: Duration = Duration::from_secs(1);
const BAR_INTERVAL: Duration = Duration::from_secs(5);

pub struct OpenLine {
    /// What has come since the last line break.
    bytes: Vec<u8>,
    /// Set for a task on a pseudo-terminal, whose other escapes would upset the display.
    keep: Option<Keep>,
    is_on_terminal: bool,
    /// The last line was, on a pseudo-terminal.
    was_blank: bool,
    /// Set once the line has a carriage return.
    bar_due: Option<Instant>,
    /// The version of it that was last given a line.
    shown_bar: Option<Vec<u8>>,
}

impl OpenLine {
    pub fn new(is_from_terminal: bool, is_on_terminal: bool) -> Self {
        let keep =
            is_from_terminal.then_some(if is_on_terminal { Keep::Colours } else { Keep::Nothing });
        Self {
            bytes: Vec::new(),
            keep,
            is_on_terminal,
            was_blank: false,
            bar_due: None,
            shown_bar: None,
        }
    }

    /// Calls `show` with each line that `bytes` complete, and with each piece of one that is too long.
    /// It is told whether that ends the line.
    pub fn add(&mut self, bytes: &[u8], mut show: impl FnMut(&[u8], bool)) {
        let mut rest = bytes;
        while let Some(end) = memchr::memchr(b'\n', rest) {
            if self.bytes.is_empty() {
                let line = self.cleaned(&rest[..end]);
                if !self.is_further_blank(&line) {
                    show(&line, true);
                }
            } else {
                self.bytes.extend_from_slice(&rest[..end]);
                self.end(&mut show);
            }
            rest = &rest[end + 1..];
        }
        self.bytes.extend_from_slice(rest);
        // The last escape may not be complete yet.
        if let Some((keep, last)) = self.keep.zip(memchr::memrchr(0x1b, &self.bytes)) {
            let stripped = escapes::strip(&self.bytes[..last], keep).into_owned();
            self.bytes.splice(..last, stripped);
        }
        if self.bytes.contains(&b'\r') {
            self.bar_due.get_or_insert_with(|| Instant::now() + BAR_DELAY);
            if self.drops_old_versions() {
                self.bytes.drain(..last_drawn(&self.bytes).0);
            }
        }
        if self.bytes.len() >= LONGEST_LINE {
            let piece = std::mem::take(&mut self.bytes);
            show(&self.keep.map_or(Cow::from(&piece), |keep| escapes::strip(&piece, keep)), false);
        }
    }

    /// For the end of the output, or of a line that has begun.
    pub fn end(&mut self, mut show: impl FnMut(&[u8], bool)) {
        let bytes = std::mem::take(&mut self.bytes);
        let line = self.cleaned(&bytes);
        if !bytes.is_empty()
            && self.shown_bar.as_deref() != Some(&*line)
            && !self.is_further_blank(&line)
        {
            show(&line, true);
        }
        (self.bar_due, self.shown_bar) = (None, None);
    }

    /// A program on a pseudo-terminal may clear the screen by scrolling it away.
    fn is_further_blank(&mut self, line: &[u8]) -> bool {
        let is_blank =
            self.keep.is_some() && escapes::strip(line, Keep::Nothing).trim_ascii().is_empty();
        std::mem::replace(&mut self.was_blank, is_blank) && is_blank
    }

    /// Elsewhere, a line that ends soon is passed on as it is.
    fn drops_old_versions(&self) -> bool {
        self.is_on_terminal || self.shown_bar.is_some()
    }

    fn cleaned<'b>(&self, line: &'b [u8]) -> Cow<'b, [u8]> {
        let mut line = self.keep.map_or(line.into(), |keep| escapes::strip(line, keep));
        if self.drops_old_versions() && line.contains(&b'\r') {
            line = last_drawn(&line).1.to_vec().into();
        }
        // A colour must not run on into the next task's line.
        if self.keep.is_some() && line.contains(&0x1b) {
            line.to_mut().extend_from_slice(b"\x1b[0m");
        }
        line
    }

    /// The latest version of the line that has not ended, for the progress display.
    pub fn latest(&self) -> &[u8] {
        last_drawn(&self.bytes).1
    }

    /// When a version of the bar that has not been shown is to be given a line.
    pub fn bar_due(&self) -> Option<Instant> {
        let is_new = || self.shown_bar.as_deref() != Some(&*self.cleaned(self.latest()));
        self.bar_due.filter(|_| !self.latest().is_empty() && is_new())
    }

    pub fn take_bar(&mut self) -> &[u8] {
        self.bar_due = Some(Instant::now() + BAR_INTERVAL);
        let bar = self.cleaned(self.latest()).into_owned();
        self.shown_bar.insert(bar)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lines_are_the_same_wherever_the_output_is_cut() {
        let output =
            b"a\x1b[38;5;196mred\x1b[K\n1%\x1b[1G2%\r\x1b]8;;http://x\x1b\\link\x1b]8;;\x07\n\n\n\x1b[J\nend";
        for cut in 0..output.len() {
            let (mut open, mut lines) = (OpenLine::new(true, true), Vec::new());
            let mut show = |line: &[u8], _| lines.push(String::from_utf8_lossy(line).into_owned());
            open.add(&output[..cut], &mut show);
            open.add(&output[cut..], &mut show);
            open.end(&mut show);
            assert_eq!(lines, ["a\x1b[38;5;196mred\x1b[0m", "link", "", "end"], "cut at {cut}");
        }
    }
}
