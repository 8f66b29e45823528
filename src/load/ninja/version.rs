//! The version of Ninja that weaver stands in for, and `ninja_required_version`.

/// Generators read it to learn which parts of the language they may use.
pub const VERSION: &str = "1.13.2";

/// The first two numbers. Each is 0 if it is missing.
pub fn major_and_minor(version: &[u8]) -> (u64, u64) {
    let number = |part: &[u8]| {
        let digits = part.iter().take_while(|byte| byte.is_ascii_digit());
        digits.fold(0u64, |number, digit| {
            number.saturating_mul(10).saturating_add((digit - b'0').into())
        })
    };
    let mut numbers = version.split(|&byte| byte == b'.').map(number);
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

pub fn is_supported(required: &[u8]) -> bool {
    major_and_minor(required) <= major_and_minor(VERSION.as_bytes())
}
