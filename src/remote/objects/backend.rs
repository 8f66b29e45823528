//! Sets up `object_store` for an address, with the credentials that the environment has for it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use base64::Engine;
use http::HeaderValue;
use object_store::aws::AmazonS3Builder;
use object_store::http::HttpBuilder;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, RetryConfig};

use super::error;
use super::transport::Transport;
use crate::remote::address::{Address, Scheme};
use crate::remote::error::RemoteError;
use crate::remote::retries::Timeouts;

pub fn open(
    address: &Address,
    timeouts: Timeouts,
    is_hurried: Arc<AtomicBool>,
) -> Result<Box<dyn ObjectStore>, RemoteError> {
    // The transport retries.
    let retry = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    Ok(match address.scheme {
        Scheme::File => {
            // The folder is a prefix of a store at `/`, so that it need not exist, and is not
            // touched before the first request.
            let folder =
                object_store::path::Path::from_absolute_path(percent_decoded(&address.location));
            let folder = folder.map_err(|error| error::from_store(error.into()))?;
            Box::new(PrefixStore::new(LocalFileSystem::new().with_fsync(true), folder))
        }
        Scheme::S3 => {
            let (bucket, prefix) =
                address.location.split_once('/').unwrap_or((&address.location, ""));
            validate_aws_variables(bucket)?;
            let builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry);
            let store =
                builder.with_http_connector(Transport::new(timeouts, is_hurried, None)?).build();
            Box::new(PrefixStore::new(store.map_err(error::from_store)?, prefix))
        }
        Scheme::Http | Scheme::Https => {
            let transport = Transport::new(timeouts, is_hurried, authorization(address)?)?;
            let builder = HttpBuilder::new().with_url(address.to_string()).with_retry(retry);
            Box::new(builder.with_http_connector(transport).build().map_err(error::from_store)?)
        }
    })
}

/// `object_store` panics as it signs a request whose URL or headers are not valid.
fn validate_aws_variables(bucket: &str) -> Result<(), RemoteError> {
    if !bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte)) {
        return Err(RemoteError::Store(format!("`{bucket}` is not the name of a bucket")));
    }
    let is_word = |value: &str| value.bytes().all(|byte| byte.is_ascii_graphic());
    let is_url = |value: &str| {
        value.parse::<http::Uri>().is_ok()
            && reqwest::Url::parse(value).is_ok_and(|url| url.scheme().starts_with("http"))
    };
    let is_name =
        |value: &str| value.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b));
    for (name, value) in std::env::vars_os() {
        let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
        let problem = match &*name {
            "AWS_ACCESS_KEY_ID" | "AWS_SESSION_TOKEN" | "AWS_TOKEN" if !is_word(&value) => {
                "holds a space or a line break"
            }
            "AWS_REGION" | "AWS_DEFAULT_REGION" if !is_name(&value) => {
                "is not the name of a region"
            }
            _ if name.starts_with("AWS_ENDPOINT") && !is_url(&value) => "is not an http(s):// URL",
            _ => continue,
        };
        return Err(RemoteError::Store(format!("{name} {problem}")));
    }
    Ok(())
}

/// The `Authorization` header: from the URL, or else from the `WEAVER_REMOTE_*` variables.
fn authorization(address: &Address) -> Result<Option<HeaderValue>, RemoteError> {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
    let basic = |pair: &[u8]| format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(pair));
    let value = match (&address.credentials, variable("WEAVER_REMOTE_TOKEN")) {
        (Some(pair), _) => {
            let pair = format!("{pair}{}", if pair.contains(':') { "" } else { ":" });
            basic(percent_decoded(&pair).as_os_str().as_encoded_bytes())
        }
        (None, Some(token)) => format!("Bearer {}", token.trim()),
        (None, None) => {
            let Some(user) = variable("WEAVER_REMOTE_USER") else { return Ok(None) };
            let password = variable("WEAVER_REMOTE_PASSWORD").unwrap_or_default();
            basic(format!("{user}:{password}").as_bytes())
        }
    };
    let mut value = HeaderValue::try_from(value)
        .map_err(|_| RemoteError::Store("WEAVER_REMOTE_TOKEN holds a line break".into()))?;
    value.set_sensitive(true);
    Ok(Some(value))
}

pub fn percent_decoded(text: &str) -> PathBuf {
    OsString::from_vec(percent_encoding::percent_decode_str(text).collect()).into()
}
