//! IP packets and their ROHC CRCs, made without the code under test.

/// An IPv4 header, or an IPv6 one if `id` is `None`.
#[derive(Clone)]
pub struct Ip {
    pub id: Option<u16>,
    pub tos: u8,
    pub ttl: u8,
    pub dont_fragment: bool,
    /// The type of each eight-octet extension header, and the octet that fills it.
    pub extensions: Vec<(u8, u8)>,
}

impl Ip {
    pub fn v4(id: u16) -> Self {
        Self { id: Some(id), ..Self::v6() }
    }

    pub fn v6() -> Self {
        Self { id: None, tos: 0, ttl: 64, dont_fragment: false, extensions: Vec::new() }
    }

    pub fn addresses(&self) -> Vec<u8> {
        crate::hex(match self.id {
            Some(_) => "c0000201 ef4d010a",
            None => "20010db8 00000000 00000000 00000001 ff3e0000 00000000 00000000 0000010a",
        })
    }

    /// The header, and which of its octets are CRC-DYNAMIC.
    fn header(&self, protocol: u8, carried: usize) -> (Vec<u8>, &'static [usize]) {
        let type_at = |place: usize| self.extensions.get(place).map_or(protocol, |e| e.0);
        let carried = (carried + 8 * self.extensions.len()) as u16;
        let Some(id) = self.id else {
            let mut header = vec![0x60 | self.tos >> 4, self.tos << 4 | 1, 0x23, 0x45];
            header.extend(carried.to_be_bytes());
            header.extend([type_at(0), self.ttl]);
            header.extend(self.addresses());
            for (place, &(_, fill)) in self.extensions.iter().enumerate() {
                header.extend([type_at(place + 1), 0, fill, fill, fill, fill, fill, fill]);
            }
            return (header, &[4, 5]);
        };
        let mut header = vec![0x45, self.tos];
        header.extend((20 + carried).to_be_bytes());
        header.extend(id.to_be_bytes());
        header.extend([u8::from(self.dont_fragment) << 6, 0, self.ttl, protocol, 0, 0]);
        header.extend(self.addresses());
        let checksum = internet_checksum(&header);
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        (header, &[2, 3, 4, 5, 10, 11])
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Checksum {
    Absent,
    Right,
    Wrong,
}

#[derive(Clone)]
pub struct Packet {
    pub outer: Option<Ip>,
    pub ip: Ip,
    pub port: u16,
    pub checksum: Checksum,
    pub is_rtp: bool,
    pub padding: bool,
    pub extension: bool,
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub csrcs: Vec<u32>,
    pub payload: Vec<u8>,
}

impl Packet {
    pub fn rtp(ip: Ip) -> Self {
        Self {
            outer: None,
            ip,
            port: 46000,
            checksum: Checksum::Absent,
            is_rtp: true,
            padding: false,
            extension: false,
            marker: false,
            payload_type: 96,
            sequence: 0x1000,
            timestamp: 160 * 0x1000 + 7,
            csrcs: Vec::new(),
            payload: b"\x01speech".to_vec(),
        }
    }

    pub fn udp(ip: Ip) -> Self {
        Self { is_rtp: false, ..Self::rtp(ip) }
    }

    /// Moves on by `steps` packets of steady speech.
    pub fn advance(&mut self, steps: u16) {
        self.marker = false;
        self.sequence = self.sequence.wrapping_add(steps);
        self.timestamp = self.timestamp.wrapping_add(160 * u32::from(steps));
        for ip in self.outer.iter_mut().chain([&mut self.ip]) {
            ip.id = ip.id.map(|id| id.wrapping_add(steps));
        }
    }

    /// Each header from the outside in, with the places of its CRC-DYNAMIC octets.
    fn headers(&self) -> Vec<(Vec<u8>, &'static [usize])> {
        let mut rtp = Vec::new();
        if self.is_rtp {
            let flags = u8::from(self.padding) << 5 | u8::from(self.extension) << 4;
            rtp.push(0x80 | flags | self.csrcs.len() as u8);
            rtp.push(u8::from(self.marker) << 7 | self.payload_type);
            rtp.extend(self.sequence.to_be_bytes());
            let words = [self.timestamp, 0x3c91_d4a7].into_iter().chain(self.csrcs.clone());
            rtp.extend(words.flat_map(u32::to_be_bytes));
        }
        let length = 8 + rtp.len() + self.payload.len();
        let mut udp = [5004, self.port, length as u16, 0].map(u16::to_be_bytes).concat();
        let pseudo = [self.ip.addresses(), vec![0, 17], udp[4..6].to_vec()].concat();
        let sum = internet_checksum(&[&pseudo[..], &udp, &rtp, &self.payload].concat());
        udp[6..].copy_from_slice(&u16::to_be_bytes(match self.checksum {
            Checksum::Absent => 0,
            Checksum::Right if sum == 0 => 0xffff,
            Checksum::Right => sum,
            Checksum::Wrong => (sum ^ 0x0100) | 1,
        }));
        let inner = self.ip.header(17, length);
        let tunnelled = if self.ip.id.is_some() { 4 } else { 41 };
        let outer = self.outer.as_ref().map(|ip| ip.header(tunnelled, inner.0.len() + length));
        let rest = [inner, (udp, &[4, 5, 6, 7]), (rtp, &[1, 2, 3, 4, 5, 6, 7])];
        outer.into_iter().chain(rest).collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.headers().into_iter().flat_map(|header| header.0).chain(self.payload.clone()).collect()
    }

    pub fn udp_checksum(&self) -> Vec<u8> {
        self.headers().iter().rev().nth(1).unwrap().0[6..].to_vec()
    }

    /// The CRC of a compressed header: over the static octets, then the dynamic ones.
    pub fn crc(&self, width: usize) -> u8 {
        let mut octets = Vec::new();
        for is_dynamic in [false, true] {
            for (header, dynamic) in self.headers() {
                let places = (0..header.len()).filter(|at| dynamic.contains(at) == is_dynamic);
                octets.extend(places.map(|at| header[at]));
            }
        }
        crc(width, &octets)
    }
}

/// A bit at a time, from the exponents that RFC 3095 5.9 gives.
pub fn crc(width: usize, octets: &[u8]) -> u8 {
    let exponents: &[usize] = match width {
        3 => &[0, 1],
        7 => &[0, 1, 2, 3, 6],
        _ => &[0, 1, 2],
    };
    let polynomial: u8 = exponents.iter().map(|exponent| 1 << (width - 1 - exponent)).sum();
    let bits = octets.iter().flat_map(|octet| (0..8).map(move |place| octet >> place & 1));
    bits.fold(0xff >> (8 - width), |crc, bit| (crc >> 1) ^ (((crc ^ bit) & 1) * polynomial))
}

fn internet_checksum(octets: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = octets.chunks(2).map(word).sum();
    !(((sum - 1) % 0xffff + 1) as u16)
}
