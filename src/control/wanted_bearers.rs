//! Which bearers a modem should have activated.

use std::collections::BTreeSet;

use serde::Serialize;

use super::bearers::Known;
use super::{Announced, Control, InterfaceName, Origin, Plane};
use crate::wire::signalling::Area;
use crate::wire::{BearerId, System};

/// A bearer that the gateway wants to receive. Only an announcement gives more than its `id`,
/// `origin` and `interface`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct WantedBearer {
    /// Its TMGI or MBS session ID, as the server spells it if it is announced.
    pub id: BearerId,
    /// Its TMGIs in other networks.
    pub aliases: Vec<BearerId>,
    /// Why it is wanted.
    pub origin: Origin,
    /// LTE or 5G.
    pub system: Option<System>,
    /// Where its packets are expected.
    pub interface: Option<InterfaceName>,
    /// Where it is on the air.
    pub areas: Vec<Area>,
    /// EARFCNs or NR-ARFCNs.
    pub frequencies: Vec<u64>,
    /// The QoS class of an LTE bearer.
    pub qci: Option<u8>,
}

impl WantedBearer {
    /// Several services may have announced one bearer, so their lists are joined.
    fn new(id: &BearerId, origin: Origin, announced: &[Announced]) -> Self {
        Self {
            // The file may leave out the PLMN, which a modem needs.
            id: announced.first().map_or(id, |first| &first.bearer).clone(),
            aliases: sorted_once(announced.iter().flat_map(|its| its.aliases.clone())),
            origin,
            system: announced.first().map(|first| first.system),
            interface: None,
            areas: sorted_once(announced.iter().flat_map(|its| its.areas.clone())),
            frequencies: sorted_once(announced.iter().filter_map(|its| its.frequency)),
            qci: announced.iter().find_map(|its| its.qci),
        }
    }

    fn known(known: &Known) -> Self {
        let origin = if known.is_configured { Origin::File } else { Origin::Announcement };
        let announced: Vec<_> =
            known.announced.iter().map(|its| Announced::of(&its.announcement)).collect();
        let interface = known.interface.map(|interface| interface.name);
        Self { interface, ..Self::new(&known.spec.id, origin, &announced) }
    }
}

fn sorted_once<T: Ord>(values: impl Iterator<Item = T>) -> Vec<T> {
    values.collect::<BTreeSet<_>>().into_iter().collect()
}

impl<P: Plane> Control<P> {
    /// Takes one of [`bearer_ids`](Self::bearer_ids).
    ///
    /// A configured or announced bearer is wanted even while it is idle and has no general purpose
    /// subchannel, since activating it on a Map would clip the first words. Any other is wanted
    /// while a subscribed group has a leg on it.
    pub fn wanted_bearer(&self, id: &BearerId) -> Option<WantedBearer> {
        if let Some(known) = self.bearers.known.get(id) {
            return Some(WantedBearer::known(known));
        }
        if self.is_known(id) {
            return None;
        }
        let mut groups = self.bearers.carrying.get(id)?.keys();
        let group = groups.find(|group| !self.unwanted.contains(*group))?;
        let leg = self.conversations.get(group)?.legs.iter().find(|leg| leg.layout.is_on(id))?;
        let layout = leg.layout.direct.as_deref().unwrap_or(&leg.layout);
        let (_, media) = layout.ports.first()?;
        Some(WantedBearer {
            interface: media.interface.map(|interface| interface.name),
            ..WantedBearer::new(id, Origin::Conversation, &[])
        })
    }

    /// Call it when a leg on a bearer starts or ends, or its group's subscription does.
    pub(super) fn follow_use_of(&mut self, bearer: &BearerId) {
        if !self.is_known(bearer) {
            self.plane.wanted_bearers_due();
        }
    }
}
