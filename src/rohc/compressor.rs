//! A compressor of either version that needs no feedback, for the simulator.
//!
//! It sends the shortest header that gives the right fields from each of the last few packets, so
//! a receiver may miss all but one of those. Periodic IRs serve everyone else.

use std::time::Duration;

use arrayvec::ArrayVec;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};

use super::crc::Crc;
use super::fields::{Fields, Ip, Rtp, UDP};
use super::frame::{
    self, CO_REPAIR, IR, IR_DYN, IR_STATIC, PADDING, PROFILE_RTP, PROFILE_UDP, PROFILE_UNCOMPRESSED,
};
use super::header::{Base, Header};
use super::list::{Draft, Tables};
use super::reader::{Reader, VARIABLE_LIMIT};
use super::{MAX_LARGE_CID, Version, v1, v2};
use crate::wire::rtp::{self, FIXED_HEADER};

/// Packets over which every change is repeated.
const WINDOW: usize = 4;
/// The largest step of an IPv4 ID that still counts as sequential.
const MAX_ID_STEP: u16 = 255;

/// The protocol, addresses, flow label, ports and SSRC; `None` for all that is left uncompressed.
type FlowKey = Option<(bool, [u8; 32], u32, [u8; 4], Option<[u8; 4]>)>;

#[derive(Default)]
struct Flow {
    key: FlowKey,
    /// The fields of the last packets, oldest first.
    window: ArrayVec<Fields, WINDOW>,
    refreshed: Duration,
    used: Duration,
}

/// The sending end of one ROHC channel.
pub struct Compressor {
    version: Version,
    max_cid: u16,
    refresh: Duration,
    /// By CID.
    flows: Vec<Flow>,
    cids: foldhash::HashMap<FlowKey, u16>,
    /// Always empty, as is `scratch`: a packet with a list goes by a simpler profile.
    tables: Box<Tables>,
    scratch: Box<Tables>,
    rebuilt: Vec<u8>,
}

impl Compressor {
    /// A channel of version 1.
    #[cfg(feature = "internals")]
    pub fn new(max_cid: u16, refresh: Duration) -> Self {
        Self::with_version(Version::One, max_cid, refresh)
    }

    /// A channel on which each flow sends an IR whenever `refresh` has passed since its last. With
    /// more flows than CIDs, the one that has been silent longest loses its context.
    pub fn with_version(version: Version, max_cid: u16, refresh: Duration) -> Self {
        Self {
            version,
            max_cid: max_cid.min(MAX_LARGE_CID),
            refresh,
            flows: Vec::new(),
            cids: foldhash::HashMap::default(),
            tables: Box::default(),
            scratch: Box::default(),
            rebuilt: Vec::new(),
        }
    }

    /// Replaces `out` with the frame for an IP packet sent at `now`. RTP without CSRCs goes by the
    /// RTP profile, other UDP straight after a plain IP header by the UDP profile, and the rest
    /// uncompressed.
    pub fn compress(&mut self, packet: &[u8], now: Duration, out: &mut Vec<u8>) {
        out.clear();
        // Whatever would not come back octet for octet, such as a fragment, is left uncompressed.
        let parsed = parse(packet, self.version).filter(|(fields, payload)| {
            // An IR of version 1 cannot carry an empty payload (RFC 3095 5.7.7).
            (self.version == Version::Two || !payload.is_empty())
                && fields.write(payload, &self.tables, Crc::THREE, &mut self.rebuilt).is_ok()
                && self.rebuilt == packet
        });
        let key = parsed.as_ref().map(|(Fields { inner, ports, rtp, .. }, _)| {
            (inner.is_v6, inner.addresses, inner.flow_label, *ports, rtp.map(|rtp| rtp.ssrc))
        });
        let cid = self.cid_for(key);
        let flow = &mut self.flows[usize::from(cid)];
        let needs_ir = !flow.window.is_full() || now.saturating_sub(flow.refreshed) >= self.refresh;
        if needs_ir {
            flow.refreshed = now;
        }
        flow.used = now;

        let fields = match parsed {
            Some((mut fields, payload)) => {
                learn_behaviour(&mut fields, &flow.window);
                self.write_header(cid, &fields, payload, needs_ir, out);
                out.extend_from_slice(payload);
                fields
            }
            None => {
                self.write_uncompressed(cid, packet, needs_ir, out);
                Fields::default()
            }
        };
        let window = &mut self.flows[usize::from(cid)].window;
        if window.is_full() {
            window.remove(0);
        }
        window.push(fields);
    }

    fn cid_for(&mut self, key: FlowKey) -> u16 {
        if let Some(&cid) = self.cids.get(&key) {
            return cid;
        }
        let flow = Flow { key, ..Flow::default() };
        let is_full = self.flows.len() > usize::from(self.max_cid);
        let cid =
            match (0..self.flows.len()).filter(|_| is_full).min_by_key(|&c| self.flows[c].used) {
                Some(cid) => {
                    self.cids.remove(&std::mem::replace(&mut self.flows[cid], flow).key);
                    cid
                }
                None => {
                    self.flows.push(flow);
                    self.flows.len() - 1
                }
            };
        self.cids.insert(key, cid as u16);
        cid as u16
    }

    fn write_uncompressed(&self, cid: u16, packet: &[u8], needs_ir: bool, out: &mut Vec<u8>) {
        if let [first @ ..PADDING, rest @ ..] = packet
            && !needs_ir
        {
            frame::write_start(*first, cid, self.max_cid, out);
            out.extend_from_slice(rest);
        } else {
            frame::write_start(IR_STATIC, cid, self.max_cid, out);
            out.push(PROFILE_UNCOMPRESSED);
            out.push(Crc::EIGHT.over(out).value);
            out.extend_from_slice(packet);
        }
    }

    fn write_header(
        &mut self,
        cid: u16,
        fields: &Fields,
        payload: &[u8],
        needs_ir: bool,
        out: &mut Vec<u8>,
    ) {
        if !needs_ir {
            let crcs = [Crc::THREE, Crc::SEVEN].map(|crc| {
                let crc = fields.write(payload, &self.tables, crc, &mut self.rebuilt);
                crc.expect("these fields have been written before")
            });
            if self.write_compressed(cid, fields, crcs, out) {
                return;
            }
            out.clear();
            if self.version == Version::Two {
                frame::write_start(CO_REPAIR, cid, self.max_cid, out);
                return v2::candidates::write_co_repair(fields, crcs[1], out);
            }
        }
        frame::write_start(if needs_ir { IR } else { IR_DYN }, cid, self.max_cid, out);
        out.extend([if fields.rtp.is_some() { PROFILE_RTP } else { PROFILE_UDP }, 0]);
        let crc_at = out.len() - 1;
        if self.version == Version::Two {
            v2::chains::write_static(fields, out);
            v2::chains::write_dynamic(fields, out);
        } else {
            if needs_ir {
                v1::chains::write_static(fields, out);
            }
            v1::chains::write_dynamic(fields, out);
        }
        out[crc_at] = Crc::EIGHT.over(out).value;
    }

    /// Writes the shortest header without a dynamic chain that will do, if there is one.
    fn write_compressed(
        &mut self,
        cid: u16,
        fields: &Fields,
        crcs: [u8; 2],
        out: &mut Vec<u8>,
    ) -> bool {
        let window = &self.flows[usize::from(cid)].window;
        // A new offset, as after a wrap, needs an unscaled timestamp (RFC 4815 4.4.3, RFC 5225
        // 6.6.8).
        let ts_offset = |fields: &Fields| fields.rtp.map(|rtp| rtp.timestamp % rtp.stride);
        let keeps_ts_offset = window.iter().all(|old| ts_offset(old) == ts_offset(fields));
        let will_do = |base: Base| {
            out.clear();
            frame::write_start(base[0], cid, self.max_cid, out);
            let rest_at = out.len();
            out.extend(&base[1..]);
            if fields.inner.id_is_random {
                out.extend(fields.inner.id.to_be_bytes());
            }
            if fields.has_checksum {
                out.extend(fields.checksum.to_be_bytes());
            }
            window.iter().all(|reference| {
                let mut lists = Draft::new(&self.tables, &mut self.scratch);
                let (rest, mut read) = (Reader(&out[rest_at..]), *reference);
                Header::decode(base[0], rest, reference, Duration::ZERO, &mut read, &mut lists)
                    .is_ok_and(|header| header.payload.is_empty() && read == *fields)
            })
        };
        match self.version {
            Version::One => {
                v1::candidates::candidates(fields, keeps_ts_offset, crcs).into_iter().any(will_do)
            }
            Version::Two => {
                v2::candidates::candidates(fields, window, keeps_ts_offset, crcs).any(will_do)
            }
        }
    }
}

/// The fields and payload of a UDP packet.
fn parse(packet: &[u8], version: Version) -> Option<(Fields, &[u8])> {
    let sliced = SlicedPacket::from_ip(packet).ok()?;
    let Some(TransportSlice::Udp(udp)) = sliced.transport else { return None };
    let mut inner = Ip { protocol: UDP, ..Ip::default() };
    match sliced.net? {
        NetSlice::Ipv4(ip) => {
            let header = ip.header();
            inner.addresses[..8].copy_from_slice(&header.slice()[12..20]);
            (inner.tos, inner.ttl) = (header.slice()[1], header.ttl());
            (inner.id, inner.dont_fragment) = (header.identification(), header.dont_fragment());
        }
        NetSlice::Ipv6(ip) => {
            let header = ip.header();
            inner.addresses.copy_from_slice(&header.slice()[8..40]);
            (inner.tos, inner.ttl) = (header.traffic_class(), header.hop_limit());
            (inner.is_v6, inner.flow_label) = (true, header.flow_label().value());
        }
        NetSlice::Arp(_) => return None,
    }
    let mut fields = Fields {
        version,
        inner,
        ports: *udp.slice().first_chunk()?,
        has_checksum: udp.checksum() != 0,
        checksum: udp.checksum(),
        ..Fields::default()
    };
    let payload = udp.payload();
    match rtp::classify(payload) {
        rtp::Kind::Rtp(header) if payload[0] & 0x0f == 0 => {
            fields.sequence = header.sequence;
            fields.rtp = Some(Rtp {
                ssrc: header.ssrc.0.to_be_bytes(),
                padding: payload[0] & 0x20 != 0,
                extension: payload[0] & 0x10 != 0,
                marker: header.marker,
                payload_type: header.payload_type,
                timestamp: header.timestamp,
                ..Rtp::default()
            });
            Some((fields, &payload[FIXED_HEADER..]))
        }
        _ => {
            // A flow starts from a random number (RFC 3095 5.11.1, RFC 5225 6.3.1). One that
            // follows from the packet keeps a simulation repeatable.
            let start = &packet[..packet.len().min(64)];
            let number = [start, &start[1..]].map(|octets| Crc::EIGHT.over(octets).value);
            Some((Fields { sequence: u16::from_be_bytes(number), ..fields }, payload))
        }
    }
}

/// Fills in what is not in the packet: how the ID and timestamp move, and the UDP profile's number.
fn learn_behaviour(fields: &mut Fields, window: &[Fields]) {
    let ip = &mut fields.inner;
    let stays_zero = ip.id == 0 && window.last().is_none_or(|last| last.inner.id == 0);
    ip.id_is_constant = fields.version == Version::Two && !ip.is_v6 && stays_zero;
    let Some(last) = window.last() else { return };
    let counts = |from: u16, to: u16| (1..=MAX_ID_STEP).contains(&to.wrapping_sub(from));
    if !ip.is_v6 && !ip.id_is_constant && !counts(last.inner.id, ip.id) {
        ip.id_is_swapped = counts(last.inner.id.swap_bytes(), ip.id.swap_bytes());
        ip.id_is_random = !ip.id_is_swapped;
    }
    let (Some(rtp), Some(before)) = (&mut fields.rtp, &last.rtp) else {
        fields.sequence = last.sequence.wrapping_add(1);
        return;
    };
    // The first step is taken for the stride, and later any that comes twice and does not fit it.
    let step = rtp.timestamp.wrapping_sub(before.timestamp);
    let earlier = window.iter().rev().nth(1).and_then(|fields| fields.rtp);
    let is_repeated = earlier.is_some_and(|e| before.timestamp.wrapping_sub(e.timestamp) == step);
    let is_better = before.stride == 1 || is_repeated && !step.is_multiple_of(before.stride);
    rtp.stride =
        if is_better && (1..VARIABLE_LIMIT).contains(&step) { step } else { before.stride };
}
