//! One group's SRTP and SRTCP (TS 33.180). Its SSRCs are its own, and so are its nonces.

use std::collections::BTreeMap;

use super::scenario::Group;
use crate::model::Flow;
use crate::srtp::{Key, KeyId, Protector, Purpose, Talker};
use crate::wire::BearerId;

/// The first key that has this purpose and serves this bearer, and any talker.
pub(super) fn key_for<'a>(
    keys: &'a [Key],
    purpose: Purpose,
    bearer: Option<&BearerId>,
) -> Option<&'a Key> {
    keys.iter().find(|key| {
        let serves = |(all, id): (&[BearerId], _)| all.iter().any(|it| it.names_same_bearer(id));
        key.mki().id.purpose() == purpose
            && key.mki().guk_id.is_none()
            && key.bearers().zip(bearer).is_none_or(serves)
    })
}

/// Each method gives `None` for a packet that its key has no index left for.
pub(super) struct Protection {
    control: BTreeMap<KeyId, Protector>,
    floor: Option<Protector>,
    /// By talker, if there is a GMK.
    media: Vec<Option<Protector>>,
}

impl Protection {
    pub(super) fn new(keys: &[Key], group: &Group) -> Self {
        let musik = key_for(keys, Purpose::Musik, None);
        let media = key_for(keys, Purpose::Gmk, None).into_iter().flat_map(|gmk| {
            // A talker whose identity is withheld speaks under the group's.
            let withheld = group.talkers.is_empty().then(|| group.id.as_str());
            let uris = group.talkers.iter().map(String::as_str).chain(withheld);
            uris.map(move |uri| Protector::new(gmk, Some(Talker { uri, sends_guk_id: true })).ok())
        });
        Self {
            control: BTreeMap::new(),
            floor: musik.and_then(|key| Protector::new(key, None).ok()),
            media: media.collect(),
        }
    }

    pub(super) fn control(&mut self, mscck: Option<&Key>, packet: Vec<u8>) -> Option<Vec<u8>> {
        let Some(key) = mscck else { return Some(packet) };
        let (id, mut out) = (key.mki().id, Vec::new());
        let protector = self.control.entry(id).or_insert(Protector::new(key, None).ok()?);
        protector.protect_rtcp(&packet, &mut out).ok().map(|()| out)
    }

    pub(super) fn talk(&mut self, talker: usize, flow: Flow, packet: Vec<u8>) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        let protected = match (flow, &mut self.floor, self.media.get_mut(talker)) {
            (Flow::Floor, Some(floor), _) => floor.protect_rtcp(&packet, &mut out),
            (Flow::Media | Flow::Audio, _, Some(it)) => it.as_mut()?.protect_rtp(&packet, &mut out),
            _ => return Some(packet),
        };
        protected.ok().map(|()| out)
    }
}
