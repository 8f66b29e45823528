//! Which runner serves an executor, and the headers that a server is given.

use std::io;
use std::str::FromStr;

use super::Runner;
use super::slurm::Slurm;
use crate::runs::{Executor, Workspace};

/// Sent with every call to a server. It may be a credential, so it is never printed.
#[derive(Clone)]
#[cfg_attr(not(feature = "reapi"), expect(dead_code))]
pub struct Header {
    pub(super) name: String,
    pub(super) value: String,
}

impl FromStr for Header {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, value) = text.split_once(['=', ':']).ok_or("it is not NAME=VALUE")?;
        let (name, value) = (name.trim().to_ascii_lowercase(), value.trim().to_owned());
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if name.is_empty() || name.ends_with("-bin") || !name.bytes().all(is_name) {
            return Err(
                "its name may hold letters, digits, `-`, `_` and `.`, and not end in `-bin`",
            );
        }
        match value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) {
            true => Ok(Self { name, value }),
            false => Err("its value must be printable ASCII"),
        }
    }
}

/// `None` for this machine. Nothing is sent before the first job.
pub fn runner_of(
    executor: &Executor,
    workspace: &Workspace,
    #[cfg_attr(not(feature = "reapi"), expect(unused_variables))] headers: &[Header],
) -> io::Result<Option<Box<dyn Runner>>> {
    Ok(match executor {
        Executor::Local => None,
        Executor::Slurm => Some(Box::new(Slurm::new(workspace)?)),
        #[cfg(feature = "reapi")]
        Executor::Reapi { .. } => {
            Some(Box::new(super::reapi::Reapi::new(workspace, executor, headers)?))
        }
        #[cfg(not(feature = "reapi"))]
        Executor::Reapi { .. } => {
            return Err(crate::runs::RemoteFault::error(
                "this weaver was built without the feature `reapi`",
            ));
        }
    })
}
