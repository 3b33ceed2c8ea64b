//! The signalling [`Client`], and what it has concluded that is still to be acted on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::location_link::LocationLink;
use super::pending::Pending;
use super::{Event, Report};
use crate::signalling::{self, Announcement, Client, Outcome, Settings, Ticket};
use crate::wire::Service;
use crate::wire::signalling::{FurtherHeaders, Uri};

/// Who the device is, and how its reports leave.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub client: Settings,
    /// The MC service ID in each service that has one.
    pub users: BTreeMap<Service, Uri>,
    pub public_identity: Option<Uri>,
    /// The driver fetches each report with [`Control::take_report`](super::Control::take_report).
    /// Otherwise publishing a report as an event counts as sending it.
    pub driver_sends_reports: bool,
    /// The driver fetches these too, with
    /// [`Control::take_location_report`](super::Control::take_location_report).
    pub reports_location: bool,
    pub headers: Arc<FurtherHeaders>,
}

/// What the client has stored, but is not yet joined or left.
pub(super) enum BearerNews {
    Announced { announcement: Arc<Announcement>, is_update: bool },
    Cancelled(Arc<Announcement>),
}

pub(super) struct SignallingLink {
    pub client: Client,
    pub location: LocationLink,
    identity: Identity,
    news: VecDeque<BearerNews>,
}

impl SignallingLink {
    pub(super) fn new(identity: Identity) -> Self {
        let (client, location) =
            (Client::new(identity.client.clone()), LocationLink::new(&identity));
        Self { client, location, identity, news: VecDeque::new() }
    }

    /// The configured MC service ID.
    pub(super) fn user(&self, service: Service) -> Option<&Uri> {
        self.identity.users.get(&service)
    }

    /// Passes on the client's events. Returns whether a bearer has turned good or bad.
    pub(super) fn drain_events(&mut self, pending: &mut Pending) -> bool {
        let mut has_turned = false;
        while let Some(event) = self.client.poll_event() {
            match event {
                signalling::ClientEvent::Announced { announcement, is_update } => {
                    self.news.push_back(BearerNews::Announced { announcement, is_update });
                }
                signalling::ClientEvent::Cancelled(announcement) => {
                    self.news.push_back(BearerNews::Cancelled(announcement))
                }
                signalling::ClientEvent::ServiceAreas(areas) => {
                    pending.event(Event::ServiceAreas { areas })
                }
                signalling::ClientEvent::Reception { bearer, reception } => {
                    pending.event(Event::Reception { bearer, reception });
                    has_turned = true;
                }
            }
        }
        has_turned
    }

    pub(super) fn next_news(&mut self) -> Option<BearerNews> {
        self.news.pop_front()
    }

    /// Reports wait for the joins, so that one which fails is never reported as listening.
    fn has_reports(&self) -> bool {
        self.news.is_empty() && self.client.has_report()
    }

    pub(super) fn has_reports_for_driver(&self) -> bool {
        self.identity.driver_sends_reports && self.has_reports()
    }

    pub(super) fn has_reports_to_publish(&self) -> bool {
        !self.identity.driver_sends_reports && self.has_reports()
    }

    /// Publishes the next report that is due, and hands it over to be sent.
    pub(super) fn take_report(&mut self, pending: &mut Pending) -> Option<(Ticket, Report)> {
        if !self.has_reports() {
            return None;
        }
        let (ticket, report) = self.client.poll_report()?;
        let report = self.addressed(report);
        pending.event(Event::Report(Box::new(report.clone())));
        Some((ticket, report))
    }

    /// Publishes one report that nobody else will send. Returns whether there was one.
    pub(super) fn publish_report(&mut self, pending: &mut Pending) -> bool {
        let next = if self.has_reports_to_publish() { self.take_report(pending) } else { None };
        next.map(|(ticket, _)| self.client.report_finished(pending.now, ticket, Outcome::Accepted))
            .is_some()
    }

    pub(super) fn current_reports(&self) -> Vec<Report> {
        self.client.current_reports().into_iter().map(|report| self.addressed(report)).collect()
    }

    fn addressed(&self, mut report: signalling::StatusReport) -> Report {
        report.user = report.user.or_else(|| self.user(report.dialect.service).cloned());
        let Identity { public_identity, headers, .. } = &self.identity;
        Report { report, public_identity: public_identity.clone(), headers: headers.clone() }
    }
}
