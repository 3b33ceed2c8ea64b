//! The contexts of one channel, and the IR and IR-DYN packets that set them up.

use std::time::Duration;

use foldhash::HashMap;

use super::context::Context;
use super::crc::Crc;
use super::fields::{Fields, Rtp};
use super::frame::{
    Frame, IR, IR_DYN, IR_STATIC, PADDING, PROFILE_RTP, PROFILE_UDP, PROFILE_UNCOMPRESSED,
};
use super::list::{Draft, Tables};
use super::{Error, chains};
use crate::wire::ip;

/// The highest low octet of a profile that IANA has assigned.
const LAST_PROFILE: u8 = 8;
/// About 8 MiB. Past that, a new flow takes the place of the longest silent.
const MAX_CONTEXTS: usize = 2048;
/// What Ethernet pads a payload to, behind a VLAN tag and without one.
const PADDED_LENGTHS: [usize; 2] = [42, 46];

enum Slot {
    Uncompressed,
    Flow(Box<Context>),
    Unsupported(u8),
}

/// The receiving end of one ROHC channel.
pub struct Decompressor {
    max_cid: u16,
    slots: HashMap<u16, Slot>,
    /// How many of them are flows.
    flows: usize,
    scratch: Box<Tables>,
    /// A frame has been shorter than padding would have made it.
    never_pads: bool,
}

impl Decompressor {
    /// A channel with small CIDs if `max_cid` is at most 15, and otherwise with large ones.
    pub fn new(max_cid: u16) -> Self {
        Self {
            max_cid,
            slots: HashMap::default(),
            flows: 0,
            scratch: Box::default(),
            never_pads: false,
        }
    }

    /// Replaces `out` with the IP packet in `frame`, which arrived at `now`.
    ///
    /// On an error `out` is empty. A packet that fails alters no header field or list of its
    /// context, though a run of failures makes the context wait for a refresh. An IR of a known
    /// but unsupported profile does take over its CID, or that flow would be read as the old one.
    pub fn decompress(
        &mut self,
        frame: &[u8],
        now: Duration,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        out.clear();
        self.dispatch(frame, 0, now, out).inspect_err(|_| out.clear())
    }

    /// The same for a frame that Ethernet may have padded with zeros. Its true length is the one
    /// that the UDP checksum confirms, or else that the CRC allows, the last packet's for choice.
    pub fn decompress_padded(
        &mut self,
        frame: &[u8],
        now: Duration,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        self.never_pads |= frame.len() < PADDED_LENGTHS[0];
        let may_be_padded = !self.never_pads && PADDED_LENGTHS.contains(&frame.len());
        let zeros = frame.iter().rev().take_while(|&&octet| may_be_padded && octet == 0).count();
        out.clear();
        self.dispatch(frame, zeros, now, out).inspect_err(|_| out.clear())?;
        // The uncompressed profile has the length in the packet.
        out.truncate(ip::stated_length(out).filter(|_| zeros > 0).unwrap_or(usize::MAX));
        Ok(())
    }

    /// Any of the last `zeros` octets may be padding.
    #[inline]
    fn dispatch(
        &mut self,
        frame: &[u8],
        zeros: usize,
        now: Duration,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let mut frame = Frame::parse(frame, self.max_cid)?;
        match frame.first {
            ..PADDING => match self.slots.get_mut(&frame.cid).ok_or(Error::NoContext)? {
                Slot::Flow(context) => {
                    if zeros > 0 {
                        frame = context.unpadded(frame, zeros, now, &mut self.scratch, out);
                    }
                    context.decompress(&frame, now, &mut self.scratch, out)
                }
                Slot::Uncompressed => {
                    out.push(frame.first);
                    out.extend_from_slice(frame.rest.0);
                    Ok(())
                }
                Slot::Unsupported(profile) => Err(Error::UnsupportedProfile(*profile)),
            },
            IR | IR_STATIC | IR_DYN => self.initialise(frame, zeros, now, out),
            0xfe.. => Err(Error::Unsupported("segmentation")),
            _ => Err(Error::Malformed("packet type")),
        }
    }

    fn initialise(
        &mut self,
        mut frame: Frame,
        zeros: usize,
        now: Duration,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let [profile, crc] = frame.rest.array()?;
        let before_crc =
            Crc::EIGHT.over(&frame.whole[..frame.whole.len() - frame.rest.0.len() - 1]);
        match profile {
            PROFILE_RTP | PROFILE_UDP => {
                // The CRC covers the whole header, with itself as zero.
                let check = |chains: &[u8]| before_crc.over(&[0]).over(chains).value == crc;
                self.read_chains(frame, profile == PROFILE_RTP, check, zeros, now, out)
            }
            PROFILE_UNCOMPRESSED if frame.first != IR_STATIC => {
                Err(Error::Malformed("packet type"))
            }
            // Here it stops short of itself (RFC 5795 5.4.1).
            PROFILE_UNCOMPRESSED if before_crc.value != crc => Err(Error::Crc),
            PROFILE_UNCOMPRESSED => {
                self.replace(frame.cid, Slot::Uncompressed);
                out.extend_from_slice(frame.rest.0);
                if out.is_empty() { Err(Error::NoPacket) } else { Ok(()) }
            }
            _ => {
                if profile <= LAST_PROFILE {
                    self.replace(frame.cid, Slot::Unsupported(profile));
                }
                Err(Error::UnsupportedProfile(profile))
            }
        }
    }

    fn read_chains(
        &mut self,
        frame: Frame,
        is_rtp: bool,
        passes_crc: impl Fn(&[u8]) -> bool,
        zeros: usize,
        now: Duration,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let old = match self.slots.get(&frame.cid) {
            Some(Slot::Flow(context)) => Some(&**context),
            _ => None,
        };
        // What the chains do not carry stays, even when the CID is reused (RFC 4815 6.3, 7.2.1).
        let mut fields = old.map_or_else(Fields::default, |old| old.fields);
        let mut reader = frame.rest;
        // An IR-DYN can turn RTP into UDP (RFC 3095 5.11.1), but has no SSRC for the way back.
        if frame.first == IR_DYN
            && (!old.is_some_and(Context::takes_dynamic_chain) || is_rtp && fields.rtp.is_none())
        {
            return Err(Error::NoContext);
        }
        fields.rtp = is_rtp.then(|| fields.rtp.unwrap_or_default());
        if frame.first != IR_DYN {
            chains::read_static(&mut fields, &mut reader)?;
        }

        let no_tables = Tables::default();
        let mut lists = Draft::new(old.map_or(&no_tables, |old| &old.tables), &mut self.scratch);
        let has_packet = frame.first != IR_STATIC;
        let states_extension =
            has_packet && chains::read_dynamic(&mut fields, &mut lists, &mut reader)?;
        let mut payload = reader.0;
        if !passes_crc(&frame.rest.0[..frame.rest.0.len() - payload.len()]) {
            return Err(Error::Crc);
        }
        if has_packet {
            if !states_extension && old.is_some_and(|old| extension_goes_on(old, &fields, payload))
            {
                fields.rtp = fields.rtp.map(|rtp| Rtp { extension: true, ..rtp });
            }
            if zeros > 0 {
                // The CRC of an IR does not cover the length.
                let mut lengths = payload.len().saturating_sub(zeros)..=payload.len();
                let usual = old.map(|old| old.payload_length).filter(|n| lengths.contains(n));
                let confirmed = lengths.find(|&length| {
                    fields.write(&payload[..length], lists.tables(), Crc::THREE, out).is_ok()
                        && fields.checksum_holds(&payload[..length], out)
                });
                payload = &payload[..confirmed.or(usual).unwrap_or(payload.len())];
            }
            fields.write(payload, lists.tables(), Crc::THREE, out)?;
        }

        let changes_tables = lists.is_changed;
        let mut context = self.replace(frame.cid, Slot::Uncompressed).unwrap_or_default();
        if changes_tables {
            context.tables.clone_from(&self.scratch);
        }
        if has_packet {
            context.refresh(fields, payload, out, now);
        } else {
            context.set_static(fields);
        }
        if self.flows == MAX_CONTEXTS {
            self.forget_longest_silent();
        }
        self.replace(frame.cid, Slot::Flow(context));
        if has_packet { Ok(()) } else { Err(Error::NoPacket) }
    }

    /// Returns the flow that had the CID.
    fn replace(&mut self, cid: u16, slot: Slot) -> Option<Box<Context>> {
        self.flows += usize::from(matches!(slot, Slot::Flow(_)));
        let Slot::Flow(old) = self.slots.insert(cid, slot)? else { return None };
        self.flows -= 1;
        Some(old)
    }

    #[cold]
    fn forget_longest_silent(&mut self) {
        let flows = self.slots.iter().filter_map(|(&cid, slot)| match slot {
            Slot::Flow(context) => Some((context.arrival, cid)),
            _ => None,
        });
        if let Some((_, cid)) = flows.min() {
            self.slots.remove(&cid);
            self.flows -= 1;
        }
    }
}

/// A dynamic chain that leaves out the RTP extension bit clears it (RFC 4815 6.5), but the `rohc`
/// library means it to stay, and the CRC of an IR covers neither. The payload settles it.
fn extension_goes_on(old: &Context, fields: &Fields, payload: &[u8]) -> bool {
    old.fields.rtp.is_some_and(|rtp| rtp.extension)
        && fields.is_same_flow(&old.fields)
        && payload.first_chunk().is_some_and(|&name| Some(name) == old.extension_name)
}
