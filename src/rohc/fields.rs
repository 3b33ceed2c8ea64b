//! The header fields of one packet, and the IP, UDP and RTP headers that they make.

use std::time::Duration;

use etherparse::checksum::Sum16BitWords;

use super::crc::Crc;
use super::list::{Kind, List, Tables};
use super::reader::Bits;
use super::{Error, Version};

pub const IPV4_IN_IP: u8 = 4;
pub const UDP: u8 = 17;
pub const IPV6_IN_IP: u8 = 41;
pub const UDP_HEADER: usize = 8;
pub const RTP_HEADER: usize = 12;

/// The fields of an IPv4 or IPv6 header.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Ip {
    pub is_v6: bool,
    /// Source, then destination. IPv4 uses the first eight octets.
    pub addresses: [u8; 32],
    pub flow_label: u32,
    /// What follows the extension headers.
    pub protocol: u8,
    pub tos: u8,
    pub ttl: u8,
    pub dont_fragment: bool,
    pub id: u16,
    /// RND: the ID is sent whole in every packet.
    pub id_is_random: bool,
    /// The opposite of NBO: the ID counts in little-endian order.
    pub id_is_swapped: bool,
    /// Version 2's behaviour "zero". In version 1 it is SID of RFC 3843 3.3, which the `rohc`
    /// library sets in these profiles too.
    pub id_is_constant: bool,
    pub extensions: List,
}

impl Ip {
    /// Whether the ID bits of a compressed header can refer to this header.
    #[inline]
    pub fn has_compressed_id(&self) -> bool {
        !self.is_v6 && !self.id_is_random
    }

    /// The ID as the sender counts it.
    #[inline]
    pub fn counter(&self) -> u16 {
        if self.id_is_swapped { self.id.swap_bytes() } else { self.id }
    }

    /// The ID when the sender has counted to `counter`.
    #[inline]
    pub fn id_at(&self, counter: u16) -> u16 {
        match self.has_compressed_id() && !self.id_is_constant {
            true if self.id_is_swapped => counter.swap_bytes(),
            true => counter,
            false => self.id,
        }
    }

    #[inline]
    pub fn address_pair(&self) -> &[u8] {
        &self.addresses[..if self.is_v6 { 32 } else { 8 }]
    }

    #[inline]
    fn length(&self, kind: Kind, tables: &Tables) -> Result<usize, Error> {
        let fixed = if self.is_v6 { 40 } else { 20 };
        let mut indexes = self.extensions.indexes().iter();
        indexes.try_fold(fixed, |length, &index| Ok(length + tables.item(kind, index)?.len()))
    }

    /// Appends the header of a packet of `length` octets, and feeds its CRC-STATIC octets to `crc`.
    #[inline(always)]
    fn write(
        &self,
        length: u16,
        kind: Kind,
        tables: &Tables,
        crc: Crc,
        out: &mut Vec<u8>,
    ) -> Result<(Crc, Changing), Error> {
        let extensions = self.extensions.indexes();
        let type_at = |place: usize| match extensions.get(place) {
            Some(&index) => tables.item(kind, index).map(|item| item[0]),
            None => Ok(self.protocol),
        };
        let next = type_at(0)?;
        let (mut crc, changing) = if self.is_v6 {
            let start = (6 << 28 | u32::from(self.tos) << 20 | self.flow_label).to_be_bytes();
            let payload_length = (length - 40).to_be_bytes();
            let [a, b, c, d] = start;
            out.extend_from_slice(&[
                a,
                b,
                c,
                d,
                payload_length[0],
                payload_length[1],
                next,
                self.ttl,
            ]);
            out.extend_from_slice(&self.addresses);
            let crc = crc.over(&start).over(&[next, self.ttl]).over(&self.addresses);
            (crc, Changing::V6(payload_length))
        } else {
            let flags = u8::from(self.dont_fragment) << 6;
            let ([l0, l1], [i0, i1]) = (length.to_be_bytes(), self.id.to_be_bytes());
            let start = [0x45, self.tos, l0, l1, i0, i1, flags, 0];
            let addresses = &self.addresses[..8];
            let sum = Sum16BitWords::new().add_8bytes(start).add_2bytes([self.ttl, next]);
            let [c0, c1] = sum.add_slice(addresses).ones_complement().to_ne_bytes();
            out.extend_from_slice(&start);
            out.extend_from_slice(&[self.ttl, next, c0, c1]);
            out.extend_from_slice(addresses);
            let crc = crc.over(&[0x45, self.tos, flags, 0, self.ttl, next]).over(addresses);
            (crc, Changing::V4([l0, l1, i0, i1, c0, c1]))
        };
        for (place, &index) in extensions.iter().enumerate() {
            let start = out.len();
            out.extend_from_slice(tables.item(kind, index)?);
            out[start] = type_at(place + 1)?;
            crc = crc.over(&out[start..]);
        }
        Ok((crc, changing))
    }
}

/// The CRC-DYNAMIC octets of an IP header, which the CRC takes after all others (RFC 3095 5.9.2).
enum Changing {
    Absent,
    V4([u8; 6]),
    V6([u8; 2]),
}

impl Changing {
    #[inline(always)]
    fn feed(&self, crc: Crc) -> Crc {
        match self {
            Self::Absent => crc,
            Self::V4(octets) => crc.over(octets),
            Self::V6(octets) => crc.over(octets),
        }
    }
}

/// The fields of the RTP header other than the sequence number, and how its timestamp moves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rtp {
    pub ssrc: [u8; 4],
    pub version: u8,
    pub padding: bool,
    pub extension: bool,
    pub marker: bool,
    pub payload_type: u8,
    pub timestamp: u32,
    /// TS_STRIDE. TS_SCALED and TS_OFFSET are not kept: they are the quotient and remainder of the
    /// timestamp, which makes them right again after it wraps.
    pub stride: u32,
    /// TIME_STRIDE in milliseconds; zero unless timer-based compression is on.
    pub time_stride: u32,
    pub csrcs: List,
}

impl Rtp {
    /// The timestamp of the packet `steps` sequence numbers on, if the sender has not paused.
    #[inline]
    pub fn timestamp_after(&self, steps: i32) -> u32 {
        self.timestamp.wrapping_add(self.stride.wrapping_mul(steps.cast_unsigned()))
    }

    /// The timestamp whose scaled value ends in `bits`, in a packet that came `elapsed` after this
    /// one. `None` without a stride.
    #[inline]
    pub fn scaled_timestamp(&self, bits: Bits, elapsed: Duration) -> Option<u32> {
        let scaled = self.timestamp.checked_div(self.stride)?;
        let scaled = match (elapsed.as_millis() as u32).checked_div(self.time_stride) {
            Some(ticks) => bits.decode(scaled.wrapping_add(ticks), (1 << (bits.count - 1)) - 1),
            None => bits.decode(scaled, bits.quarter()),
        };
        Some(scaled.wrapping_mul(self.stride).wrapping_add(self.timestamp % self.stride))
    }
}

impl Default for Rtp {
    fn default() -> Self {
        Self {
            ssrc: [0; 4],
            version: 2,
            padding: false,
            extension: false,
            marker: false,
            payload_type: 0,
            timestamp: 0,
            stride: 1,
            time_stride: 0,
            csrcs: List::default(),
        }
    }
}

/// All that is known of a packet's headers. Those of the last packet are the next one's reference.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Fields {
    pub version: Version,
    /// Version 2 only.
    pub reorder_ratio: u8,
    pub outer: Option<Ip>,
    pub inner: Ip,
    pub ports: [u8; 4],
    /// Whether compressed headers carry the UDP checksum.
    pub has_checksum: bool,
    pub checksum: u16,
    /// The MSN: RTP's, or in the UDP profile one that the compressor makes up.
    pub sequence: u16,
    pub rtp: Option<Rtp>,
}

impl Fields {
    /// Whether the static parts are the same.
    pub fn is_same_flow(&self, other: &Self) -> bool {
        let of_ip = |ip: Ip| (ip.is_v6, ip.addresses, ip.flow_label);
        let of = |fields: &Self| {
            let ssrc = fields.rtp.map(|rtp| rtp.ssrc);
            (fields.outer.map(of_ip), of_ip(fields.inner), fields.ports, ssrc)
        };
        of(self) == of(other)
    }

    /// Whether the packet formats with a T bit apply (RFC 3095 5.7).
    #[inline]
    pub fn has_compressed_id(&self) -> bool {
        self.inner.has_compressed_id() || self.outer.as_ref().is_some_and(Ip::has_compressed_id)
    }

    /// Whether this is the packet after `earlier`, with no pause between.
    #[inline]
    pub fn follows(&self, earlier: &Self) -> bool {
        let is_on_time =
            |(old, new): (&Rtp, &Rtp)| new.timestamp == old.timestamp.wrapping_add(new.stride);
        self.sequence == earlier.sequence.wrapping_add(1)
            && earlier.rtp.as_ref().zip(self.rtp.as_ref()).is_none_or(is_on_time)
    }

    /// How far the sequence number is ahead of that of `earlier`.
    #[inline]
    pub fn step_from(&self, earlier: &Self) -> i32 {
        self.sequence.wrapping_sub(earlier.sequence).cast_signed().into()
    }

    /// The fields after `steps` more packets of a steady flow.
    pub fn advanced(mut self, steps: i32) -> Self {
        self.sequence = self.sequence.wrapping_add(steps as u16);
        for ip in self.outer.iter_mut().chain([&mut self.inner]) {
            ip.id = ip.id_at(ip.counter().wrapping_add(steps as u16));
        }
        if let Some(rtp) = &mut self.rtp {
            rtp.timestamp = rtp.timestamp_after(steps);
        }
        self
    }

    /// Replaces `out` with the IP packet, and returns the `fresh` CRC over its headers.
    #[inline]
    pub fn write(
        &self,
        payload: &[u8],
        tables: &Tables,
        fresh: Crc,
        out: &mut Vec<u8>,
    ) -> Result<u8, Error> {
        let udp_length = self.udp_length(payload);
        let inner_length = udp_length + self.inner.length(Kind::InnerExtensions, tables)?;
        let checked = |length| u16::try_from(length).map_err(|_| Error::Malformed("packet length"));

        out.clear();
        let (mut crc, mut outer, inner) = (fresh, Changing::Absent, &self.inner);
        if let Some(ip) = &self.outer {
            let length = checked(inner_length + ip.length(Kind::OuterExtensions, tables)?)?;
            (crc, outer) = ip.write(length, Kind::OuterExtensions, tables, crc, out)?;
        }
        let (crc, inner) =
            inner.write(checked(inner_length)?, Kind::InnerExtensions, tables, crc, out)?;

        let udp = ((udp_length as u32) << 16 | u32::from(self.checksum)).to_be_bytes();
        out.extend_from_slice(&self.ports);
        out.extend_from_slice(&udp);
        let mut crc = crc.over(&self.ports);
        let changing = |crc| inner.feed(outer.feed(crc)).over(&udp);

        if let Some(rtp) = &self.rtp {
            let csrcs = rtp.csrcs.indexes();
            let flags = u8::from(rtp.padding) << 5 | u8::from(rtp.extension) << 4;
            let first = rtp.version << 6 | flags | csrcs.len() as u8;
            let second = u8::from(rtp.marker) << 7 | rtp.payload_type;
            let [s0, s1] = self.sequence.to_be_bytes();
            let [t0, t1, t2, t3] = rtp.timestamp.to_be_bytes();
            let start = [first, second, s0, s1, t0, t1, t2, t3];
            out.extend_from_slice(&start);
            out.extend_from_slice(&rtp.ssrc);
            crc = crc.over(&[first]).over(&rtp.ssrc);
            for &index in csrcs {
                let csrc = tables.item(Kind::Csrcs, index)?;
                out.extend_from_slice(csrc);
                crc = crc.over(csrc);
            }
            crc = changing(crc).over(&start[1..]);
        } else {
            crc = changing(crc);
        }
        if self.version == Version::Two {
            // It takes the octets in their own order.
            crc = fresh.over(out);
        }
        out.extend_from_slice(payload);
        Ok(crc.value)
    }

    /// Whether `packet`, as written with `payload`, has a UDP checksum and it is right.
    #[inline]
    pub fn checksum_holds(&self, payload: &[u8], packet: &[u8]) -> bool {
        let length = self.udp_length(payload);
        let [high, low] = (length as u16).to_be_bytes();
        let sum = || {
            let pseudo_header = Sum16BitWords::new().add_4bytes([0, UDP, high, low]);
            pseudo_header
                .add_slice(self.inner.address_pair())
                .add_slice(&packet[packet.len() - length..])
        };
        self.checksum != 0 && sum().ones_complement() == 0
    }

    #[inline]
    fn udp_length(&self, payload: &[u8]) -> usize {
        let rtp = self.rtp.as_ref().map_or(0, |rtp| RTP_HEADER + 4 * rtp.csrcs.indexes().len());
        UDP_HEADER + rtp + payload.len()
    }
}
