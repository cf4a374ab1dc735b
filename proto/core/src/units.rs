//! Amounts as people write them: `0.01 ether`, `5gwei`, `100 wei`.

/// Wei in a gwei.
pub const GWEI: u128 = 1_000_000_000;
/// Wei in an ether.
pub const ETHER: u128 = GWEI * GWEI;

/// Text that is no amount.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an amount: {cause}")]
pub struct AmountError {
    text: String,
    cause: &'static str,
}

/// Reads an amount into wei. The unit is required, because a guess could be wrong by a factor of 10^18.
pub fn parse_wei(text: &str) -> Result<u128, AmountError> {
    let error = |cause| AmountError { text: text.to_owned(), cause };
    let trimmed = text.trim();
    let (number, unit) = trimmed.split_at(trimmed.find(char::is_alphabetic).unwrap_or(trimmed.len()));
    let number = number.trim().replace('_', "");
    let decimals = match unit.to_ascii_lowercase().as_str() {
        "ether" | "eth" => 18,
        "gwei" => 9,
        "wei" => 0,
        "" if number == "0" => 0,
        _ => return Err(error("end it with ether, gwei or wei, as in \"0.01 ether\"")),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    if whole.len() + fraction.len() == 0 || !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return Err(error("write the number in digits, with a point before any decimals"));
    }
    let fraction = fraction.trim_end_matches('0');
    if fraction.len() > decimals {
        return Err(error("it has a fraction of a wei"));
    }
    format!("0{whole}{fraction:0<decimals$}").parse().map_err(|_| error("it is too large"))
}

/// Writes wei exactly, in the unit that reads best.
pub fn format_wei(wei: u128) -> String {
    let (unit, size, decimals) = match wei {
        _ if wei >= ETHER / 10_000 => ("ether", ETHER, 18),
        _ if wei >= GWEI / 1_000 => ("gwei", GWEI, 9),
        _ => ("wei", 1, 0),
    };
    let number = format!("{}.{:0>decimals$}", wei / size, wei % size);
    format!("{} {unit}", number.trim_end_matches('0').trim_end_matches('.'))
}

/// Writes an estimate, rounded up to two digits.
pub fn format_roughly(wei: u128) -> String {
    let step = 10u128.pow(wei.checked_ilog10().unwrap_or(0).saturating_sub(1));
    format_wei(wei.div_ceil(step).saturating_mul(step))
}

pub(crate) mod wei {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(wei: &u128, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&super::format_wei(*wei))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u128, D::Error> {
        super::parse_wei(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

/// A length of time in its two largest units.
pub fn span(secs: u64) -> String {
    let parts = [(secs / 86_400, "d"), (secs / 3_600 % 24, "h"), (secs / 60 % 60, "min"), (secs % 60, "s")];
    let shown = parts.iter().skip_while(|(count, _)| *count == 0).take(2).filter(|(count, _)| *count > 0);
    let shown: Vec<String> = shown.map(|(count, unit)| format!("{count} {unit}")).collect();
    if shown.is_empty() { "0 s".into() } else { shown.join(" ") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_has_at_most_two_units() {
        assert_eq!([0, 59, 3_661, 86_401, 90_061].map(span), ["0 s", "59 s", "1 h 1 min", "1 d", "1 d 1 h"]);
    }

    #[test]
    fn amounts_are_read_as_people_write_them() {
        for (text, wei) in
            [("0.01 ether", ETHER / 100), ("5gwei", 5 * GWEI), (" 1_000 WEI ", 1000), (".5 ETH", ETHER / 2), ("0", 0)]
        {
            assert_eq!(parse_wei(text), Ok(wei), "{text}");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        let huge = format!("{} ether", u128::MAX);
        for text in ["1", "", "ether", "1,5 ether", "-1 wei", "1.5 wei", "1e18 wei", "1.2.3 ether", "1 btc", &huge] {
            assert!(parse_wei(text).is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_written_reads_back_exactly() {
        assert_eq!(
            [0, 10, 5 * GWEI, ETHER / 100, 10 * ETHER].map(format_wei),
            ["0 wei", "10 wei", "5 gwei", "0.01 ether", "10 ether"]
        );
        for wei in [1, GWEI - 1, GWEI + 1, ETHER + 1, u128::MAX] {
            assert_eq!(parse_wei(&format_wei(wei)), Ok(wei));
        }
    }
}
