//! Whom a saved announcement or document was meant for, so that it does not outlive its user.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::signalling::Announcement;
use crate::wire::Service;

/// The identities under `[signalling]`. An announcement's own MC service ID will not do, since each
/// service may know the user by another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::driver) struct Addressee {
    user: Option<String>,
    public_identity: Option<String>,
    /// Each announcement is saved with that of its own service as `user`.
    #[serde(skip)]
    service_users: BTreeMap<Service, String>,
}

impl Addressee {
    pub(super) fn of(config: &Config) -> Self {
        config.signalling.as_ref().map_or_else(Self::default, |signalling| Self {
            user: signalling.user.clone(),
            public_identity: signalling.public_identity.clone(),
            service_users: signalling.service_users.clone(),
        })
    }

    pub(super) fn is_unknown(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn in_service(&self, service: Service) -> Self {
        let user = self.service_users.get(&service).or(self.user.as_ref());
        Self { user: user.cloned(), service_users: BTreeMap::new(), ..self.clone() }
    }

    pub(super) fn own(&self, announcement: &Arc<Announcement>) -> OwnedAnnouncement {
        let owner = self.in_service(announcement.dialect.service);
        OwnedAnnouncement { announcement: announcement.clone(), owner }
    }

    /// `None` if it is someone else's.
    pub(super) fn inherit(&self, saved: &OwnedAnnouncement) -> Option<OwnedAnnouncement> {
        let owner = self.succeeding(&saved.owner, saved.announcement.dialect.service)?;
        Some(owner.own(&saved.announcement))
    }

    /// The new owner of what `old` had, unless they differ. An identity that either leaves out shows
    /// no difference.
    pub(super) fn succeeding(&self, old: &Self, service: Service) -> Option<Self> {
        let agree = |now: &Option<String>, then: &Option<String>| match (now, then) {
            (Some(now), Some(then)) if now != then => None,
            _ => Some(now.clone().or_else(|| then.clone())),
        };
        let user = agree(&self.in_service(service).user, &old.user)?;
        let public_identity = agree(&self.public_identity, &old.public_identity)?;
        Some(Self { user, public_identity, ..Self::default() })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::driver) struct OwnedAnnouncement {
    #[serde(flatten)]
    pub announcement: Arc<Announcement>,
    #[serde(default, skip_serializing_if = "Addressee::is_unknown")]
    owner: Addressee,
}
