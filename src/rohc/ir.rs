//! Reading an IR or IR-DYN of the RTP or UDP profile, and telling which version it is.
//!
//! An IR has only the low octet of its profile. The first octet of the static chain settles the
//! version, unless the packet has a single IPv4 header. Then both layouts are tried. The CRC alone
//! cannot choose: it passes the wrong one once in 256, and always when both give the header the
//! same length, as they usually do in the UDP profile.

use super::context::Context;
use super::crc::Crc;
use super::fields::{Fields, Rtp};
use super::frame::{Frame, IR, IR_DYN, IR_STATIC};
use super::list::{Draft, Tables};
use super::{Error, Version, v1, v2};

/// What the chains say. The packet is left in the output buffer.
#[derive(Clone, Copy)]
pub struct Chains<'a> {
    pub fields: Fields,
    /// `None` if the IR only sets up the context.
    pub payload: Option<&'a [u8]>,
    pub passes_checksum: bool,
    /// The scratch tables hold the context's new ones.
    pub changes_tables: bool,
    /// The other version's reading, if nothing in the packet rules it out.
    pub rival: Option<Fields>,
    /// They break a rule that version 1 does not enforce, such as that of a reserved bit.
    is_irregular: bool,
}

impl Chains<'_> {
    fn has_wrong_checksum(&self) -> bool {
        self.fields.has_checksum && !self.passes_checksum
    }

    /// What the packet itself has against this reading, weightiest first.
    fn objections(&self) -> (bool, bool) {
        (!self.passes_checksum, self.is_irregular)
    }

    /// What is legal but rare. Version 2's usual TOS of 0 falls on version 1's TTL.
    fn oddities(&self) -> (bool, bool) {
        (self.fields.inner.ttl == 0, self.has_wrong_checksum())
    }
}

/// A packet whose profile and CRC have been read, and the room to try readings of it.
pub struct Ir<'a, 'b> {
    pub frame: Frame<'a>,
    pub is_rtp: bool,
    pub crc: u8,
    /// Over the octets before the CRC field.
    pub before_crc: Crc,
    /// Any of this many last octets may be padding.
    pub zeros: usize,
    pub old: Option<&'b Context>,
    pub scratch: &'b mut Tables,
    pub out: &'b mut Vec<u8>,
}

impl<'a> Ir<'a, '_> {
    /// `usual` is the version of the channel's last IR that left no doubt.
    pub fn read(&mut self, usual: Option<Version>) -> Result<Chains<'a>, Error> {
        let start = self.frame.rest.0.first().copied().filter(|_| self.frame.first == IR);
        match start.filter(|&start| v2::chains::may_start(start)) {
            None => self.read_as(Version::One),
            Some(start) if v1::chains::may_start(start) => self.read_either(usual),
            Some(_) => self.read_as(Version::Two),
        }
    }

    fn read_either(&mut self, usual: Option<Version>) -> Result<Chains<'a>, Error> {
        let (two, one) = (self.read_as(Version::Two), self.read_as(Version::One));
        let known = self.old.and_then(Context::settled_version);
        let chosen = match (one, two) {
            (Ok(one), Ok(two)) => {
                let is_new = |chains: &Chains| {
                    let own = known.filter(|_| self.continued(chains).is_some());
                    own.or(usual).is_some_and(|version| version != chains.fields.version)
                };
                // History must not turn a usual IR of version 1 into one that no router passes on.
                let is_dead = two.fields.inner.ttl == 0 && one.fields.inner.ttl != 0;
                let doubt = |chains: &Chains| {
                    let is_dead = is_dead && chains.fields.version == Version::Two;
                    (chains.objections(), is_dead, is_new(chains), chains.oddities())
                };
                let (best, other) = if doubt(&two) < doubt(&one) { (two, one) } else { (one, two) };
                let is_open = best.objections() == other.objections();
                Chains { rival: is_open.then_some(other.fields), ..best }
            }
            (Ok(only), Err(error)) | (Err(error), Ok(only)) => {
                // A damaged IR of the flow's own version, whose CRC fits the other by chance.
                let is_fluke = self.continued(&only).is_some_and(|old| {
                    known.is_some_and(|version| version != only.fields.version)
                        && (only.is_irregular || old.trusts_checksum() && only.has_wrong_checksum())
                });
                if is_fluke { Err(error) } else { Ok(only) }?
            }
            (Err(_), Err(error @ Error::Unsupported(_))) => return Err(error),
            (Err(one), Err(two)) => {
                return Err(if known.or(usual) == Some(Version::Two) { two } else { one });
            }
        };
        if chosen.fields.version == Version::Two {
            // The other reading has overwritten its packet and tables.
            self.read_as(Version::Two)?;
        }
        Ok(chosen)
    }

    /// The old context, if it is of the same flow.
    fn continued(&self, chains: &Chains) -> Option<&Context> {
        self.old.filter(|old| old.fields.is_same_flow(&chains.fields))
    }

    fn read_as(&mut self, version: Version) -> Result<Chains<'a>, Error> {
        let Frame { first, rest, .. } = self.frame;
        let old = self.old.filter(|old| old.fields.version == version);
        // What version 1's chains do not carry stays, even when the CID is reused (RFC 4815 6.3).
        let mut fields = match old {
            Some(old) if version == Version::One => old.fields,
            _ => Fields { version, ..Fields::default() },
        };
        // An IR-DYN can turn RTP into UDP (RFC 3095 5.11.1), but has no SSRC for the way back.
        let lacks_ssrc = self.is_rtp && fields.rtp.is_none();
        if first == IR_DYN && (lacks_ssrc || !old.is_some_and(Context::takes_dynamic_chain)) {
            return Err(Error::NoContext);
        }
        fields.rtp = self.is_rtp.then(|| fields.rtp.unwrap_or_default());

        let no_tables = Tables::default();
        let mut lists = Draft::new(self.old.map_or(&no_tables, |old| &old.tables), self.scratch);
        let mut reader = rest;
        let mut remarks = v1::chains::Remarks::default();
        if version == Version::Two {
            v2::chains::read_static(&mut fields, &mut lists, &mut reader)?;
            v2::chains::read_dynamic(&mut fields, &mut lists, &mut reader)?;
        } else {
            if first != IR_DYN {
                v1::chains::read_static(&mut fields, &mut reader)?;
            }
            if first != IR_STATIC {
                remarks = v1::chains::read_dynamic(&mut fields, &mut lists, &mut reader)?;
            }
        }
        let (chains, mut payload) = rest.0.split_at(rest.0.len() - reader.0.len());
        // The CRC covers the whole header, with itself as zero.
        if self.before_crc.over(&[0]).over(chains).value != self.crc {
            return Err(Error::Crc);
        }

        if remarks.omits_extension
            && old.is_some_and(|old| extension_goes_on(old, &fields, payload))
        {
            fields.rtp = fields.rtp.map(|rtp| Rtp { extension: true, ..rtp });
        }
        let mut passes_checksum = false;
        if first != IR_STATIC {
            let mut write = |payload: &[u8]| {
                fields.write(payload, lists.tables(), Crc::THREE, self.out)?;
                Ok::<_, Error>(fields.checksum_holds(payload, self.out))
            };
            if self.zeros > 0 {
                // The CRC of an IR does not cover the length.
                let mut lengths = payload.len().saturating_sub(self.zeros)..=payload.len();
                let usual = old.map(|old| old.payload_length).filter(|n| lengths.contains(n));
                let confirmed = lengths.find(|&length| write(&payload[..length]) == Ok(true));
                payload = &payload[..confirmed.or(usual).unwrap_or(payload.len())];
            }
            passes_checksum = write(payload)?;
        }
        // Version 1 has no packet where it has no payload (RFC 3095 5.7.7). A sender that
        // overlooks this is known by its checksum.
        let is_bare = version == Version::One && payload.is_empty() && !passes_checksum;
        Ok(Chains {
            fields,
            payload: (first != IR_STATIC && !is_bare).then_some(payload),
            passes_checksum,
            changes_tables: lists.is_changed,
            rival: None,
            is_irregular: remarks.is_irregular,
        })
    }
}

/// A dynamic chain that leaves out the RTP extension bit clears it (RFC 4815 6.5), but the `rohc`
/// library means it to stay, and the CRC of an IR covers neither. The payload settles it.
fn extension_goes_on(old: &Context, fields: &Fields, payload: &[u8]) -> bool {
    old.fields.rtp.is_some_and(|rtp| rtp.extension)
        && fields.is_same_flow(&old.fields)
        && payload.first_chunk().is_some_and(|&name| Some(name) == old.extension_name)
}
