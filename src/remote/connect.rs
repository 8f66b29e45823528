//! Opens the [`Store`] at an address. Nothing is sent before the store's first call.

use std::io;

use super::address::Address;
use super::store::{Store, Timeouts};

#[cfg(feature = "remote")]
pub fn connect(address: &Address, timeouts: Timeouts) -> io::Result<Box<dyn Store>> {
    Ok(Box::new(super::objects::Objects::connect(address, timeouts)?))
}

#[cfg(not(feature = "remote"))]
pub fn connect(_: &Address, _: Timeouts) -> io::Result<Box<dyn Store>> {
    Err(crate::runs::RemoteFault::error("this weaver was built without the feature `remote`"))
}
