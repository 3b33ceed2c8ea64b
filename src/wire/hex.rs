//! Hexadecimal as people type it.

use std::fmt;

/// Decodes digits of either case, with an optional `0x` and any white space.
pub fn decode(text: &str) -> Option<Vec<u8>> {
    let text = text.trim();
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    let mut nibbles = digits.chars().filter(|c| !c.is_whitespace()).map(|c| c.to_digit(16));
    let mut octets = Vec::with_capacity(digits.len() / 2);
    while let Some(high) = nibbles.next() {
        octets.push((high? << 4 | nibbles.next()??) as u8);
    }
    Some(octets)
}

/// Shows octets in lower case.
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|octet| write!(f, "{octet:02x}"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::testing::seeded;

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn only_pairs_of_hex_digits_decode(text in "[0-9a-gA-F é]{0,8}") {
            let digits = text.replace(' ', "").to_lowercase();
            let is_hex = digits.len().is_multiple_of(2) && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
            prop_assert_eq!(decode(&text).map(|bytes| Hex(&bytes).to_string()), is_hex.then_some(digits));
        }
    }
}
