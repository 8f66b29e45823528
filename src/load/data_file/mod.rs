//! Reads a TOML, JSON or YAML file as one value: parameters, a keyed input, or a package's manifest.

mod read;
mod yaml;

pub use read::{MAX_SIZE, parse, read};
pub use yaml::parse_yaml;
