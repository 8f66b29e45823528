//! A header from `--executor-header`, which is sent with every call to an executor's server. It may
//! be a credential, so it is never printed, not even in an error about it.

use std::str::FromStr;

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
        let name = name.trim().to_ascii_lowercase();
        let value = value.trim().to_owned();
        let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if name.is_empty() || name.ends_with("-bin") || !name.bytes().all(is_name_byte) {
            return Err(
                "its name may hold letters, digits, `-`, `_` and `.`, and not end in `-bin`",
            );
        }
        if !value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) {
            return Err("its value must be printable ASCII");
        }
        Ok(Self { name, value })
    }
}
