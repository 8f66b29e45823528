//! The words of an error, without its place. The code that finds a bad path or placeholder does not
//! know where it was written; its caller adds that.

#[derive(Debug)]
pub struct Diagnostic {
    /// What is wrong.
    pub message: String,
    /// What to do about it.
    pub hint: String,
}

impl Diagnostic {
    pub fn new(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { message: message.into(), hint: hint.into() }
    }
}

/// The hint for a task that reads its own outputs.
pub const USE_MODIFIES: &str = "outputs are cleared before a task runs, and restored from the cache; declare files that it edits in place under `modifies` alone";
