//! Which bearers a modem should have activated.

use std::collections::BTreeSet;

use serde::Serialize;

use super::bearers::BearerEntry;
use super::{Announced, Origin};
use crate::model::InterfaceName;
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
    pub(super) fn new(id: &BearerId, origin: Origin, announced: &[Announced]) -> Self {
        Self {
            // The file may leave out the PLMN, which a modem needs.
            id: announced.first().map_or(id, |first| &first.bearer).clone(),
            aliases: sorted_once(announced.iter().flat_map(|announced| announced.aliases.clone())),
            origin,
            system: announced.first().map(|first| first.system),
            interface: None,
            areas: sorted_once(announced.iter().flat_map(|announced| announced.areas.clone())),
            frequencies: sorted_once(announced.iter().filter_map(|announced| announced.frequency)),
            qci: announced.iter().find_map(|announced| announced.qci),
        }
    }

    pub(super) fn known(known: &BearerEntry) -> Self {
        let announced: Vec<_> = known
            .announced
            .iter()
            .map(|announced| Announced::of(&announced.announcement))
            .collect();
        let interface = known.interface.map(|interface| interface.name);
        Self { interface, ..Self::new(&known.spec.id, known.origin, &announced) }
    }
}

fn sorted_once<T: Ord>(values: impl Iterator<Item = T>) -> Vec<T> {
    values.collect::<BTreeSet<_>>().into_iter().collect()
}
