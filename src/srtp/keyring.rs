//! The keys in force at one moment.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Key, Mki};

pub const MAX_KEYS: usize = 4096;

/// A set of keys that never changes. Cloning is cheap.
#[derive(Clone, Debug, Default)]
pub struct Keyring(Arc<HashMap<Mki, Key>>);

impl Keyring {
    /// These keys and `keys`, each of which replaces any of its name; `None` for too many.
    pub fn with(&self, keys: impl IntoIterator<Item = Key>) -> Option<Self> {
        let mut all = HashMap::clone(&self.0);
        for key in keys {
            all.insert(key.mki(), key);
            if all.len() > MAX_KEYS {
                return None;
            }
        }
        Some(Self(Arc::new(all)))
    }

    /// These keys but one, or without a GUK-ID all of that ID; `None` if there is no such key.
    pub fn without(&self, mki: impl Into<Mki>) -> Option<Self> {
        let (mut all, mki) = (HashMap::clone(&self.0), mki.into());
        all.retain(|&known, _| known != mki && Mki::from(known.id) != mki);
        (all.len() < self.0.len()).then(|| Self(Arc::new(all)))
    }

    #[inline]
    pub fn get(&self, mki: impl Into<Mki>) -> Option<&Key> {
        self.0.get(&mki.into())
    }

    /// Every key, in no order.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.0.values()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srtp::KeyId;

    const MSCCK: KeyId = KeyId(0x5000_0b02);
    const MUSIK: KeyId = KeyId(0x6000_0c03);

    fn key(id: KeyId, fill: u8) -> Key {
        Key::derived(id, &[fill; 16], &[7; 16], 4).unwrap()
    }

    #[test]
    fn removing_an_id_removes_every_talker_under_it() {
        let master =
            |mki: &str| Key::master(mki.parse::<Mki>().unwrap(), &[1; 16], &[2; 12]).unwrap();
        let keys = [master("00000a0100000001"), master("00000a0100000002"), key(MUSIK, 1)];
        let all = Keyring::default().with(keys.clone()).unwrap();
        assert_eq!(all.without(keys[0].mki()).unwrap().keys().len(), 2);
        assert_eq!(all.without(KeyId(0xa01)).unwrap().keys().len(), 1);
        assert!(all.without(MSCCK).is_none());
    }

    #[test]
    fn a_full_keyring_takes_replacements_only() {
        let ids = (0..MAX_KEYS as u32).map(KeyId);
        let full = Keyring::default().with(ids.map(|id| key(id, 1))).unwrap();
        assert_eq!(full.with([key(KeyId(0), 2)]).unwrap().keys().len(), MAX_KEYS);
        assert!(full.with([key(MSCCK, 2)]).is_none());
    }
}
