//! Meters for streams whose packets no sink wants. The program needs one for its gate, and notes there
//! when it last had a packet.

use foldhash::HashMap;

use crate::forward::{MeterSlot, Route, SharedPool};
use crate::model::StreamId;
use crate::net::Sinks;

struct Discarded {
    meter: MeterSlot,
    /// Those of unwanted conversations, whose legs are kept alive by what is relayed.
    relayed: Vec<MeterSlot>,
}

#[derive(Default)]
pub(super) struct Discards(HashMap<StreamId, Discarded>);

impl Discards {
    /// `None` if no meter is free.
    pub(super) fn meter_for(
        &mut self,
        stream: StreamId,
        route: &Route<Sinks>,
        pool: &mut impl SharedPool,
    ) -> Option<MeterSlot> {
        let meter = self.get(stream).cloned().or_else(|| pool.meter())?;
        let unwanted = route.bindings.iter().filter(|it| it.is_open() && it.sinks.is_none());
        let relayed = unwanted.filter(|_| !route.repeats.is_empty()).map(|it| it.meter.clone());
        self.0.insert(stream, Discarded { meter: meter.clone(), relayed: relayed.collect() });
        Some(meter)
    }

    pub(super) fn get(&self, stream: StreamId) -> Option<&MeterSlot> {
        self.0.get(&stream).map(|known| &known.meter)
    }

    pub(super) fn remove(&mut self, stream: StreamId) {
        self.0.remove(&stream);
    }

    pub(super) fn pass_on_signs_of_life(&self) {
        for Discarded { meter, relayed } in self.0.values() {
            let Some(heard) = meter.last_packet() else { continue };
            let behind = relayed.iter().filter(|it| it.last_packet() < Some(heard));
            behind.for_each(|meter| meter.touch(heard));
        }
    }
}
