//! `NINJA_STATUS`: what comes before an edge's description in a status line.

use std::collections::VecDeque;
use std::time::Duration;

const DEFAULT: &str = "[%f/%t] ";
const PLACEHOLDERS: &str = "%stpPrufocewEW";

pub struct StatusFormat(String);

/// How far a build has come.
#[derive(Default)]
pub(super) struct Tally {
    pub total: usize,
    pub started: usize,
    pub running: usize,
    pub finished: usize,
    pub elapsed: Duration,
    /// When the last few edges finished, as many as run at once.
    pub recent: VecDeque<Duration>,
}

impl StatusFormat {
    /// `None` is the default. The error is for the person.
    pub fn parse(text: Option<String>) -> Result<Self, String> {
        let text = text.unwrap_or(DEFAULT.into());
        let mut characters = text.chars();
        while characters.any(|it| it == '%') {
            let letter = characters.next();
            if !letter.is_some_and(|it| PLACEHOLDERS.contains(it)) {
                return Err(format!(
                    "unknown placeholder '%{}' in $NINJA_STATUS",
                    String::from_iter(letter)
                ));
            }
        }
        Ok(Self(text))
    }

    pub(super) fn render(&self, tally: &Tally) -> String {
        let mut line = String::new();
        let mut characters = self.0.chars();
        while let Some(character) = characters.next() {
            match character {
                '%' => line += &tally.placeholder(characters.next().unwrap_or('%')),
                other => line.push(other),
            }
        }
        line
    }
}

impl Tally {
    fn placeholder(&self, letter: char) -> String {
        let elapsed = self.elapsed.as_secs_f64();
        let remaining = (self.finished > 0).then(|| {
            elapsed * self.total.saturating_sub(self.finished) as f64 / self.finished as f64
        });
        let rate = |count: usize, seconds: f64| match count as f64 / seconds {
            rate if rate.is_finite() => format!("{rate:.1}"),
            _ => "?".into(),
        };
        match letter {
            's' => self.started.to_string(),
            't' => self.total.to_string(),
            'r' => self.running.to_string(),
            'u' => self.total.saturating_sub(self.started).to_string(),
            'f' => self.finished.to_string(),
            'p' | 'P' => format!("{:3}%", 100 * self.finished / self.total.max(1)),
            'o' => rate(self.finished, elapsed),
            'c' => {
                let span =
                    self.recent.back().zip(self.recent.front()).map(|(&last, &first)| last - first);
                rate(self.recent.len(), span.unwrap_or_default().as_secs_f64())
            }
            'e' => format!("{elapsed:.3}"),
            'w' => clock(elapsed),
            'E' => remaining.map_or("?".into(), |seconds| format!("{seconds:.3}")),
            'W' => remaining.map_or("?".into(), clock),
            other => other.into(),
        }
    }
}

fn clock(seconds: f64) -> String {
    match seconds as u64 {
        whole @ ..3600 => format!("{:02}:{:02}", whole / 60, whole % 60),
        whole => format!("{}:{:02}:{:02}", whole / 3600, whole / 60 % 60, whole % 60),
    }
}
