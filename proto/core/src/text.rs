//! Text from people and from peers.

use alloy_primitives::{Address, FixedBytes, hex};
use serde::de::DeserializeOwned;

use crate::internals::limits::MAX_DETAIL_CHARS;

/// What is wrong with a file's text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct TextError {
    /// Where, counted from 1.
    pub line: usize,
    /// What.
    pub cause: String,
}

/// A peer's words as one short line, which can neither forge a log entry nor steer a terminal.
pub fn printable(text: &str) -> String {
    let hidden = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().take(MAX_DETAIL_CHARS).map(|c| if hidden(c) { ' ' } else { c }).collect()
}

/// Whether an execution client's refusal of a transaction means that it has that very one. They share no error codes.
pub fn says_already_known(refusal: &str) -> bool {
    let words = refusal.to_lowercase();
    ["already known", "alreadyknown", "already imported"].iter().any(|phrase| words.contains(phrase))
        || words.starts_with("known transaction")
}

/// Decodes a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    decode_verbatim(bytes).map(|text| text.replace('\u{a0}', " "))
}

/// Like [`decode`], and keeps no-break spaces, which in a password are not a slip of copying.
pub fn decode_verbatim(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find(char::REPLACEMENT_CHARACTER) {
        Some(at) => Err(TextError {
            line: line_at(&text, at),
            cause: "this is not UTF-8 or UTF-16: save the file as UTF-8".into(),
        }),
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(0xfffd, unit));
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

/// Reads the name of an enum's variant in any letter case.
pub(crate) fn any_case<'de, D: serde::Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<T, D::Error> {
    let name: String = serde::Deserialize::deserialize(deserializer)?;
    T::deserialize(serde::de::IntoDeserializer::into_deserializer(name.trim().to_ascii_lowercase()))
}

/// The line, counted from 1, that byte `offset` is on.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// Reads decoded TOML.
pub fn from_toml<T: DeserializeOwned>(text: &str) -> Result<T, TextError> {
    toml::from_str(text).map_err(|error| TextError {
        line: line_at(text, error.span().map_or(0, |span| span.start)),
        cause: printable(error.message()),
    })
}

/// Text that is not the hex that was expected. It never quotes the text, which may be a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum HexError {
    /// It has other characters.
    #[error("expected only the hex digits 0-9 and a-f")]
    Digit,
    /// It is too short or too long.
    #[error("expected {expected} hex digits, found {found}")]
    Length {
        /// Digits needed.
        expected: usize,
        /// Digits there.
        found: usize,
    },
    /// An address in mixed case fails its EIP-55 checksum.
    #[error("the address has a wrong checksum, so it may be mistyped")]
    Checksum,
}

/// Reads hex in either case, with or without `0x` and spaces around it.
pub fn parse_hex<const N: usize>(text: &str) -> Result<FixedBytes<N>, HexError> {
    let digits = hex_digits(text);
    if !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(HexError::Digit);
    }
    hex::decode_to_array(digits).map(FixedBytes).map_err(|_| HexError::Length { expected: 2 * N, found: digits.len() })
}

/// Reads an address like [`parse_hex`], and checks its checksum if it is in mixed case.
pub fn parse_address(text: &str) -> Result<Address, HexError> {
    let address = Address(parse_hex(text)?);
    let digits = hex_digits(text);
    let mixed = digits.contains(char::is_lowercase) && digits.contains(char::is_uppercase);
    if mixed && address.to_checksum(None)[2..] != *digits { Err(HexError::Checksum) } else { Ok(address) }
}

fn hex_digits(text: &str) -> &str {
    let text = text.trim();
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text)
}

/// Numbers as decimal strings, which JavaScript does not round.
pub mod decimal {
    use std::fmt::Display;
    use std::str::FromStr;

    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    /// For `#[serde(with)]`.
    pub fn serialize<S: Serializer>(number: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(number)
    }

    /// For `#[serde(with)]`.
    pub fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(deserializer: D) -> Result<T, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

/// Serde adapters that read with the given parser, and write with `Display`.
macro_rules! lenient {
    ($($module:ident: $type:ty = $parse:expr;)*) => {$(
        pub(crate) mod $module {
            use serde::{Deserialize, Deserializer, Serializer, de::Error};

            pub(crate) fn serialize<S: Serializer>(value: &$type, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(value)
            }

            pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<$type, D::Error> {
                $parse(&String::deserialize(deserializer)?).map_err(D::Error::custom)
            }
        }
    )*};
}

lenient! {
    address: alloy_primitives::Address = super::parse_address;
    hash: alloy_primitives::B256 = super::parse_hex;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_duplicate_is_already_known() {
        let known = ["already known", "AlreadyKnown", "transaction already imported", "Known transaction"];
        assert!(known.into_iter().all(says_already_known));
        let others = ["address already reserved", "nonce has already been used", "unknown transaction type"];
        assert!(!others.into_iter().any(says_already_known));
    }

    #[test]
    fn every_way_to_save_a_file_reads_the_same() {
        let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for text in ["a = 1\né\n", "\u{feff}a = 1\r\né\r\n", "a\u{a0}= 1\ré\r"] {
            for bytes in [text.as_bytes().to_vec(), wide(text, u16::to_le_bytes), wide(text, u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a = 1\né\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_named_with_its_line() {
        assert_eq!(decode(b"a = 1\n# caf\xe9\n").unwrap_err().line, 2);
    }

    #[test]
    fn only_mixed_case_has_a_checksum() {
        let good = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed";
        for text in [good.to_owned(), good.to_lowercase(), good.to_uppercase(), format!(" {} ", &good[2..])] {
            assert_eq!(parse_address(&text).unwrap().to_string(), good);
        }
        assert_eq!(parse_address(&good.replace("5aA", "5AA")), Err(HexError::Checksum));
        assert_eq!(parse_address("0x12"), Err(HexError::Length { expected: 40, found: 2 }));
        assert_eq!(parse_address(&format!("0x{good}")), Err(HexError::Digit));
    }

    #[test]
    fn a_peer_cannot_steer_a_terminal() {
        assert_eq!(printable("a\x1b[2J\r\nb\u{202e}"), "a [2J  b ");
        assert_eq!(printable(&"é".repeat(10_000)).chars().count(), MAX_DETAIL_CHARS);
    }
}
