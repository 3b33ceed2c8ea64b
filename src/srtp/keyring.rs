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
