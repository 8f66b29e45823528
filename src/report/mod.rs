//! Renders events and records for people and programs. Names, values and logs are users' text, and
//! each format escapes them in its own way.

pub mod audit;
pub mod chrome_trace;
mod console;
pub mod diagram;
mod effective_status;
pub mod explanation;
mod fit;
pub mod github;
pub mod html;
mod junit;
mod last_lines;
mod lines;
pub mod ninja;
mod open_line;
mod output_buffer;
mod phrases;
pub mod plan;
mod progress;
mod screen;
mod settings;
pub mod status;
mod stream;
mod summary;
mod text;

pub use self::console::Console;
pub use phrases::{abbreviate, request_text, settings_text};
pub use settings::{OutputMode, Settings, Verbosity};
pub use summary::RunSummary;
pub use text::{Paint, printable, shell_word, table};
