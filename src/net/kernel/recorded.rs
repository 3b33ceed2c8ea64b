//! The recorder's copies of what the program forwards.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::quarantine::QUARANTINE;
use super::ring::{CopyRing, arrival_of};
use crate::forward::SharedConversation;
use crate::model::{Flow, Time};
use crate::net::clock::{self, ClockSample};
use crate::record::{CopiedPacket, Copies};

/// More packets than the ring holds, so that a flood cannot keep the recorder reading.
const MOST_AT_ONCE: usize = 8192;

struct RecordedCall {
    call: Arc<SharedConversation>,
    routes: usize,
    /// From when the program can have no more for it, once it has no route.
    quiet_from: Time,
}

/// By the number of their meter, which no other conversation gets while they are listed.
#[derive(Clone, Default)]
pub(super) struct RecordedCalls(Arc<Mutex<HashMap<u32, RecordedCall>>>);

impl RecordedCalls {
    pub(super) fn add_route(&self, meter: u32, call: &Arc<SharedConversation>) {
        let new = || RecordedCall { call: call.clone(), routes: 0, quiet_from: Time::NEVER };
        self.0.lock().entry(meter).or_insert_with(new).routes += 1;
    }

    pub(super) fn remove_route(&self, meter: u32) {
        if let Some(recorded) = self.0.lock().get_mut(&meter) {
            recorded.routes -= 1;
            recorded.quiet_from = clock::now() + QUARANTINE;
        }
    }
}

pub(super) struct RecorderRing {
    pub ring: CopyRing,
    pub calls: RecordedCalls,
}

impl Copies for RecorderRing {
    fn drain(&mut self, take: &mut dyn FnMut(CopiedPacket)) -> bool {
        let moment = ClockSample::now();
        if self.calls.0.lock().is_empty() {
            return false;
        }
        let mut take = |header: &super::layout::CopyHeader, packet: &[u8]| {
            let call = self.calls.0.lock().get(&header.meter).map(|it| it.call.clone());
            if let Some((call, &flow)) = call.zip(Flow::ALL.get(usize::from(header.flow))) {
                let (arrival, copied) = (arrival_of(header, moment), Time(header.at));
                take(CopiedPacket { call, flow, arrival, copied, packet: packet.into() });
            }
        };
        if (0..MOST_AT_ONCE).any(|_| self.ring.pop(&mut take).is_none()) {
            self.calls.0.lock().retain(|_, it| it.routes > 0 || moment.now < it.quiet_from);
        }
        true
    }
}
