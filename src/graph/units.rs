//! Durations (`90s`) and sizes (`2GiB`) as people write them, in a graph or on the command line.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span(pub Duration);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Size(pub u64);

/// `1.5GiB`, at the start of a text.
struct Quantity<'a> {
    number: f64,
    unit: &'a str,
    /// The text after it.
    rest: &'a str,
}

fn quantity(text: &str) -> Option<Quantity<'_>> {
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let rest = text[digits..].trim_start();
    let letters = rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len());
    let number = text[..digits].parse().ok()?;
    Some(Quantity { number, unit: &rest[..letters], rest: rest[letters..].trim_start() })
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const TEN_YEARS: f64 = 3650.0 * 86400.0;
        let bad =
            || format!("`{text}` is not a duration such as `500ms`, `90s`, `5m`, `2h` or `7d`");
        let mut rest = text.trim();
        let mut seconds = 0.0;
        loop {
            let Quantity { number, unit, rest: after } = quantity(rest).ok_or_else(bad)?;
            seconds += number
                * match unit {
                    "ms" => 0.001,
                    "s" => 1.0,
                    "m" | "min" => 60.0,
                    "h" => 3600.0,
                    "d" => 86400.0,
                    "" if number == 0.0 => 0.0,
                    _ => return Err(bad()),
                };
            rest = after;
            if seconds > TEN_YEARS {
                return Err(format!("`{text}` is longer than the limit of ten years"));
            }
            if rest.is_empty() {
                return Ok(Self(Duration::from_secs_f64(seconds)));
            }
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let seconds = self.0.as_secs();
        f.pad(&match seconds {
            0 => format!("{}ms", self.0.as_millis()),
            1..60 if self.0.subsec_millis() == 0 => format!("{seconds}s"),
            1..60 => format!("{:.1}s", self.0.as_secs_f64()),
            60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
            _ => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        })
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bad = || format!("`{text}` is not a size such as `500MB`, `512MiB` or `2GiB`");
        let Some(Quantity { number, unit, rest: "" }) = quantity(text.trim()) else {
            return Err(bad());
        };
        let unit = unit.to_ascii_lowercase();
        let (prefix, suffix) = unit.split_at(unit.len().min(1));
        let power = "kmgt".find(prefix).filter(|_| !prefix.is_empty()).map(|at| at as i32 + 1);
        let factor = match (power, suffix) {
            (None, "") if matches!(prefix, "" | "b") => 1.0,
            (Some(power), "b") => 1000f64.powi(power),
            (Some(power), "" | "i" | "ib") => 1024f64.powi(power),
            _ => return Err(bad()),
        };
        Ok(Self((number * factor) as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.0.max(1).ilog2() / 10).min(4) {
            0 => write!(f, "{} B", self.0),
            power => {
                let unit = ["KiB", "MiB", "GiB", "TiB"][power as usize - 1];
                write!(f, "{:.1} {unit}", self.0 as f64 / (1u64 << (10 * power)) as f64)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        let millis = |text: &str| text.parse::<Span>().ok().map(|span| span.0.as_millis());
        assert_eq!(millis("500ms"), Some(500));
        assert_eq!(millis("1.5s"), Some(1500));
        assert_eq!(millis("1h 30m"), Some(5_400_000));
        assert_eq!(millis("0"), Some(0));
        for bad in ["", "90", "-1s", "1 week", "9999999999999999999999h", "1..s"] {
            assert_eq!(millis(bad), None, "{bad}");
        }
    }

    #[test]
    fn sizes() {
        let bytes = |text: &str| text.parse::<Size>().ok().map(|size| size.0);
        assert_eq!(bytes("2GiB"), Some(2 << 30));
        assert_eq!(bytes("1.5 MB"), Some(1_500_000));
        assert_eq!(bytes("4k"), Some(4096));
        assert_eq!(bytes("12"), Some(12));
        for bad in ["", "GiB", "2 gigs", "-1", "1MB2"] {
            assert_eq!(bytes(bad), None, "{bad}");
        }
    }
}
