//! Joins the signalling [`Client`] to the state machine: announcements become bearers, and what
//! the client concludes becomes events.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::bearers::{Known, Subchannel};
use super::conversation::Leg;
use super::signalling::{
    self, Announcement, Client, Outcome, Plan, RadioUpdate, Reception, Settings, Ticket,
};
use super::spec::validate_input;
use super::watch::Sweep;
use super::{
    Announced, Bearer, Channel, Control, EndReason, Event, Interface, Plane, Refusal, Rejection,
    Report,
};
use crate::forward::Time;
use crate::wire::signalling::{self as wire, Announcements, Uri};
use crate::wire::{BearerId, GroupId};

/// How many reports are published before others get a turn.
const REPORTS_AT_ONCE: usize = 64;

/// Who the device is, and how its reports leave.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub client: Settings,
    pub public_identity: Option<Uri>,
    /// The plane fetches each report with [`Control::take_report`]. Otherwise publishing a report
    /// counts as sending it.
    pub plane_sends_reports: bool,
}

enum Change {
    Announced { announcement: Arc<Announcement>, is_update: bool },
    Cancelled(Arc<Announcement>),
}

#[derive(Default)]
pub(super) struct Signalling {
    pub client: Client,
    pub sweep: Sweep,
    identity: Identity,
    /// Stored by the client, but not yet joined or left.
    changes: VecDeque<Change>,
}

impl<P: Plane> Control<P> {
    /// Call it before any other input.
    pub fn set_identity(&mut self, identity: Identity) {
        self.signalling.client = Client::new(identity.client.clone());
        self.signalling.identity = identity;
    }

    /// Works out what a message would do, or why it must be refused.
    pub fn prepare_announcements(&self, message: &Announcements) -> Result<Plan, Rejection> {
        let plan = self.signalling.client.prepare(message)?;
        let (mut added, mut freed) = (BTreeSet::new(), BTreeSet::new());
        for (key, change) in plan.changes() {
            let home = self.bearers.home(&key.id);
            if let Some(announcement) = change {
                self.subchannel(announcement).map_err(|refusal| {
                    Rejection::new(488, format!("bearer {}: {refusal}", key.id))
                })?;
                added.extend(home.is_none().then_some(&key.id));
            } else if let Some(known) = home.filter(|known| !known.is_configured) {
                let goes = |its: &Subchannel| plan.cancels(&its.announcement.key());
                freed.extend(known.announced.iter().all(goes).then_some(&key.id));
            }
        }
        if added.len() > freed.len()
            && self.bearers.known.len() + added.len() - freed.len() > self.limits.bearers
        {
            return Err(wire::Refusal::Full("bearers", self.limits.bearers).into());
        }
        Ok(plan)
    }

    /// Stores a plan. [`apply_announcement`](Self::apply_announcement) then carries it out.
    pub fn commit_announcements(&mut self, plan: Plan) -> Result<(), Rejection> {
        self.signalling.client.commit(self.elapsed(), plan)?;
        self.follow_signalling();
        Ok(())
    }

    /// Takes in the announcements of an earlier run.
    pub fn restore_announcements(&mut self, saved: Vec<Announcement>) -> Result<(), Rejection> {
        self.signalling.client.restore(self.elapsed(), saved)?;
        self.follow_signalling();
        while self.apply_announcement() {}
        Ok(())
    }

    /// Joins or leaves for one bearer, so that a Map need not wait for a whole message. Returns
    /// whether there is more to do.
    pub fn apply_announcement(&mut self) -> bool {
        match self.signalling.changes.pop_front() {
            Some(Change::Announced { announcement, is_update }) => {
                self.announce(announcement, is_update);
            }
            Some(Change::Cancelled(announcement)) => self.cancel(&announcement),
            None => {}
        }
        self.follow_signalling();
        !self.signalling.changes.is_empty() || self.has_reports_to_publish()
    }

    pub fn set_radio(&mut self, update: &RadioUpdate) -> Result<(), Refusal> {
        self.signalling.client.radio(self.elapsed(), update)?;
        Ok(())
    }

    /// Drops what the radio has said of a bearer.
    pub fn forget_radio(&mut self, bearer: &BearerId) {
        self.signalling.client.forget_radio(self.elapsed(), bearer);
    }

    pub fn radio(&self) -> RadioUpdate {
        self.signalling.client.radio_input()
    }

    /// How a bearer is being received, whether it is announced, configured or merely named.
    pub fn reception(&self, bearer: &BearerId) -> Reception {
        self.signalling.client.reception(bearer)
    }

    /// Reports that, sent in this order, leave a server with the present state.
    pub fn reports(&self) -> Vec<Report> {
        let reports = self.signalling.client.current_reports();
        reports.into_iter().map(|report| self.addressed(report)).collect()
    }

    /// Publishes the next report that is due, and hands it over to be sent.
    pub fn take_report(&mut self) -> Option<(Ticket, Report)> {
        if !self.has_reports() {
            return None;
        }
        let (ticket, report) = self.signalling.client.poll_report()?;
        let report = self.addressed(report);
        self.plane.event(Event::Report(Box::new(report.clone())));
        Some((ticket, report))
    }

    pub fn finish_report(&mut self, ticket: Ticket, outcome: Outcome) {
        self.signalling.client.report_finished(self.elapsed(), ticket, outcome);
    }

    /// Passes on what the client has concluded. Call it after changing groups or conversations.
    pub fn follow_signalling(&mut self) {
        let mut has_turned = false;
        while let Some(event) = self.signalling.client.poll_event() {
            match event {
                signalling::Event::Announced { announcement, is_update } => {
                    self.signalling.changes.push_back(Change::Announced { announcement, is_update })
                }
                signalling::Event::Cancelled(announcement) => {
                    self.signalling.changes.push_back(Change::Cancelled(announcement));
                }
                signalling::Event::ServiceAreas(areas) => {
                    self.plane.event(Event::ServiceAreas { areas });
                }
                signalling::Event::Reception { bearer, reception } => {
                    self.plane.event(Event::Reception { bearer, reception });
                    has_turned = true;
                }
            }
        }
        if has_turned {
            self.review_upstream();
        }
        if !self.signalling.identity.plane_sends_reports {
            for _ in 0..REPORTS_AT_ONCE {
                let Some((ticket, _)) = self.take_report() else { break };
                self.finish_report(ticket, Outcome::Accepted);
            }
        } else if self.has_reports() {
            self.plane.reports_due();
        }
    }

    /// Follows up on joins that have failed or recovered. `links_changed` includes those of legs
    /// that were joined.
    pub fn recheck_joins(&mut self, links_changed: bool) {
        let has_changed = |known: &&Known| known.is_receivable != self.obstacle(known).is_none();
        let changed = self.bearers.known.values().filter(has_changed);
        for id in changed.map(|known| known.spec.id.clone()).collect::<Vec<_>>() {
            self.judge_receivable(&id);
        }
        self.signalling.sweep.restates_next |= links_changed;
        self.follow_signalling();
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.now - Time::START
    }

    /// Reports wait for the joins, so that one which fails is never reported as listening.
    fn has_reports(&self) -> bool {
        self.signalling.changes.is_empty() && self.signalling.client.has_report()
    }

    pub(super) fn has_reports_to_publish(&self) -> bool {
        !self.signalling.identity.plane_sends_reports && self.has_reports()
    }

    fn addressed(&self, report: signalling::Report) -> Report {
        Report { report, public_identity: self.signalling.identity.public_identity.clone() }
    }

    /// Why a bearer cannot be received at all.
    pub(super) fn obstacle(&self, known: &Known) -> Option<String> {
        let refusal = || known.announced.iter().find_map(|its| its.channel.as_ref().err());
        (known.channels().find_map(|channel| self.plane.fault(&channel)))
            .or_else(|| refusal().map(Refusal::to_string))
            .or_else(|| self.feed_fault(known))
    }

    /// Draws the consequences of a change to a bearer that is or was on `interface`.
    pub(super) fn follow_bearer(&mut self, id: &BearerId, interface: Option<Interface>) {
        self.cover_bearers_anew();
        self.feed_bearer(id, interface);
        self.judge_receivable(id);
        self.plane.wanted_bearers_due();
    }

    fn judge_receivable(&mut self, id: &BearerId) {
        let is_receivable = self.bearers.known.get(id).is_none_or(|k| self.obstacle(k).is_none());
        self.bearers.known.entry(id.clone()).and_modify(|k| k.is_receivable = is_receivable);
        self.signalling.client.set_receivable(self.elapsed(), id, is_receivable);
        self.follow_relayed(id);
        self.review_upstream_soon();
    }

    /// The announced general purpose subchannel, checked as one from the file is.
    fn subchannel(&self, announcement: &Announcement) -> Result<Option<Channel>, Refusal> {
        let Some(gpms) = announcement.gpms else { return Ok(None) };
        let (id, group) = (&announcement.bearer.id, gpms.address.ip());
        let home = self.bearers.home(id);
        let configured = home.and_then(|known| known.spec.source);
        let source = (configured.filter(|source| source.is_ipv4() == group.is_ipv4()))
            .or(gpms.source)
            .or(self.bearers.source(id, group));
        validate_input("general_purpose", gpms.address, source)?;
        let interface = home.map_or(self.interfaces.default(), |known| known.interface);
        self.channel("general_purpose", gpms.address.into(), interface, source).map(Some)
    }

    fn announce(&mut self, announcement: Arc<Announcement>, is_update: bool) {
        let bearer = Box::new(Announced::of(&announcement));
        self.enter_announcement(announcement);
        self.plane.event(Event::Announced { bearer, update: is_update });
    }

    pub(super) fn enter_announcement(&mut self, announcement: Arc<Announcement>) {
        let (key, mut channel) = (announcement.key(), self.subchannel(&announcement));
        let id = self.bearers.home(&key.id).map_or(&key.id, |known| &known.spec.id).clone();
        let mut known = self.bearers.take(&id).unwrap_or_else(|| {
            Known::new(Bearer::new(id.clone(), None), self.interfaces.default())
        });
        let place = known.announced.iter().position(|its| its.announcement.key() == key);
        let old = place.map(|index| known.announced.remove(index));
        let (before, after) = (old.as_ref().and_then(Subchannel::joined), channel.clone().ok());
        let identity = |c: Channel| (c.stream, c.filter());
        if before.is_some() && before.map(identity) == after.flatten().map(identity) {
            channel = Ok(before);
        } else {
            // In this order, so that a socket which both need stays open.
            after.flatten().inspect(|new| self.join_general_purpose(&id, new));
            before.inspect(|old| self.leave_general_purpose(&id, old));
        }
        self.signalling.sweep.restates_next |=
            old.is_none_or(|old| old.announcement.catalogue != announcement.catalogue);
        let place = place.unwrap_or(known.announced.len());
        known.announced.insert(place, Subchannel { announcement, channel });
        let interface = known.interface;
        self.bearers.put(known);
        self.follow_bearer(&id, interface);
    }

    fn cancel(&mut self, announcement: &Announcement) {
        let key = announcement.key();
        let (bearer, service, system) = (key.id.clone(), key.service, key.system);
        self.plane.event(Event::Cancelled { bearer, service, system });
        for group in self.groups_on(announcement) {
            self.end_legs(&group, self.now, EndReason::Cancelled, |leg| {
                goes_with(leg, announcement)
            });
        }
        let id = self.bearers.home(&key.id).map(|known| known.spec.id.clone());
        let Some(mut known) = id.and_then(|id| self.bearers.take(&id)) else { return };
        let (id, interface) = (known.spec.id.clone(), known.interface);
        for old in known.announced.extract_if(.., |its| its.announcement.key() == key) {
            old.joined().inspect(|channel| self.leave_general_purpose(&id, channel));
        }
        if known.is_configured || !known.announced.is_empty() {
            self.bearers.put(known);
        }
        self.follow_bearer(&id, interface);
    }

    /// The groups with a leg under any of an announcement's names.
    pub(super) fn groups_on(&self, announcement: &Announcement) -> BTreeSet<GroupId> {
        announcement.names().flat_map(|name| self.bearers.groups_on(name)).cloned().collect()
    }
}

/// Whether cancelling an announcement ends a leg. The bearer may live on for other services.
pub(super) fn goes_with(leg: &Leg, announcement: &Announcement) -> bool {
    let dialect = announcement.dialect;
    announcement.names().any(|name| leg.layout.is_on(name))
        && leg.layout.serves(dialect.service)
        && leg.shared.mapping.as_ref().is_none_or(|mapping| mapping.system == dialect.system)
}
