//! Messages from the server and news from the radio, whichever way they come.

use std::collections::BTreeMap;
use std::sync::{MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::oneshot;

use super::Handle;
use crate::control::{Event, KeyMaterial, Parts, Report};
use crate::model::{Refusal, RefusalKind, Rejection};
use crate::signalling::{RadioUpdate, Reception};
use crate::wire::signalling::{Incoming, InvalidUri};
use crate::wire::{BearerId, GroupId};

/// How long the MC client has to install a key.
const KEY_WAIT: Duration = Duration::from_secs(5);
const MAX_KEY_DOWNLOADS: usize = 64;

/// What a message turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "a key download must not be answered with 200 unless its key was installed"]
pub enum Received {
    /// Announcements, now in effect. Answer 200.
    Announcements,
    /// A MuSiK download, passed on as [`Event::KeyMaterial`]. The MC client decides the answer.
    KeyDownload,
}

/// The key downloads that await the MC client's answer.
#[derive(Default)]
pub(crate) struct KeyDownloads {
    last_id: u64,
    waiting: BTreeMap<u64, oneshot::Sender<Result<(), Rejection>>>,
}

impl Handle {
    /// Acts on a whole SIP MESSAGE that another SIP stack received and believes.
    pub fn receive_message(&self, message: &[u8]) -> Result<Received, Rejection> {
        self.receive(Incoming::from_sip(message)?.try_into()?)
    }

    /// The same for a body alone. Reports are addressed to `psi`, the message's
    /// `P-Asserted-Identity`.
    pub fn receive_body(
        &self,
        content_type: &str,
        body: &[u8],
        psi: Option<&str>,
    ) -> Result<Received, Rejection> {
        let psi = psi.map(str::parse).transpose();
        let psi = psi.map_err(|error: InvalidUri| Rejection::new(400, error.to_string()))?;
        self.receive(Incoming::from_body(content_type, body, psi)?.try_into()?)
    }

    /// Gives the server the MC client's answer to the key download of an [`Event::KeyMaterial`]:
    /// 200 if the key is installed, otherwise a status from 400 to 699 and perhaps a warning.
    pub fn answer_key_download(
        &self,
        id: u64,
        status: u16,
        warning: Option<&str>,
    ) -> Result<(), Refusal> {
        let answer = match status {
            200 => Ok(()),
            400..700 => Err(Rejection::new(status, warning.unwrap_or("the key was refused"))),
            _ => return Err(Refusal::invalid("status", "give 200, or a status from 400 to 699")),
        };
        let sent = self.key_downloads().waiting.remove(&id).and_then(|to| to.send(answer).ok());
        let reason = "no key download with this ID is waiting; it may have timed out";
        sent.ok_or_else(|| Refusal::new(RefusalKind::NotFound, "id", reason))
    }

    /// Reports that, sent in this order, leave the server with the present state. They make up for
    /// missed [`Event::Report`]s.
    pub fn reports(&self) -> Vec<Report> {
        self.lock().view().reports()
    }

    /// Takes in news from the radio.
    pub fn set_radio(&self, update: &RadioUpdate) -> Result<(), Refusal> {
        self.change(|control| control.set_radio(update))
    }

    /// All that the radio has said.
    pub fn radio(&self) -> RadioUpdate {
        self.lock().view().radio()
    }

    /// How a bearer is being received, whether it is announced, configured or merely named.
    pub fn reception(&self, bearer: &BearerId) -> Reception {
        self.lock().view().reception(bearer)
    }

    /// An SDP for a player that listens at one of a conversation's sinks, counted from 0.
    pub fn sdp(&self, group: &GroupId, sink: usize) -> Result<String, Refusal> {
        self.lock().view().sdp(group, sink)
    }

    /// The first step for a message whose sender waits for the answer: a key download goes to the
    /// MC client. Announcements that came with it count only if the key is installed.
    pub(crate) async fn await_key(&self, incoming: Incoming) -> Result<Parts, Rejection> {
        let mut parts = Parts::try_from(incoming)?;
        if let Some(keys) = parts.keys.take_if(|_| parts.is_key_download) {
            self.offer(keys).await?;
        }
        Ok(parts)
    }

    pub(crate) fn receive(&self, parts: Parts) -> Result<Received, Rejection> {
        parts.announcements.iter().try_for_each(|message| self.store_announcements(message))?;
        if let Some(keys) = parts.keys {
            self.0.events.publish(Event::KeyMaterial(Box::new(keys)));
        }
        Ok(if parts.is_key_download { Received::KeyDownload } else { Received::Announcements })
    }

    async fn offer(&self, keys: KeyMaterial) -> Result<(), Rejection> {
        if !self.0.events.has_readers() {
            return Err(Rejection::new(480, "no MC client is there to install the key"));
        }
        let (sender, answer) = oneshot::channel();
        let id = {
            let mut downloads = self.key_downloads();
            downloads.waiting.retain(|_, sender| !sender.is_closed());
            if downloads.waiting.len() >= MAX_KEY_DOWNLOADS {
                return Err(Rejection::new(503, "too many keys are waiting for the MC client"));
            }
            // From the clock, so that a late answer cannot fit a download after a restart.
            let since_epoch = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
            let id = (downloads.last_id + 1).max(since_epoch.as_millis() as u64);
            downloads.last_id = id;
            downloads.waiting.insert(id, sender);
            id
        };
        self.0.events.publish(Event::KeyMaterial(Box::new(KeyMaterial { id: Some(id), ..keys })));
        match tokio::time::timeout(KEY_WAIT, answer).await {
            Ok(Ok(answer)) => answer,
            _ => Err(Rejection::new(504, "the MC client did not say whether it has the key")),
        }
    }

    fn key_downloads(&self) -> MutexGuard<'_, KeyDownloads> {
        self.0.key_downloads.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
