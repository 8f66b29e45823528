//! What it takes to alter a result as someone with write access to a remote could.

use sha2::{Digest, Sha256};

use crate::harness::Value;

pub fn hex(digest: &[u8]) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Short bytes as weaver hashes them: behind their length.
pub fn field(bytes: &[u8]) -> Vec<u8> {
    [&[u8::try_from(bytes.len()).unwrap()], bytes].concat()
}

/// A result's JSON, and the blobs that follow it.
pub fn unseal(result: &[u8]) -> (Value, &[u8]) {
    let mut parts = result.splitn(3, |&byte| byte == b'\n').skip(1);
    (serde_json::from_slice(parts.next().unwrap()).unwrap(), parts.next().unwrap())
}

/// The result's file, with the right checksum.
pub fn seal(entry: &Value, payload: &[u8]) -> Vec<u8> {
    let body = [entry.to_string().as_bytes(), b"\n", payload].concat();
    [format!("weaver-result {}\n", hex(&Sha256::digest(&body))).into_bytes(), body].concat()
}
