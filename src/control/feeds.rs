//! Bearers that a UDP socket cannot receive: those with compressed headers, and tunnelled ones.
//!
//! An `input` stands in for an interface. So its bearer's legs take only what comes through it, and
//! a Map that names an unknown bearer is served by the input that it came through.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::bearers::Known;
use super::spec::validate_input;
use super::{Bearer, Control, Interface, Plane, Refusal};
use crate::rohc::{MAX_LARGE_CID, MAX_SMALL_CID};
use crate::wire::BearerId;

/// The size of the context IDs on a bearer with ROHC. The frames do not tell it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Rohc {
    /// A `max-cid` of up to 15.
    Small,
    /// A `max-cid` above 15.
    Large,
}

impl Rohc {
    pub(crate) fn max_cid(self) -> u16 {
        match self {
            Self::Small => MAX_SMALL_CID,
            Self::Large => MAX_LARGE_CID,
        }
    }
}

/// What to read for an interface, besides or in place of its UDP datagrams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feed {
    /// Without one, frames of ROHC's EtherType on the interface.
    pub input: Option<SocketAddr>,
    /// Without one, only whole IP packets.
    pub max_cid: Option<u16>,
}

/// By interface, what each of its bearers needs.
#[derive(Default)]
pub(super) struct Feeds(BTreeMap<Option<Interface>, Needs>);

#[derive(Default)]
struct Needs {
    bearers: BTreeMap<BearerId, Feed>,
    /// An interface is one ROHC channel, however many bearers are on it.
    shared: Option<Feed>,
}

impl Feeds {
    fn on(&self, interface: Option<Interface>) -> Option<Feed> {
        self.0.get(&interface)?.shared
    }
}

fn is_large(max_cid: u16) -> bool {
    max_cid > MAX_SMALL_CID
}

impl<P: Plane> Control<P> {
    /// Checks how a bearer of the file arrives, and returns its interface.
    pub(super) fn interface_of(&mut self, spec: &Bearer) -> Result<Option<Interface>, Refusal> {
        if spec.max_cid.is_some_and(|max_cid| max_cid > MAX_LARGE_CID) {
            return Err(Refusal::invalid("max_cid", "give a value from 0 to 16383"));
        } else if (spec.max_cid.zip(spec.rohc))
            .is_some_and(|(n, r)| is_large(n) != (r == Rohc::Large))
        {
            let reason = "CIDs are small up to 15 and large above; correct this or `rohc`";
            return Err(Refusal::invalid("max_cid", reason));
        }
        let Some(input) = spec.input else {
            return Ok(self.interfaces.named(spec.interface)?.or(self.interfaces.default()));
        };
        validate_input("input", input, None)?;
        if input.ip().to_canonical().is_multicast() {
            return Err(Refusal::invalid("input", "give an address of this host"));
        } else if spec.interface.is_some() {
            return Err(Refusal::invalid("interface", "give either this or `input`"));
        }
        self.channel("input", input.into(), None, None)?;
        self.interfaces.of_input(input)
    }

    /// Starts, changes or stops the feed of a bearer that is or was on `interface`.
    pub(super) fn feed_bearer(&mut self, id: &BearerId, interface: Option<Interface>) {
        let input = self.bearers.known.get(id).and_then(|known| known.spec.input);
        let (before, max_cid) = (self.feeds.on(interface), self.max_cid(id));
        let is_here = self.bearers.known.get(id).is_some_and(|known| known.interface == interface);
        let Needs { bearers, shared } = self.feeds.0.entry(interface).or_default();
        match (input, max_cid) {
            (None, None) => bearers.remove(id),
            _ if !is_here => bearers.remove(id),
            _ => bearers.insert(id.clone(), Feed { input, max_cid }),
        };
        let after = bearers.values().copied().max_by_key(|feed| feed.max_cid);
        *shared = after;
        if let Some(interface) = interface.filter(|_| after != before) {
            self.plane.set_feed(interface, after);
        }
    }

    /// The largest CID of a bearer whose headers are compressed. The file overrides announcements.
    pub fn max_cid(&self, id: &BearerId) -> Option<u16> {
        let Known { spec, announced, .. } = self.bearers.known.get(id)?;
        let announced = announced.iter().filter_map(|its| its.announcement.bearer.rohc);
        (spec.max_cid.or(spec.rohc.map(Rohc::max_cid))).or(announced.map(|its| its.max_cid).max())
    }

    /// The same for the bearers that are on no particular interface, as all are in a capture.
    pub fn max_cid_without_interface(&self) -> Option<u16> {
        self.feeds.on(None)?.max_cid
    }

    /// Why a compressed or tunnelled bearer cannot be received.
    pub(super) fn feed_fault(&self, known: &Known) -> Option<String> {
        let own = self.feeds.0.get(&known.interface)?.bearers.get(&known.spec.id)?;
        let shared = self.feeds.on(known.interface)?;
        if own.max_cid.zip(shared.max_cid).is_some_and(|(a, b)| is_large(a) != is_large(b)) {
            return Some("another bearer with ROHC arrives the same way, with large CIDs".into());
        }
        self.plane.feed_fault(known.interface)
    }
}
