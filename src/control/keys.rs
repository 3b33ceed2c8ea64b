//! The keys that are installed, and the bearers that each MSCCK covers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::signalling::Announcement;
use super::{Control, Conversation, Event, Plane, Refusal, RefusalKind};
use crate::forward::Policy;
use crate::srtp::{Key, KeyId, Keyring, MAX_KEYS, Mki, Purpose};
use crate::wire::BearerId;

/// How many missing keys are reported until the keys change.
const MOST_MISSING: usize = 256;

#[derive(Default)]
pub(super) struct Keys {
    pub policy: Arc<Policy>,
    /// For each installed MSCCK that has been announced, the bearers. They stay when a later
    /// announcement names another key, or the old one would fall back to covering all.
    announced: BTreeMap<KeyId, BTreeSet<BearerId>>,
    missing: BTreeSet<KeyId>,
    from_file: foldhash::HashSet<Mki>,
}

/// The key of a bearer's general purpose subchannel. One that has none is mapped from the others of
/// its announcement, and so goes by their keys.
fn announced_keys(announcement: &Announcement) -> impl Iterator<Item = KeyId> {
    let lines = announcement.catalogue.0.iter().filter(|_| announcement.gpms.is_none());
    let subchannels = announcement.gpms.into_iter().chain(lines.filter_map(|line| line.gpms));
    subchannels.filter_map(|gpms| gpms.key_id).map(KeyId)
}

impl<P: Plane> Control<P> {
    /// Installs keys, each in place of any with its ID.
    pub fn install_keys(&mut self, keys: impl IntoIterator<Item = Key>) -> Result<(), Refusal> {
        let keyring = self.keys.policy.keyring.with(keys);
        self.set_keys(Policy::new(keyring.ok_or_else(|| Refusal::limit("id", MAX_KEYS, "keys"))?));
        Ok(())
    }

    /// Puts the keys of the file in place of those that it had before, in one step.
    pub fn set_file_keys(&mut self, keys: Vec<Key>) -> Result<(), Refusal> {
        let from_file = keys.iter().map(Key::mki).collect();
        let others =
            self.keys.policy.keyring.keys().filter(|key| !self.keys.from_file.contains(&key.mki()));
        let keyring = Keyring::default().with(others.cloned().chain(keys));
        self.set_keys(Policy::new(
            keyring.ok_or_else(|| Refusal::limit("keys_file", MAX_KEYS, "keys"))?,
        ));
        self.keys.from_file = from_file;
        Ok(())
    }

    /// Removes a key, and without a GUK-ID every talker's master key under its ID too.
    pub fn remove_key(&mut self, mki: Mki) -> Result<(), Refusal> {
        let unknown = || Refusal::new(RefusalKind::NotFound, "id", "no key has this ID");
        let keyring = self.keys.policy.keyring.without(mki).ok_or_else(unknown)?;
        self.set_keys(Policy::new(keyring));
        Ok(())
    }

    /// Call it when a bearer's names, subchannels or announced keys have changed.
    pub(super) fn cover_bearers_anew(&mut self) {
        let keyring = &self.keys.policy.keyring;
        if keyring.keys().any(|key| key.mki().id.purpose() == Purpose::Mscck) {
            self.publish(Policy::new(keyring.clone()));
        }
    }

    fn set_keys(&mut self, policy: Policy) {
        self.keys.missing.clear();
        self.publish(policy);
    }

    fn publish(&mut self, mut policy: Policy) {
        let keyring = policy.keyring.clone();
        self.note_announced_keys(&keyring);
        for key in keyring.keys().filter(|key| key.mki().id.purpose() == Purpose::Mscck) {
            let id = key.mki().id;
            match (key.bearers(), self.keys.announced.get(&id)) {
                (Some(own), _) => own.iter().for_each(|one| self.cover(&mut policy, id, one)),
                (_, Some(named)) => named.iter().for_each(|one| self.cover(&mut policy, id, one)),
                (None, None) => policy.cover_every_bearer(id),
            }
        }
        self.keys.policy = Arc::new(policy);
        self.table.set_policy(self.keys.policy.clone());
        self.plane.keys_changed();
    }

    fn note_announced_keys(&mut self, keyring: &Keyring) {
        let (announced, known) = (&mut self.keys.announced, &self.bearers.known);
        announced.retain(|&id, _| keyring.get(id).is_some());
        announced.values_mut().for_each(|bearers| bearers.retain(|id| known.contains_key(id)));
        for (bearer, known) in known {
            let ids = known.announced.iter().flat_map(|its| announced_keys(&its.announcement));
            for id in ids.filter(|&id| keyring.get(id).is_some()) {
                announced.entry(id).or_default().insert(bearer.clone());
            }
        }
    }

    fn cover(&self, policy: &mut Policy, key: KeyId, bearer: &BearerId) {
        policy.cover_bearer(key, bearer);
        let Some(known) = self.bearers.find(bearer) else { return };
        known
            .names()
            .filter(|&name| name != bearer)
            .for_each(|name| policy.cover_bearer(key, name));
        for channel in known.channels() {
            policy.cover_general_purpose(key, channel.stream, channel.filter());
        }
    }

    pub(super) fn hear_of_missing(&mut self, key_id: KeyId) {
        let Keys { policy, missing, .. } = &mut self.keys;
        if policy.keyring.get(key_id).is_none()
            && missing.len() < MOST_MISSING
            && missing.insert(key_id)
        {
            self.plane.event(Event::KeyMissing { key_id });
        }
    }

    /// Whether a Map under `key` would take or share a stream of a bearer that it has no say on.
    pub(super) fn would_intrude(&mut self, map: &Conversation, key: Option<KeyId>) -> bool {
        if self.keys.policy.is_open() {
            return false;
        }
        let ports = self.layout(map).map(|layout| layout.ports).unwrap_or_default();
        ports.iter().any(|(_, channel)| {
            let lookup = self.table().lookup(channel.stream);
            lookup.route().into_iter().flat_map(|route| &route.bindings).any(|binding| {
                binding.is_open()
                    && binding.filter.overlaps(&channel.filter())
                    && !self.keys.policy.permits(key, binding.leg.bearer.as_ref())
            })
        })
    }
}
