//! The URL of a remote. Its credentials are kept apart from the rest, so that neither `Display` nor
//! an error can print them.

use std::fmt;
use std::str::FromStr;

#[derive(Clone)]
#[cfg_attr(not(feature = "remote"), expect(dead_code))]
pub struct Address {
    pub(super) scheme: Scheme,
    /// What follows `://` and any credentials, with no slash at its end.
    pub(super) location: String,
    /// `user:password`, as the URL spells it.
    pub(super) credentials: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scheme {
    S3,
    Http,
    Https,
    File,
}

impl Scheme {
    const ALL: [Self; 4] = [Self::S3, Self::Http, Self::Https, Self::File];

    fn name(self) -> &'static str {
        match self {
            Self::S3 => "s3",
            Self::Http => "http",
            Self::Https => "https",
            Self::File => "file",
        }
    }
}

impl Address {
    /// Plain HTTP has neither listings nor create-only writes.
    pub fn can_hold_run_keys(&self) -> bool {
        matches!(self.scheme, Scheme::S3 | Scheme::File)
    }
}

/// An error never repeats the URL, which may hold a password.
impl FromStr for Address {
    type Err = &'static str;

    fn from_str(url: &str) -> Result<Self, Self::Err> {
        let (name, rest) = url.trim().split_once("://").unwrap_or_default();
        let scheme = Scheme::ALL
            .into_iter()
            .find(|scheme| name.eq_ignore_ascii_case(scheme.name()))
            .ok_or("it does not begin with s3://, http://, https:// or file://")?;
        let (credentials, location) = match (scheme, rest.rsplit_once('@')) {
            (Scheme::File, _) => (None, rest.strip_prefix("localhost").unwrap_or(rest)),
            (_, None) => (None, rest),
            (Scheme::S3, Some(_)) => return Err("S3 takes its credentials from AWS_* variables"),
            (_, Some((before, _))) if before.contains('/') => {
                return Err("write a `/` in a password as %2F, and an `@` in a path as %40");
            }
            (_, Some((credentials, location))) => (Some(credentials.to_owned()), location),
        };
        let location = location.trim_end_matches('/');
        if scheme == Scheme::File {
            if !location.starts_with('/') {
                return Err("a folder is named by its absolute path, as in file:///mnt/cache");
            }
        } else if location.is_empty() || location.starts_with('/') {
            return Err("it names no host or bucket");
        } else if location.contains(['?', '#']) {
            return Err("it cannot have a query or a fragment");
        }
        Ok(Self { scheme, location: location.to_owned(), credentials })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}", self.scheme.name(), self.location)
    }
}
