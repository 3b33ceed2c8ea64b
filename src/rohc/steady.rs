//! A short cut for the usual packet: a UO-0 or pt_0_crc3 of a plain RTP flow. Its headers are those of
//! the last but for a few fields, and the rest's share of each sum is known (RFC 3095 5.9.2).

use etherparse::checksum::Sum16BitWords;

use super::Version;
use super::crc::Crc;
use super::fields::{Fields, RTP_HEADER, UDP, UDP_HEADER};
use super::list::Tables;
use super::reader::{Bits, Reader};
use super::v2::encodings::msn_lsb;

const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const UDP_AND_RTP: usize = UDP_HEADER + RTP_HEADER;

/// A flow's headers, with zeros for what changes.
pub struct Template {
    headers: [u8; IPV6_HEADER + UDP_AND_RTP],
    crc: Crc,
    ip_sum: Sum16BitWords,
    udp_sum: Sum16BitWords,
}

/// A packet that has passed its CRC.
pub struct Step<'a> {
    pub payload: &'a [u8],
    pub passes_checksum: bool,
    sequence: u16,
    timestamp: u32,
    id: u16,
    checksum: u16,
}

impl Step<'_> {
    #[inline]
    pub fn apply(&self, fields: &mut Fields) {
        (fields.sequence, fields.checksum) = (self.sequence, self.checksum);
        fields.inner.id = self.id;
        if let Some(rtp) = &mut fields.rtp {
            (rtp.timestamp, rtp.marker) = (self.timestamp, false);
        }
    }
}

impl Template {
    /// `None` for a flow with a tunnel or a list, or without RTP. `scratch` is overwritten.
    pub fn of(fields: &Fields, tables: &Tables, scratch: &mut Vec<u8>) -> Option<Self> {
        let lists = [&fields.rtp.as_ref()?.csrcs, &fields.inner.extensions];
        if fields.outer.is_some() || lists.iter().any(|list| !list.indexes().is_empty()) {
            return None;
        }
        fields.write(&[], tables, Crc::THREE, scratch).ok()?;
        let mut headers = [0; IPV6_HEADER + UDP_AND_RTP];
        let written = headers.get_mut(..scratch.len())?;
        written.copy_from_slice(scratch);
        let (ip, udp_and_rtp) = written.split_last_chunk_mut::<UDP_AND_RTP>()?;
        let crc = if fields.inner.is_v6 {
            ip[4..6].fill(0);
            Crc::THREE.over(&ip[..4]).over(&ip[6..])
        } else {
            ip[2..6].fill(0);
            ip[10..12].fill(0);
            Crc::THREE.over(&ip[..2]).over(&ip[6..10]).over(&ip[12..])
        };
        udp_and_rtp[4..8].fill(0);
        udp_and_rtp[9] &= 0x7f;
        udp_and_rtp[10..16].fill(0);
        let pseudo_header =
            Sum16BitWords::new().add_2bytes([0, UDP]).add_slice(fields.inner.address_pair());
        Some(Self {
            crc: crc.over(&fields.ports).over(&udp_and_rtp[8..9]).over(&udp_and_rtp[16..]),
            ip_sum: Sum16BitWords::new().add_slice(ip),
            udp_sum: pseudo_header.add_slice(udp_and_rtp),
            headers,
        })
    }

    /// Replaces `out` with the packet that follows `last`, unless anything is amiss.
    #[inline]
    pub fn restore<'a>(
        &self,
        last: &Fields,
        first: u8,
        mut reader: Reader<'a>,
        out: &mut Vec<u8>,
    ) -> Option<Step<'a>> {
        let (ip, rtp) = (&last.inner, last.rtp.as_ref()?);
        // Version 1 has the interval of version 2 without reordering.
        let sequence = msn_lsb(Bits::low(first >> 3, 4), last.sequence, last.reorder_ratio);
        let steps = sequence.wrapping_sub(last.sequence);
        if last.version == Version::Two && steps >= 8 {
            // It may be late.
            return None;
        }
        let timestamp = rtp.timestamp_after(steps.cast_signed().into());
        let id = match ip.id_is_random {
            true => reader.u16().ok()?,
            false => ip.id_at(ip.counter().wrapping_add(steps)),
        };
        let checksum = if last.has_checksum { reader.u16().ok()? } else { last.checksum };
        let payload = reader.0;
        let ip_length = if ip.is_v6 { IPV6_HEADER } else { IPV4_HEADER };
        let length = u16::try_from(ip_length + UDP_AND_RTP + payload.len()).ok()?;
        let udp_length = length - ip_length as u16;

        out.clear();
        out.extend_from_slice(&self.headers[..ip_length + UDP_AND_RTP]);
        out.extend_from_slice(payload);
        let pair = |high: u16, low: u16| (u32::from(high) << 16 | u32::from(low)).to_be_bytes();
        let crc = if ip.is_v6 {
            out[4..6].copy_from_slice(&udp_length.to_be_bytes());
            self.crc.over(&udp_length.to_be_bytes())
        } else {
            let length_and_id = pair(length, id);
            let sum = self.ip_sum.clone().add_4bytes(length_and_id).ones_complement().to_ne_bytes();
            out[2..6].copy_from_slice(&length_and_id);
            out[10..12].copy_from_slice(&sum);
            self.crc.over(&length_and_id).over(&sum)
        };
        let udp = pair(udp_length, checksum);
        let ([high, low], time) = (sequence.to_be_bytes(), timestamp.to_be_bytes());
        let after_ip = &mut out[ip_length..];
        after_ip[4..8].copy_from_slice(&udp);
        after_ip[10..12].copy_from_slice(&[high, low]);
        after_ip[12..16].copy_from_slice(&time);
        let crc = match last.version {
            Version::One => crc.over(&udp).over(&[rtp.payload_type, high, low]).over(&time),
            Version::Two => Crc::THREE.over(&out[..ip_length + UDP_AND_RTP]),
        };
        if crc.value != first & 7 {
            return None;
        }

        let mut sum = self.udp_sum.clone().add_4bytes(udp).add_4bytes(pair(udp_length, sequence));
        let passes_checksum =
            checksum != 0 && sum.add_4bytes(time).add_slice(payload).ones_complement() == 0;
        Some(Step { payload, passes_checksum, sequence, timestamp, id, checksum })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rohc::fields::{Ip, Rtp};

    /// A short cut that always declined would pass every other test.
    #[test]
    fn gives_what_the_long_way_gives() {
        let ips = [(true, false), (false, false), (false, true)];
        let cases = [Version::One, Version::Two].map(|version| ips.map(|ip| (version, ip)));
        for &(version, (is_v6, id_is_swapped)) in cases.as_flattened() {
            let ip = Ip { is_v6, id_is_swapped, addresses: [7; 32], id: 0xff, ..Ip::default() };
            let last = Fields {
                version,
                inner: Ip { protocol: UDP, ttl: 9, ..ip },
                ports: [1, 2, 3, 4],
                has_checksum: true,
                sequence: 0xfffe,
                rtp: Some(Rtp { marker: true, payload_type: 96, stride: 320, ..Rtp::default() }),
                ..Fields::default()
            };
            let (tables, mut long, mut short) = (Tables::default(), Vec::new(), Vec::new());
            let mut next = last.advanced(3);
            next.rtp = next.rtp.map(|rtp| Rtp { marker: false, ..rtp });
            let crc = loop {
                next.checksum += 1;
                let crc = next.write(b"odd", &tables, Crc::THREE, &mut long).unwrap();
                if next.checksum_holds(b"odd", &long) {
                    break crc;
                }
            };

            let template = Template::of(&last, &tables, &mut short).unwrap();
            let rest = [&next.checksum.to_be_bytes()[..], b"odd"].concat();
            let step = template.restore(&last, 1 << 3 | crc, Reader(&rest), &mut short).unwrap();
            let mut after = last;
            step.apply(&mut after);
            assert!(step.passes_checksum && after == next);
            assert_eq!(short, long);
        }
    }
}
