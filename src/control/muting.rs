//! Judges whether the speech that arrives on a leg reaches a sink.

use std::time::Duration;

use super::keys::MediaKeys;
use crate::model::Time;

/// Half a second of speech. Fewer packets count only if they keep coming for [`SPARSE_FOR`].
const MANY_PACKETS: u16 = 25;
const SPARSE_PACKETS: u16 = 5;
const SPARSE_FOR: Duration = Duration::from_secs(1);
/// For speech that is withheld for want of a talker, one word is enough.
const WITHHELD_PACKETS: u16 = 4;
/// Packets further apart are strays.
const STRAY_AFTER: Duration = Duration::from_secs(2);
/// Once told, the server may send nothing that would show recovery, so a doubt runs out.
const HOLD_DOWN: Duration = Duration::from_secs(4);
const MAX_DOUBLINGS: u8 = 4;

/// Why a leg's speech reaches no sink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MuteCause {
    /// Every sink decrypts, and the key is not installed.
    NoKey,
    /// Every sink decrypts, and the key is wrong or the talker is not named.
    Unopened,
    /// Its port is shared, and nothing says whose speech it is.
    UnknownTalker,
}

/// What has happened on a leg since the last look.
#[derive(Clone, Copy, Default)]
pub(super) struct Delivery {
    pub is_delivered: bool,
    pub unknown_talker: u16,
    pub unopened: u16,
    pub is_talker_named: bool,
    pub needs_key: bool,
}

/// It is kept from a leg's first trouble until its speech is delivered again.
#[derive(Default)]
pub(super) struct Muting {
    pub cause: Option<MuteCause>,
    /// The last look that found it muted, or that ended that.
    pub last_muted: Time,
    /// The present run of undelivered packets.
    packets: u16,
    first: Time,
    last: Time,
    relapses: u8,
    key_serial: u16,
}

impl Muting {
    pub(super) fn update(slot: &mut Option<Box<Self>>, now: Time, news: Delivery, keys: MediaKeys) {
        let lacks_key = news.needs_key && !keys.has_any;
        if news.is_delivered && !lacks_key {
            *slot = None;
        } else if lacks_key || news.unknown_talker > 0 || news.unopened > 0 || slot.is_some() {
            slot.get_or_insert_default().judge(now, news, keys);
        }
    }

    /// Whether undelivered packets are being counted towards a verdict.
    pub(super) fn is_undecided(&self, now: Time) -> bool {
        self.cause.is_none() && self.packets > 0 && now < self.last + STRAY_AFTER
    }

    fn judge(&mut self, now: Time, news: Delivery, keys: MediaKeys) {
        let undelivered = news.unknown_talker.saturating_add(news.unopened);
        let has_new_key = std::mem::replace(&mut self.key_serial, keys.serial) != keys.serial;
        if self.cause.is_some() {
            self.last_muted = now;
        }
        if undelivered > 0 {
            if self.packets == 0 || now >= self.last + STRAY_AFTER {
                (self.packets, self.first) = (0, now);
            }
            (self.packets, self.last) = (self.packets.saturating_add(undelivered), now);
        }
        let enough = if news.unopened > 0 { MANY_PACKETS } else { WITHHELD_PACKETS };
        let is_lasting = self.packets >= enough
            || self.packets >= SPARSE_PACKETS && self.last >= self.first + SPARSE_FOR;
        let has_lapsed = now >= self.last + HOLD_DOWN * (1 << self.relapses);
        let is_worth_a_try = has_lapsed || news.is_talker_named && undelivered == 0;
        let unopened = if keys.lacks_one { MuteCause::NoKey } else { MuteCause::Unopened };
        match self.cause {
            _ if news.needs_key && !keys.has_any => self.cause = Some(MuteCause::NoKey),
            Some(MuteCause::NoKey | MuteCause::Unopened) if has_new_key || !news.needs_key => {
                (self.cause, self.packets, self.relapses) = (None, 0, 0);
            }
            Some(MuteCause::NoKey) => {}
            Some(_) if is_worth_a_try => {
                (self.cause, self.packets) = (None, 0);
                self.relapses = MAX_DOUBLINGS.min(self.relapses + 1);
            }
            _ if !is_lasting || undelivered == 0 => {}
            _ if news.unopened > 0 => self.cause = Some(unopened),
            _ => self.cause = Some(MuteCause::UnknownTalker),
        }
    }
}
