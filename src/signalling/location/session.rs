//! One service's configuration and requests, and when they call for a report.

use std::collections::VecDeque;
use std::time::Duration;

use super::trigger::SetTrigger;
use super::whereabouts::Whereabouts;
use crate::model::Time;
use crate::signalling::Outcome;
use crate::signalling::reporter::back_off;
use crate::wire::signalling::location::{
    Configuration, Criterion, MAX_TRIGGERS, Report, Requested,
};
use crate::wire::signalling::{Refusal, Uri};

/// The least that the schema allows. It also holds where a configuration gives none.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const MAX_REQUESTS: usize = 32;
/// After these, nobody is still waiting for the answer to a request.
const MAX_ATTEMPTS: u32 = 4;

#[derive(Debug)]
struct Request {
    id: String,
    sender: Uri,
    attempts: u32,
}

#[derive(Debug, Default)]
pub(super) struct Session {
    /// The sender of the configuration, if there has been one.
    psi: Option<Uri>,
    requested: Option<Requested>,
    triggers: Vec<SetTrigger>,
    /// The first stays while its report is in flight.
    requests: VecDeque<Request>,
    /// The end of the minimum interval, which holds back triggers but not requests.
    quiet_until: Time,
    is_in_flight: bool,
    failures: u32,
    retry_at: Time,
}

impl Session {
    /// TS 24.379 13.3.2.
    pub fn configure(
        &mut self,
        now: Time,
        sender: Option<Uri>,
        Configuration { is_update, mut requested, triggers }: Configuration,
        here: &Whereabouts,
    ) -> Result<(), Refusal> {
        let psi = self.or_configured(sender)?;
        let stays =
            |old: &SetTrigger| is_update && triggers.iter().all(|new| new.id != old.trigger.id);
        if self.triggers.iter().filter(|old| stays(old)).count() + triggers.len() > MAX_TRIGGERS {
            return Err(Refusal::Limit("location triggers, with those in force", MAX_TRIGGERS));
        }
        self.triggers.retain(stays);
        let is_first = self.psi.replace(psi).is_none();
        self.triggers
            .extend(triggers.into_iter().map(|it| SetTrigger::new(it, now, here, is_first)));
        for set in &mut self.triggers {
            set.is_owed |= set.trigger.criterion == Criterion::ConfigurationReceived;
        }
        if let Some(old) = self.requested.take().filter(|_| is_update) {
            let new = requested.get_or_insert_with(|| old.clone());
            new.items.retain(|item| !old.items.contains(item));
            new.items.extend(old.items);
        }
        self.requested = requested;
        self.start_interval(now);
        self.retry_at = Time::START;
        Ok(())
    }

    /// TS 24.379 13.3.3.
    pub fn request(&mut self, sender: Option<Uri>, id: String) -> Result<(), Refusal> {
        let sender = self.or_configured(sender)?;
        if self.requests.len() == MAX_REQUESTS {
            return Err(Refusal::Full("location requests", MAX_REQUESTS));
        }
        self.requests.push_back(Request { id, sender, attempts: 0 });
        self.retry_at = Time::START;
        Ok(())
    }

    pub fn observe(&mut self, here: &Whereabouts) {
        self.triggers.iter_mut().for_each(|trigger| trigger.observe(here));
    }

    pub fn due(&self, here: &Whereabouts) -> Option<Time> {
        if self.is_in_flight {
            return None;
        } else if !self.requests.is_empty() {
            return Some(self.retry_at);
        }
        let first = self.triggers.iter().filter_map(|trigger| trigger.due(here)).min()?;
        Some(first.max(self.quiet_until).max(self.retry_at))
    }

    /// The report that is due, and where it goes (TS 24.379 13.3.4.2).
    pub fn poll(&mut self, now: Time, here: &Whereabouts) -> Option<(Uri, Report)> {
        self.due(here).filter(|&due| due <= now)?;
        let request = self.requests.front();
        let psi = self.psi.as_ref().or(request.map(|request| &request.sender))?.clone();
        let fired = || self.triggers.iter().filter(|it| it.due(here).is_some_and(|due| due <= now));
        let is_wanted = |item| self.requested.as_ref().is_none_or(|it| it.items.contains(&item));
        let report = Report {
            id: request.map(|request| request.id.clone()),
            triggers: fired().map(|set| set.trigger.id.clone()).collect(),
            ..here.report(is_wanted, fired().find_map(|set| set.entered_service_area(here)))
        };
        self.triggers.iter_mut().for_each(|trigger| trigger.reset(now, here));
        self.start_interval(now);
        self.is_in_flight = true;
        Some((psi, report))
    }

    /// What may not have arrived is said again, from where the device is by then.
    pub fn finish(&mut self, now: Time, report: &Report, outcome: Outcome) {
        let is_lost = outcome == Outcome::Unanswered;
        self.is_in_flight = false;
        self.failures = if is_lost { self.failures.saturating_add(1) } else { 0 };
        if is_lost {
            self.retry_at = now + back_off(self.failures);
            for set in &mut self.triggers {
                set.is_owed |= report.triggers.contains(&set.trigger.id);
            }
        }
        if report.id.is_some() {
            self.requests.pop_front_if(|request| {
                request.attempts += 1;
                !is_lost || request.attempts == MAX_ATTEMPTS
            });
        }
    }

    fn or_configured(&self, sender: Option<Uri>) -> Result<Uri, Refusal> {
        sender.or_else(|| self.psi.clone()).ok_or(Refusal::Value("P-Asserted-Identity"))
    }

    fn start_interval(&mut self, now: Time) {
        let interval = self.requested.as_ref().map(|requested| requested.minimum_interval);
        self.quiet_until = now + interval.unwrap_or_default().max(SHORTEST_INTERVAL);
    }
}
