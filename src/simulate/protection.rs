//! One group's SRTP and SRTCP (TS 33.180). Its SSRCs are its own, and so are its nonces.

use std::collections::BTreeMap;

use super::scenario::{Group, KeyUse, UnmapKey};
use crate::model::Flow;
use crate::srtp::{Key, KeyId, Protector, Purpose, Talker};
use crate::wire::{BearerId, Service};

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

/// The CS-IDs of a GMK and of a MuSiK (TS 33.180 E.1.3). MCData has none of its own.
fn cs_ids(service: Service) -> (u8, u8) {
    if service == Service::Mcvideo { (5, 9) } else { (4, 7) }
}

/// Each method gives `None` for a packet that its key has no index left for.
pub(super) struct Protection {
    control: BTreeMap<KeyId, Protector>,
    /// `None` leaves Unmaps in clear.
    pub unmap_key: Option<Purpose>,
    /// For floor control, and for MCData (TS 24.582 6.5.1).
    musik: Option<Protector>,
    /// By talker, if there is a GMK.
    media: Vec<Option<Protector>>,
}

impl Protection {
    pub(super) fn new(keys: &[Key], choices: KeyUse, group: &Group) -> Self {
        let (media_cs_id, musik_cs_id) = cs_ids(group.service);
        let protector = |key, talker, cs_id| {
            let mut protector = Protector::with_cs_id(key, talker, cs_id).ok()?;
            protector.roc_interval = choices.roc_interval;
            Some(protector)
        };
        let musik = key_for(keys, Purpose::Musik, None);
        let media = key_for(keys, Purpose::Gmk, None).into_iter().flat_map(|gmk| {
            // A talker whose identity is withheld speaks under the group's.
            let withheld = group.talkers.is_empty().then(|| group.id.as_str());
            let uris = group.talkers.iter().map(String::as_str).chain(withheld);
            uris.map(move |uri| {
                protector(gmk, Some(Talker { uri, sends_guk_id: true }), media_cs_id)
            })
        });
        Self {
            control: BTreeMap::new(),
            unmap_key: match choices.unmap_key {
                UnmapKey::Mscck => Some(Purpose::Mscck),
                UnmapKey::Musik => Some(Purpose::Musik),
                UnmapKey::None => None,
            },
            musik: musik.and_then(|key| protector(key, None, musik_cs_id)),
            media: media.collect(),
        }
    }

    pub(super) fn control(
        &mut self,
        purpose: Option<Purpose>,
        mscck: Option<&Key>,
        packet: Vec<u8>,
    ) -> Option<Vec<u8>> {
        let key = match (purpose, mscck) {
            (Some(Purpose::Musik), _) => return self.talk(0, Flow::Floor, packet),
            (Some(Purpose::Mscck), Some(key)) => key,
            _ => return Some(packet),
        };
        let (id, mut out) = (key.mki().id, Vec::new());
        let protector = self.control.entry(id).or_insert(Protector::new(key, None).ok()?);
        protector.protect_rtcp(&packet, &mut out).ok().map(|()| out)
    }

    pub(super) fn talk(&mut self, talker: usize, flow: Flow, packet: Vec<u8>) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        let protected = match (flow, &mut self.musik, self.media.get_mut(talker)) {
            (Flow::Floor, Some(musik), _) => musik.protect_rtcp(&packet, &mut out),
            (Flow::Data, Some(musik), _) => musik.protect_rtp(&packet, &mut out),
            (Flow::Media | Flow::Audio, _, Some(it)) => it.as_mut()?.protect_rtp(&packet, &mut out),
            _ => return Some(packet),
        };
        protected.ok().map(|()| out)
    }
}
