//! Lua 5.4's sources, from the `lua-src` crate, with a `main.c` of ours.

use std::path::{Path, PathBuf};
use std::process::Command;

/// Copies them into `folder`, and returns the names of the C files without `.c`.
pub fn copy_to(folder: &Path) -> Vec<String> {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR"));
    let arguments = ["metadata", "--format-version=1", "--locked", "--filter-platform=host-tuple"];
    let output =
        Command::new(env!("CARGO")).args(arguments).current_dir(repository).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let package = metadata["packages"]
        .as_array()
        .unwrap()
        .iter()
        .find(|package| package["name"] == "lua-src")
        .unwrap();
    let list = |folder: &Path| -> Vec<PathBuf> {
        folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
    };
    let versions = list(Path::new(package["manifest_path"].as_str().unwrap()).parent().unwrap());
    let lua = versions
        .iter()
        .find(|path| path.file_name().unwrap().to_string_lossy().starts_with("lua-5.4"))
        .unwrap();
    std::fs::create_dir_all(folder).unwrap();
    let mut units = Vec::new();
    for source in list(lua).into_iter().chain([repository.join("testdata/lua/main.c")]) {
        let name = source.file_name().unwrap().to_str().unwrap();
        std::fs::write(folder.join(name), std::fs::read(&source).unwrap()).unwrap();
        units.extend(name.strip_suffix(".c").map(str::to_owned));
    }
    units.sort();
    units
}
