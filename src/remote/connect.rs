//! Opens the [`Store`] at an address. Nothing is sent before the store's first call.

use super::address::Address;
use super::error::RemoteError;
use super::retries::Timeouts;
use super::store::Store;

#[cfg(feature = "remote")]
pub fn connect(address: &Address, timeouts: Timeouts) -> Result<Box<dyn Store>, RemoteError> {
    Ok(Box::new(super::objects::Objects::connect(address, timeouts)?))
}

#[cfg(not(feature = "remote"))]
pub fn connect(_: &Address, _: Timeouts) -> Result<Box<dyn Store>, RemoteError> {
    Err(RemoteError::Store("this weaver was built without the feature `remote`".into()))
}
