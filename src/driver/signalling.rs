//! Messages from the server and news from the radio, whichever way they come.

use std::collections::BTreeMap;
use std::sync::{MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::oneshot;

use super::Handle;
use super::changes;
use crate::control::{Event, KeyMaterial, Parts};
use crate::model::{Refusal, RefusalKind, Rejection};
use crate::wire::signalling::Incoming;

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
    /// A MuSiK download or an encrypted document, passed on as [`Event::KeyMaterial`]. The MC client
    /// decides the answer.
    KeyDownload,
    /// A location configuration or request, which the gateway has taken on. Answer 200.
    Location,
}

/// The key downloads that await the MC client's answer.
#[derive(Default)]
pub(crate) struct KeyDownloads {
    last_id: u64,
    waiting: BTreeMap<u64, oneshot::Sender<Result<(), Rejection>>>,
}

/// The first step for a message whose sender waits for the answer: a key download goes to the
/// MC client. Announcements that came with it count only if the key is installed.
pub(crate) async fn await_key(handle: &Handle, incoming: Incoming) -> Result<Parts, Rejection> {
    let mut parts = Parts::try_from(incoming)?;
    if let Some(keys) = parts.keys.take_if(|_| parts.is_key_download) {
        offer(handle, keys).await?;
    }
    Ok(parts)
}

pub(crate) fn receive(handle: &Handle, parts: Parts) -> Result<Received, Rejection> {
    if let Some(message) = parts.location {
        handle.running().map_err(changes::unavailable)?.control.receive_location(message)?;
        return Ok(Received::Location);
    }
    parts
        .announcements
        .iter()
        .try_for_each(|message| changes::store_announcements(handle, message))?;
    if let Some(keys) = parts.keys {
        handle.0.events.publish(Event::KeyMaterial(Box::new(keys)));
    }
    Ok(if parts.is_key_download { Received::KeyDownload } else { Received::Announcements })
}

async fn offer(handle: &Handle, keys: KeyMaterial) -> Result<(), Rejection> {
    if !handle.0.events.has_readers() {
        let task = if keys.keys.is_empty() && !keys.encrypted_body.is_empty() {
            "decrypt the XML"
        } else {
            "install the key"
        };
        return Err(Rejection::new(480, format!("no MC client is there to {task}")));
    }
    let (sender, answer) = oneshot::channel();
    let id = {
        let mut downloads = key_downloads(handle);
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
    handle.0.events.publish(Event::KeyMaterial(Box::new(KeyMaterial { id: Some(id), ..keys })));
    match tokio::time::timeout(KEY_WAIT, answer).await {
        Ok(Ok(answer)) => answer,
        _ => Err(Rejection::new(504, "the MC client did not say whether it has the key")),
    }
}

fn key_downloads(handle: &Handle) -> MutexGuard<'_, KeyDownloads> {
    handle.0.key_downloads.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn answer_key_download(
    handle: &Handle,
    id: u64,
    status: u16,
    warning: Option<&str>,
) -> Result<(), Refusal> {
    let answer = match status {
        200 => Ok(()),
        400..700 => Err(Rejection::new(status, warning.unwrap_or("the key was refused"))),
        _ => return Err(Refusal::invalid("status", "give 200, or a status from 400 to 699")),
    };
    let sent = key_downloads(handle).waiting.remove(&id).and_then(|to| to.send(answer).ok());
    let reason = "no key download with this ID is waiting; it may have timed out";
    sent.ok_or_else(|| Refusal::new(RefusalKind::NotFound, "id", reason))
}
