//! The three CRCs of RFC 3095 5.9.
//!
//! They take four octets a step, since an octet a step would be most of a packet's cost.

/// `tables[n][octet]` is the CRC of `octet` followed by `n` zeros.
type Tables = [[u8; 256]; 4];

static TABLES_3: Tables = tables(0x06);
static TABLES_7: Tables = tables(0x79);
static TABLES_8: Tables = tables(0xe0);

const fn tables(reflected_polynomial: u8) -> Tables {
    let mut tables = [[0; 256]; 4];
    let mut octet = 0;
    while octet < 256 {
        let mut crc = octet as u8;
        let mut bit = 0;
        while bit < 32 {
            crc = (crc >> 1) ^ ((crc & 1) * reflected_polynomial);
            tables[bit / 8][octet] = crc;
            bit += 1;
        }
        octet += 1;
    }
    tables
}

/// A CRC under way.
#[derive(Clone, Copy)]
pub struct Crc {
    tables: &'static Tables,
    pub value: u8,
}

impl Crc {
    pub const THREE: Self = Self { tables: &TABLES_3, value: 0x07 };
    pub const SEVEN: Self = Self { tables: &TABLES_7, value: 0x7f };
    pub const EIGHT: Self = Self { tables: &TABLES_8, value: 0xff };

    #[inline(always)]
    #[must_use]
    pub fn over(mut self, octets: &[u8]) -> Self {
        let after = |zeros: usize, octet: u8| self.tables[zeros][usize::from(octet)];
        let (words, rest) = octets.as_chunks();
        for &[a, b, c, d] in words {
            self.value = after(0, d) ^ after(1, c) ^ after(2, b) ^ after(3, a ^ self.value);
        }
        self.value = match *rest {
            [a] => after(0, a ^ self.value),
            [a, b] => after(0, b) ^ after(1, a ^ self.value),
            [a, b, c] => after(0, c) ^ after(1, b) ^ after(2, a ^ self.value),
            _ => self.value,
        };
        self
    }
}

#[cfg(test)]
mod tests {
    use super::Crc;

    #[test]
    fn gives_the_catalogued_check_values() {
        let checks = [Crc::THREE, Crc::SEVEN, Crc::EIGHT].map(|crc| crc.over(b"123456789").value);
        assert_eq!(checks, [0x06, 0x53, 0xd0]);
    }
}
