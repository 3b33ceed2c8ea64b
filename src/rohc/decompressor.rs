//! The contexts of one channel, and the IR and IR-DYN packets that set them up.

use std::time::Duration;

use foldhash::HashMap;

use super::context::Context;
use super::crc::Crc;
use super::frame::{
    CO_COMMON, CO_REPAIR, Frame, IR, IR_DYN, IR_STATIC, PADDING, PROFILE_RTP, PROFILE_UDP,
    PROFILE_UNCOMPRESSED,
};
use super::ir::{Chains, Ir};
use super::list::Tables;
use super::{Error, Version};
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
    /// For the UDP profile and for RTP's, the version of the last IR that left no doubt of it.
    versions: [Option<Version>; 2],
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
            versions: [None; 2],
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
            ..PADDING | CO_COMMON | CO_REPAIR => {
                match self.slots.get_mut(&frame.cid).ok_or(Error::NoContext)? {
                    Slot::Flow(context) => {
                        if zeros > 0 {
                            frame = context.unpadded(frame, zeros, now, &mut self.scratch, out);
                        }
                        context.decompress(&frame, now, &mut self.scratch, out)
                    }
                    Slot::Uncompressed if frame.first > PADDING => {
                        Err(Error::Malformed("packet type"))
                    }
                    Slot::Uncompressed => {
                        out.push(frame.first);
                        out.extend_from_slice(frame.rest.0);
                        Ok(())
                    }
                    Slot::Unsupported(profile) => Err(Error::UnsupportedProfile(*profile)),
                }
            }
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
                let old = match self.slots.get(&frame.cid) {
                    Some(Slot::Flow(context)) => Some(&**context),
                    _ => None,
                };
                let (is_rtp, scratch) = (profile == PROFILE_RTP, &mut *self.scratch);
                let own = usize::from(is_rtp);
                let chains = Ir { frame, is_rtp, crc, before_crc, zeros, old, scratch, out }
                    .read(self.versions[own].or(self.versions[1 - own]))?;
                if chains.rival.is_none() {
                    self.versions[own] = Some(chains.fields.version);
                }
                self.set_up(&frame, &chains, now);
                chains.payload.map(drop).ok_or(Error::NoPacket)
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

    fn set_up(&mut self, frame: &Frame, chains: &Chains, now: Duration) {
        let mut context = self.replace(frame.cid, Slot::Uncompressed).unwrap_or_default();
        if frame.first == IR_STATIC {
            context.set_static(chains.fields);
        } else {
            context.refresh(chains, &self.scratch, now);
        }
        if self.flows == MAX_CONTEXTS {
            self.forget_longest_silent();
        }
        self.replace(frame.cid, Slot::Flow(context));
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
