//! SHA-256 digests, and the one way in which several values are hashed together: each behind its
//! length, so that no two different lists of fields hash alike.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest as _, Sha256};

const DIGITS: &[u8; 16] = b"0123456789abcdef";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    /// Fills a digest's place in a stored or hashed record where there is no content to hash.
    pub const ZERO: Self = Self([0; 32]);

    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// Enough digits for a person to tell two digests apart.
    pub fn short(&self) -> String {
        format!("{self:.12}")
    }

    pub fn hex(&self) -> [u8; 64] {
        let mut hex = [0; 64];
        for (pair, byte) in hex.chunks_exact_mut(2).zip(self.0) {
            pair[0] = DIGITS[usize::from(byte >> 4)];
            pair[1] = DIGITS[usize::from(byte & 15)];
        }
        hex
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(str::from_utf8(&self.hex()).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{self:.12}")
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a digest is 64 lower-case hex digits")]
pub struct NotADigest;

impl FromStr for Digest {
    type Err = NotADigest;

    fn from_str(text: &str) -> Result<Self, NotADigest> {
        /// By character. A table, because no branch on random digits can be predicted.
        const VALUES: [u8; 256] = {
            let (mut values, mut value) = ([u8::MAX; 256], 0);
            while value < 16 {
                values[DIGITS[value] as usize] = value as u8;
                value += 1;
            }
            values
        };
        let mut bytes = [0; 32];
        let mut all_bits = 0;
        for (byte, pair) in bytes.iter_mut().zip(text.as_bytes().chunks_exact(2)) {
            let (high, low) = (VALUES[usize::from(pair[0])], VALUES[usize::from(pair[1])]);
            all_bits |= high | low;
            *byte = high << 4 | low;
        }
        if text.len() != 64 || all_bits > 15 {
            return Err(NotADigest);
        }
        Ok(Self(bytes))
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.serialize_str(str::from_utf8(&self.hex()).unwrap_or_default())
        } else {
            serializer.serialize_bytes(&self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return serde_bytes::deserialize(deserializer).map(Self);
        }
        deserializer.deserialize_str(HexVisitor)
    }
}

struct HexVisitor;

impl serde::de::Visitor<'_> for HexVisitor {
    type Value = Digest;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a digest")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Digest, E> {
        text.parse().map_err(E::custom)
    }
}

/// Bytes that the cache holds, named by their digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Blob {
    pub digest: Digest,
    pub size: u64,
}

impl Blob {
    pub fn of(bytes: &[u8]) -> Self {
        Self { digest: Digest::of(bytes), size: bytes.len() as u64 }
    }
}

/// Most fields are a few bytes, which are cheaper to gather than to hand over one by one.
pub struct Hasher {
    sha: Sha256,
    pending: [u8; 256],
    pending_length: usize,
}

impl Default for Hasher {
    fn default() -> Self {
        Self { sha: Sha256::new(), pending: [0; 256], pending_length: 0 }
    }
}

impl Hasher {
    /// Starts a hash of fields. `purpose` is a domain separator: equal fields hashed for two
    /// purposes give two digests.
    pub fn of(purpose: &str) -> Self {
        let mut hasher = Self::default();
        hasher.field(purpose);
        hasher
    }

    pub fn field(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        self.count(bytes.len());
        self.stream(bytes);
        self
    }

    pub fn digest(&mut self, digest: &Digest) -> &mut Self {
        self.field(digest.0)
    }

    pub fn list(&mut self, items: impl ExactSizeIterator<Item: AsRef<[u8]>>) -> &mut Self {
        self.count(items.len());
        for item in items {
            self.field(item);
        }
        self
    }

    /// Adds a piece of one long value, such as a file's content, with no length before it.
    #[inline]
    pub fn stream(&mut self, bytes: &[u8]) {
        let end = self.pending_length + bytes.len();
        match self.pending.get_mut(self.pending_length..end) {
            Some(room) => {
                room.copy_from_slice(bytes);
                self.pending_length = end;
            }
            None => self.hand_over(bytes),
        }
    }

    #[inline(never)]
    fn hand_over(&mut self, bytes: &[u8]) {
        self.sha.update(&self.pending[..std::mem::take(&mut self.pending_length)]);
        self.sha.update(bytes);
    }

    pub fn finish(&mut self) -> Digest {
        self.hand_over(&[]);
        Digest(self.sha.finalize_reset().into())
    }

    /// LEB128, which keeps most keys within a few SHA-256 blocks.
    #[inline]
    fn count(&mut self, mut count: usize) {
        while count >= 0x80 {
            self.stream(&[count as u8 | 0x80]);
            count >>= 7;
        }
        self.stream(&[count as u8]);
    }
}

/// Encodes a file with its own checksum: a line with `magic` and the digest of the rest, `head` as
/// a line of JSON, and then `payload`.
pub fn seal(magic: &str, head: &impl Serialize, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1024 + payload.len());
    // The first 64 newlines hold the place of the checksum.
    bytes.extend(magic.bytes().chain([b' ']).chain([b'\n'; 65]));
    let body = bytes.len();
    // Writing to memory cannot fail, and every map in a head has strings for keys.
    let _ = serde_json::to_writer(&mut bytes, head);
    bytes.push(b'\n');
    bytes.extend_from_slice(payload);
    let checksum = Digest::of(&bytes[body..]).hex();
    bytes[magic.len() + 1..body - 1].copy_from_slice(&checksum);
    bytes
}

/// The JSON and the payload of what [`seal`] made.
pub fn unseal<'a>(magic: &str, bytes: &'a [u8]) -> Result<(&'a [u8], &'a [u8]), &'static str> {
    const DAMAGED: &str = "its checksum is wrong";
    let rest = bytes.strip_prefix(magic.as_bytes()).and_then(|rest| rest.strip_prefix(b" "));
    let (checksum, body) = rest.and_then(|rest| rest.split_at_checked(65)).ok_or(DAMAGED)?;
    if checksum.strip_suffix(b"\n") != Some(&Digest::of(body).hex()) {
        return Err(DAMAGED);
    }
    let end = memchr::memchr(b'\n', body).ok_or(DAMAGED)?;
    Ok((&body[..end], &body[end + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_published_test_vector() {
        let hex = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        assert_eq!(Digest::of("abc").to_string(), hex);
        assert_eq!(hex.parse::<Digest>().unwrap(), Digest::of("abc"));
    }

    #[test]
    fn moving_a_byte_between_fields_changes_the_hash() {
        let hash = |a: &str, b: &str| Hasher::of("test").field(a).field(b).finish();
        assert_ne!(hash("ab", "c"), hash("a", "bc"));
    }
}
