//! The graph of a manifest in the current folder, with what earlier builds there have learned.

use std::os::unix::ffi::OsStringExt;

use crate::graph::Graph;
use crate::load::ninja::{self, LearnedInput, Manifest, ManifestError, PhonyCycle};
use crate::runs::Learned;

pub fn declare(manifest: &Manifest) -> Result<Graph, ManifestError> {
    let root = std::env::current_dir()
        .map_err(|error| ManifestError::new(format!("the current folder is lost: {error}")))?;
    let learned = Learned::of_build_folder();
    let inputs = learned.inputs.iter().flat_map(|(reader, inputs)| {
        inputs.iter().map(move |input| LearnedInput {
            reader,
            path: &input.path.0,
            is_listed: input.listed,
        })
    });
    ninja::declare(manifest, &root.into_os_string().into_vec(), &Vec::from_iter(inputs))
}

/// For the commands that only ask about a build, such as `weaver explain`.
pub fn load(file: &str) -> Result<Graph, ManifestError> {
    declare(&ninja::with_readable_dyndeps(ninja::load(file.as_bytes(), PhonyCycle::Warn)?))
}
