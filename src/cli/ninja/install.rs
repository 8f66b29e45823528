//! `weaver ninja --install DIR`: makes the link by which generators find weaver in Ninja's place.

use std::io::{self, Write};
use std::path::Path;

use super::error::NinjaError;
use crate::fingerprint::which;
use crate::report::shell_word;

pub fn install(dir: &Path) -> Result<(), NinjaError> {
    let weaver = std::env::current_exe()?;
    let link = std::path::absolute(dir)?.join("ninja");
    fs_err::create_dir_all(dir)?;
    match std::fs::read_link(&link) {
        // A link from before, perhaps to a weaver that has moved.
        Ok(target) if target.ends_with("weaver") || target == weaver => fs_err::remove_file(&link)?,
        _ if link.symlink_metadata().is_ok() => {
            let message = format!("{} exists, and is no link to weaver", link.display());
            return Err(NinjaError::error(format!(
                "{message}; choose another folder, and put that first on PATH"
            )));
        }
        _ => {}
    }
    fs_err::os::unix::fs::symlink(&weaver, &link)?;
    writeln!(io::stdout(), "{} is now weaver", link.display())?;
    let found = which("ninja", &std::env::var_os("PATH").unwrap_or_default(), Path::new(""));
    if found.is_none_or(|found| found.canonicalize().ok() != weaver.canonicalize().ok()) {
        let folder = link.parent().unwrap_or(dir).to_string_lossy();
        writeln!(
            io::stdout(),
            "put it first on PATH before you configure: export PATH={}:\"$PATH\"",
            shell_word(&folder)
        )?;
    }
    Ok(())
}
