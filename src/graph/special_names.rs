//! File names that weaver treats specially wherever they appear: its own state, git's, and Python's
//! bytecode.

/// The folder, at the top of the workspace, in which weaver keeps its state.
pub const STATE_DIR: &str = ".weaver";

/// Names that no glob matches, at any depth.
pub const RESERVED_NAMES: [&str; 2] = [STATE_DIR, ".git"];

/// Python writes one wherever it imports from, so it counts only where a graph names it.
pub const BYTECODE_FOLDER: &str = "__pycache__";

/// Whether the declaration of an input or an output asks for bytecode.
pub fn names_bytecode(text: &[u8]) -> bool {
    text.ends_with(b".pyc") || memchr::memmem::find(text, BYTECODE_FOLDER.as_bytes()).is_some()
}

pub fn is_in_bytecode_folder(path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/').any(|name| name == BYTECODE_FOLDER.as_bytes())
}
