//! A U-mode compressor, for the simulator.
//!
//! It sends the shortest header that gives the right fields from each of the last few packets, so
//! a receiver may miss all but one of those. Periodic IRs serve everyone else.

use std::time::Duration;

use arrayvec::ArrayVec;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};

use super::compressed::{self, crc_of};
use super::crc::Crc;
use super::fields::{Fields, Ip, Rtp, UDP};
use super::frame::{
    self, IR, IR_DYN, IR_STATIC, PADDING, PROFILE_RTP, PROFILE_UDP, PROFILE_UNCOMPRESSED,
};
use super::list::{Draft, Tables};
use super::reader::{Reader, VARIABLE_LIMIT};
use super::{MAX_LARGE_CID, chains};
use crate::wire::rtp::{self, FIXED_HEADER};

/// Packets over which every change is repeated.
const WINDOW: usize = 4;
/// The largest step of an IPv4 ID that still counts as sequential.
const MAX_ID_STEP: u16 = 255;

/// A compressed header, up to the fields that every type has at its end.
type Base = ArrayVec<u8, 10>;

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
    /// A channel on which each flow sends an IR whenever `refresh` has passed since its last. With
    /// more flows than CIDs, the one that has been silent longest loses its context.
    pub fn new(max_cid: u16, refresh: Duration) -> Self {
        Self {
            max_cid: max_cid.min(MAX_LARGE_CID),
            refresh,
            flows: Vec::new(),
            cids: foldhash::HashMap::default(),
            tables: Box::default(),
            scratch: Box::default(),
            rebuilt: Vec::new(),
        }
    }

    /// Replaces `out` with the frame for an IP packet sent at `now`. RTP without CSRCs goes by
    /// profile 1, other UDP straight after a plain IP header by profile 2, the rest by profile 0.
    pub fn compress(&mut self, packet: &[u8], now: Duration, out: &mut Vec<u8>) {
        out.clear();
        // Whatever would not come back octet for octet, such as a fragment, is left uncompressed.
        let parsed = parse(packet).filter(|(fields, payload)| {
            fields.write(payload, &self.tables, Crc::THREE, &mut self.rebuilt).is_ok()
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
        if !needs_ir && self.write_compressed(cid, fields, payload, out) {
            return;
        }
        out.clear();
        frame::write_start(if needs_ir { IR } else { IR_DYN }, cid, self.max_cid, out);
        out.extend([if fields.rtp.is_some() { PROFILE_RTP } else { PROFILE_UDP }, 0]);
        let crc_at = out.len() - 1;
        if needs_ir {
            chains::write_static(fields, out);
        }
        chains::write_dynamic(fields, out);
        out[crc_at] = Crc::EIGHT.over(out).value;
    }

    /// Writes the shortest UO-0, UO-1 or UOR-2 that will do, if there is one.
    fn write_compressed(
        &mut self,
        cid: u16,
        fields: &Fields,
        payload: &[u8],
        out: &mut Vec<u8>,
    ) -> bool {
        let window = &self.flows[usize::from(cid)].window;
        candidates(fields).into_iter().any(|(mut base, crc_at)| {
            let crc = fields.write(payload, &self.tables, crc_of(base[0]), &mut self.rebuilt);
            base[crc_at] |= crc.expect("these fields have been written before");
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
                compressed::decode(base[0], rest, reference, Duration::ZERO, &mut read, &mut lists)
                    .is_ok_and(|header| header.payload.is_empty() && read == *fields)
            })
        })
    }
}

/// The fields and payload of a UDP packet.
fn parse(packet: &[u8]) -> Option<(Fields, &[u8])> {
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
        _ => Some((fields, payload)),
    }
}

/// Fills in what is not in the packet: how the ID and timestamp move, and the UDP profile's number.
fn learn_behaviour(fields: &mut Fields, window: &[Fields]) {
    let Some(last) = window.last() else { return };
    let ip = &mut fields.inner;
    let counts = |from: u16, to: u16| (1..=MAX_ID_STEP).contains(&to.wrapping_sub(from));
    if !ip.is_v6 && !counts(last.inner.id, ip.id) {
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

/// Headers for `fields`, shortest first, each with the place of its CRC.
fn candidates(fields: &Fields) -> ArrayVec<(Base, usize), 8> {
    let mut all = ArrayVec::new();
    let mut add = |octets: &[u8], crc_at| all.push((octets.iter().copied().collect(), crc_at));
    let [sn_high, sn] = fields.sequence.to_be_bytes();
    let [id_high, id] = fields.inner.counter().wrapping_sub(fields.sequence).to_be_bytes();

    add(&[(sn & 0x0f) << 3], 0);
    let Some(rtp) = &fields.rtp else {
        add(&[0x80 | id & 0x3f, sn << 3], 1);
        // Extension 3 in U-mode, with the whole ID.
        add(&[0xc0 | sn & 0x1f, 0x80, 0xcc, id_high, id], 1);
        return all;
    };
    let marker = u8::from(rtp.marker);
    let scaled = (rtp.timestamp / rtp.stride) as u8;
    // Extension 3 follows with 8 more bits of the number and 21 of the unscaled timestamp.
    let [_, t0, t1, t2] = (rtp.timestamp | 0xe0_0000).to_be_bytes();
    let (t0, ts_high) = (t0 & 0xdf, (rtp.timestamp >> 21) as u8);
    let (short, long) = (marker << 6 | sn & 0x3f, marker << 6 | sn_high & 0x3f);
    if fields.has_compressed_id() {
        add(&[0x80 | id & 0x1f, (sn & 0x0f) << 3], 1);
        add(&[0xa0 | scaled & 0x1f, marker << 7 | (sn & 0x0f) << 3], 1);
        add(&[0xc0 | id & 0x1f, short, 0], 2);
        add(&[0xc0 | scaled & 0x1f, 0x80 | short, 0], 2);
        add(&[0xc0 | ts_high & 0x1f, 0x80 | long, 0x80, 0xf4, sn, t0, t1, t2, id_high, id], 2);
    } else {
        add(&[0x80 | scaled & 0x3f, marker << 7 | (sn & 0x0f) << 3], 1);
        add(&[0xc0 | scaled >> 1 & 0x1f, scaled << 7 | short, 0], 2);
        add(&[0xc0 | ts_high >> 1 & 0x1f, ts_high << 7 | long, 0x80, 0xf0, sn, t0, t1, t2], 2);
    }
    all
}
