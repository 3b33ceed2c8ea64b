//! The [`LocationClient`], if the file allows one, and how its reports are addressed.

use std::sync::Arc;

use super::Identity;
use crate::model::{Rejection, Time};
use crate::signalling::{LocationClient, LocationReport};
use crate::wire::signalling::location::Message;
use crate::wire::signalling::{FurtherHeaders, Outgoing, Uri};

pub(super) struct LocationLink {
    client: LocationClient,
    /// The public identity. `None` while reporting is off.
    sender: Option<Uri>,
    headers: Arc<FurtherHeaders>,
    /// The driver, which sleeps until the next report, has yet to be woken for a change.
    has_changed: bool,
}

impl LocationLink {
    pub(super) fn new(identity: &Identity) -> Self {
        Self {
            client: LocationClient::default(),
            sender: identity.public_identity.clone().filter(|_| identity.reports_location),
            headers: identity.headers.clone(),
            has_changed: false,
        }
    }

    pub(super) fn receive(&mut self, now: Time, message: Message) -> Result<(), Rejection> {
        let off = || Rejection::new(415, "location reporting is not turned on in [signalling]");
        Ok(self.change(|client| client.receive(now, message)).ok_or_else(off)??)
    }

    /// Gives an input, unless reporting is off.
    pub(super) fn change<T>(&mut self, input: impl FnOnce(&mut LocationClient) -> T) -> Option<T> {
        self.sender.as_ref()?;
        self.has_changed = true;
        Some(input(&mut self.client))
    }

    pub(super) fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.client.next_deadline()
    }

    pub(super) fn take_report(&mut self, now: Time) -> Option<(LocationReport, Outgoing)> {
        let (sender, due) = (self.sender.as_ref()?, self.client.poll(now)?);
        let request = due.report.request(due.service, sender, &due.psi).with(&self.headers);
        Some((due, request))
    }
}
