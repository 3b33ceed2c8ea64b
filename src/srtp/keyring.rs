//! The keys in force at one moment.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Key, KeyId, Mki};
use crate::wire::BearerId;

pub const MAX_KEYS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("at most {MAX_KEYS} keys can be installed; remove one first")]
pub struct KeyringFull;

/// A set of keys that never changes. Cloning is cheap.
#[derive(Clone, Debug, Default)]
pub struct Keyring(Arc<HashMap<Mki, Key>>);

impl Keyring {
    /// These keys and `keys`, each of which replaces any of its name.
    pub fn with(&self, keys: impl IntoIterator<Item = Key>) -> Result<Self, KeyringFull> {
        let mut all = HashMap::clone(&self.0);
        for key in keys {
            all.insert(key.mki(), key);
            if all.len() > MAX_KEYS {
                return Err(KeyringFull);
            }
        }
        Ok(Self(Arc::new(all)))
    }

    /// These keys but one; `None` if there is no such key.
    pub fn without(&self, mki: impl Into<Mki>) -> Option<Self> {
        let mut all = HashMap::clone(&self.0);
        all.remove(&mki.into()).map(|_| Self(Arc::new(all)))
    }

    #[inline]
    pub fn get(&self, mki: impl Into<Mki>) -> Option<&Key> {
        self.0.get(&mki.into())
    }

    /// Every key, in no order.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.0.values()
    }

    /// Whether the key `id` is an MSCCK for `bearer`.
    pub fn covers(&self, id: KeyId, bearer: &BearerId) -> bool {
        self.get(id).is_some_and(|key| key.covers(bearer))
    }

    /// Whether any MSCCK covers `bearer`, so that a clear Map or Unmap on it must be refused. This
    /// looks at every key: ask when keys or bearers change rather than for each packet.
    pub fn protects(&self, bearer: &BearerId) -> bool {
        self.keys().any(|key| key.covers(bearer))
    }
}
