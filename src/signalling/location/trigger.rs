//! One trigger, and whether it is true (TS 24.379 13.3.4.1).

use super::whereabouts::Whereabouts;
use crate::model::Time;
use crate::wire::signalling::location::{Criterion, Region, Trigger};

#[derive(Debug)]
pub(super) struct SetTrigger {
    pub trigger: Trigger,
    /// When and where it was set, or reset by a report.
    since: Time,
    origin: Whereabouts,
    /// The device has since been on the side of the region's border from which the trigger starts.
    is_armed: bool,
    /// It is true wherever the device goes: its event has happened, or its report was lost.
    pub is_owed: bool,
}

impl SetTrigger {
    /// The gateway sees no log-on but by the first configuration that follows it.
    pub fn new(trigger: Trigger, now: Time, here: &Whereabouts, is_first: bool) -> Self {
        let is_owed = is_first && trigger.criterion == Criterion::InitialLogOn;
        // A device that does not know where it is has yet to enter.
        let is_armed = matches!(trigger.criterion, Criterion::Enter(_));
        let mut set = Self { trigger, since: now, origin: here.clone(), is_armed, is_owed: false };
        set.reset(now, here);
        Self { is_owed, ..set }
    }

    pub fn reset(&mut self, now: Time, here: &Whereabouts) {
        let position = here.position.or(self.origin.position);
        (self.since, self.origin, self.is_owed) = (now, here.clone(), false);
        self.origin.position = position;
        self.is_armed = self.is_across(here).map_or(self.is_armed, |is_across| !is_across);
    }

    pub fn observe(&mut self, here: &Whereabouts) {
        self.is_armed |= self.is_across(here) == Some(false);
        if let Criterion::Travelled(_) = self.trigger.criterion {
            self.origin.position = self.origin.position.or(here.position);
        }
    }

    /// From when it is true, if the device stays where it is.
    pub fn due(&self, here: &Whereabouts) -> Option<Time> {
        let is_true = match &self.trigger.criterion {
            _ if self.is_owed => true,
            Criterion::Periodic(period) => return Some(self.since + *period),
            Criterion::AnyChange(division) => here.differs(&self.origin, *division),
            Criterion::Enter(_) | Criterion::Exit(_) => self.is_armed && self.is_across(here)?,
            Criterion::Travelled(metres) => {
                self.origin.position?.metres_to(here.position?) >= f64::from(*metres)
            }
            Criterion::InitialLogOn | Criterion::ConfigurationReceived => false,
        };
        is_true.then_some(self.since)
    }

    pub fn entered_service_area(&self, here: &Whereabouts) -> Option<u16> {
        let Criterion::Enter(Region::ServiceArea(id)) = self.trigger.criterion else { return None };
        self.is_across(here)?.then_some(id)
    }

    /// Whether the device is on the side of the border at which the trigger fires.
    fn is_across(&self, here: &Whereabouts) -> Option<bool> {
        match &self.trigger.criterion {
            Criterion::Enter(region) => here.is_in(region),
            Criterion::Exit(region) => here.is_in(region).map(|is_in| !is_in),
            _ => None,
        }
    }
}
