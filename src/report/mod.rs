//! Renders events and records for people and programs. Names, values and logs are users' text, and
//! each format escapes them in its own way.

pub mod chrome_trace;
mod console;
pub mod diagram;
pub mod explanation;
pub mod github;
pub mod html;
mod junit;
mod lines;
pub mod plan;
mod progress;
pub mod status;
mod stream;
mod summary;
mod text;

pub use self::console::{Console, OutputMode, Settings, Verbosity};
pub use summary::{Entry, RunSummary, State};
pub use text::{Paint, printable, shell_word, table};
