//! Beyond one machine. What needs no server runs against a folder; the rest needs `.ci/install`.

mod declarations;
mod executors;
mod faults;
pub mod forgery;
mod grpc_proxy;
mod http_proxy;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod observed;
mod reapi;
mod reapi_servers;
mod recipes;
mod remote_cache;
mod run_keys;
mod servers;
mod slurm;
mod slurm_limits;
mod slurm_site;
mod store_answers;
mod stores;
mod unwell_caches;

/// One scenario as a test for each store.
macro_rules! on_stores {
    ($scenario:ident: folder $(, $store:ident)*) => {
        mod $scenario {
            #[test]
            fn folder() {
                super::$scenario(&super::Store::folder());
            }
            $(
                #[test]
                #[ignore = "needs a server from .ci/install"]
                fn $store() {
                    super::$scenario(&super::Store::$store());
                }
            )*
        }
    };
}
use on_stores;
