//! Reads the values of a `{ file }` axis: CSV, TSV, JSON, JSON Lines, or one text a line. What is
//! ambiguous or broken is refused with its line, and no row is dropped without a warning or a note.

mod json;
mod preamble;
mod read;
mod rows;
mod table;

pub use read::read;
pub use rows::{Row, field_of};
