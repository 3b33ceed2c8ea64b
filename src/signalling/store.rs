//! The stored announcements, and what a message would do to them (TS 24.379 14.3.2, 14B.3.2).

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::names::NameIndex;
use super::stored::{AnnouncementRecord, KeyRecord};
use crate::wire::signalling::{
    Announcements, Area, Bearer, Dialect, Gpms, MediaDescriptions, Refusal, Uri,
};
use crate::wire::{BearerId, Service, System};

pub const MAX_BEARERS: usize = 4096;

/// One ID may be announced for several services, and on both systems.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "KeyRecord", into = "KeyRecord")]
pub struct BearerKey {
    pub id: BearerId,
    pub service: Service,
    pub system: System,
}

/// A stored bearer. It holds the ID of a key but no key, so it may be saved and shown.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "AnnouncementRecord", into = "AnnouncementRecord")]
pub struct Announcement {
    /// Its ID, aliases, areas, ROHC and so on.
    pub bearer: Bearer,
    /// The names that reports on it use.
    pub dialect: Dialect,
    /// Where reports go. Unknown if only a body was handed over.
    pub psi: Option<Uri>,
    pub user: Option<Uri>,
    pub gpms: Option<Gpms>,
    /// The formats that Maps on its subchannel cite.
    pub media_descriptions: Arc<MediaDescriptions>,
    /// The half on the other system, where LTE and 5G co-exist.
    pub linked: Option<BearerId>,
}

impl Announcement {
    pub fn key(&self) -> BearerKey {
        let (service, system) = (self.dialect.service, self.bearer.system());
        BearerKey { id: self.bearer.id.clone(), service, system }
    }

    /// The first sender of its multicast, from the source filter or a source-specific session ID.
    pub fn source(&self) -> Option<IpAddr> {
        let of_session = || Some(self.bearer.id.source_specific()?.0);
        self.gpms.as_ref().and_then(|gpms| gpms.sources.first().copied()).or_else(of_session)
    }

    /// Its ID, then its aliases.
    pub fn names(&self) -> impl Iterator<Item = &BearerId> {
        [&self.bearer.id].into_iter().chain(self.bearer.aliases())
    }

    pub fn areas(&self) -> &[Area] {
        self.bearer.areas.as_deref().unwrap_or_default()
    }
}

/// Something odd in an accepted message, for the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Note {
    NoSubchannel(BearerId),
    NoAreas(BearerId),
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSubchannel(id) => {
                write!(f, "bearer {id} is media only: its GPMS is not a multicast line of the SDP")
            }
            Self::NoAreas(id) => write!(f, "bearer {id} is ignored: no service areas means cancel"),
        }
    }
}

/// The whole effect of one message, not yet applied.
#[derive(Debug)]
#[must_use]
pub struct Plan {
    /// `None` cancels.
    pub(super) changes: BTreeMap<BearerKey, Option<Arc<Announcement>>>,
    pub(super) revision: u64,
    pub notes: Vec<Note>,
}

impl Plan {
    pub fn cancels(&self, key: &BearerKey) -> bool {
        self.changes.get(key).is_some_and(Option::is_none)
    }

    /// Each bearer that would change, with `None` for a cancellation. A repeat has none.
    pub fn changes(&self) -> impl Iterator<Item = (&BearerKey, Option<&Arc<Announcement>>)> {
        self.changes.iter().map(|(key, change)| (key, change.as_ref()))
    }
}

#[derive(Debug, Default)]
pub struct AnnouncementStore {
    bearers: BTreeMap<BearerKey, Arc<Announcement>>,
    by_name: NameIndex<BearerKey>,
    by_area: BTreeMap<Area, BTreeSet<BearerKey>>,
    pub revision: u64,
}

impl AnnouncementStore {
    pub fn get(&self, key: &BearerKey) -> Option<&Arc<Announcement>> {
        self.bearers.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&BearerKey, &Arc<Announcement>)> {
        self.bearers.iter()
    }

    /// The bearers that have this ID or alias, those with exactly this ID first.
    pub fn named(&self, name: &BearerId) -> Vec<BearerKey> {
        let mut keys: Vec<_> = self.by_name.find(name).map(|(_, key)| key.clone()).collect();
        keys.sort_by_key(|key| (key.id != *name, key.clone()));
        keys.dedup();
        keys
    }

    pub fn in_area(&self, area: &Area) -> impl Iterator<Item = &BearerKey> + use<'_> {
        self.by_area.get(area).into_iter().flatten()
    }

    /// Stores or removes, and returns what was there.
    pub fn replace(
        &mut self,
        key: &BearerKey,
        new: Option<Arc<Announcement>>,
    ) -> Option<Arc<Announcement>> {
        self.revision += 1;
        let old = self.bearers.remove(key);
        if let Some(old) = &old {
            old.names().for_each(|name| self.by_name.remove(name, key.clone()));
            for area in old.areas() {
                if self
                    .by_area
                    .get_mut(area)
                    .is_some_and(|keys| keys.remove(key) && keys.is_empty())
                {
                    self.by_area.remove(area);
                }
            }
        }
        if let Some(new) = new {
            new.names().for_each(|name| self.by_name.insert(name, key.clone()));
            for area in new.areas() {
                self.by_area.entry(area.clone()).or_default().insert(key.clone());
            }
            self.bearers.insert(key.clone(), new);
        }
        old
    }

    pub fn plan(&self, message: &Announcements) -> Result<Plan, Refusal> {
        let media_descriptions = message
            .media_descriptions
            .as_ref()
            .map(|media_descriptions| Arc::new(media_descriptions.citable()));
        let plan = Plan { changes: BTreeMap::new(), revision: self.revision, notes: Vec::new() };
        let mut draft = Draft { store: self, message, media_descriptions, plan };
        for (dialect, element) in &message.elements {
            let (mbs, lte) = (element.mbs.as_ref(), element.lte.as_ref());
            if let Some(mbs) = mbs {
                draft.cancel_old_lte_half(*dialect, mbs, lte);
                draft.apply(*dialect, mbs, live_id(lte));
            }
            if let Some(lte) = lte {
                let stays_linked = mbs.is_none() && dialect.system == System::FiveG;
                let old = draft.get(&key(*dialect, lte)).filter(|_| stays_linked);
                draft.apply(*dialect, lte, old.map_or(live_id(mbs), |old| old.linked.clone()));
            }
        }
        self.checked(draft.plan)
    }

    pub fn plan_restore(&self, saved: Vec<Announcement>) -> Result<Plan, Refusal> {
        let is_sound = |saved: &Announcement| {
            saved.bearer.areas.is_some()
                && saved.dialect.system == saved.bearer.system()
                && saved.gpms.as_ref().is_none_or(|gpms| gpms.address.ip().is_multicast())
        };
        if !saved.iter().all(is_sound) {
            return Err(Refusal::Value("saved announcement"));
        }
        let changes = saved.into_iter().map(|saved| (saved.key(), Some(Arc::new(saved)))).collect();
        self.checked(Plan { changes, revision: self.revision, notes: Vec::new() })
    }

    fn checked(&self, mut plan: Plan) -> Result<Plan, Refusal> {
        plan.changes.retain(|key, change| change.as_ref() != self.get(key));
        let added = plan.changes.keys().filter(|key| self.get(key).is_none()).count();
        let removed = plan.changes.values().filter(|change| change.is_none()).count();
        if self.bearers.len() + added - removed > MAX_BEARERS {
            return Err(Refusal::Full("bearers", MAX_BEARERS));
        }
        Ok(plan)
    }
}

fn key(dialect: Dialect, bearer: &Bearer) -> BearerKey {
    BearerKey { id: bearer.id.clone(), service: dialect.service, system: bearer.system() }
}

fn live_id(half: Option<&Bearer>) -> Option<BearerId> {
    half.filter(|half| half.areas.is_some()).map(|half| half.id.clone())
}

/// The store as the elements read so far would leave it.
struct Draft<'a> {
    store: &'a AnnouncementStore,
    message: &'a Announcements,
    media_descriptions: Option<Arc<MediaDescriptions>>,
    plan: Plan,
}

impl Draft<'_> {
    fn get(&self, key: &BearerKey) -> Option<&Arc<Announcement>> {
        self.plan.changes.get(key).map_or_else(|| self.store.get(key), Option::as_ref)
    }

    /// The stored bearer that `bearer` means. A cancellation may leave the PLMN out, or add it.
    fn target(&self, dialect: Dialect, bearer: &Bearer) -> BearerKey {
        let exact = key(dialect, bearer);
        if bearer.areas.is_some() || self.get(&exact).is_some() {
            return exact;
        }
        let is_meant = |key: &BearerKey| {
            (key.service, key.system) == (exact.service, exact.system)
                && key.id.names_same_bearer(&exact.id)
        };
        self.store.named(&exact.id).into_iter().find(is_meant).unwrap_or(exact)
    }

    /// The MBS half keys the whole element, so an LTE half that is not repeated goes.
    fn cancel_old_lte_half(&mut self, dialect: Dialect, mbs: &Bearer, lte: Option<&Bearer>) {
        let session = self.target(dialect, mbs);
        let Some(id) = self.get(&session).and_then(|old| old.linked.clone()) else { return };
        let half = BearerKey { id, service: dialect.service, system: System::Lte };
        let is_linked =
            self.get(&half).is_some_and(|half| half.linked.as_ref() == Some(&session.id));
        if is_linked && lte.is_none_or(|lte| lte.id != half.id) {
            self.plan.changes.insert(half, None);
        }
    }

    fn apply(&mut self, dialect: Dialect, bearer: &Bearer, linked: Option<BearerId>) {
        let key = self.target(dialect, bearer);
        let old = self.get(&key).cloned();
        if bearer.areas.is_none() {
            if old.is_none() && bearer.gpms_line.is_some() {
                self.plan.notes.push(Note::NoAreas(bearer.id.clone()));
            }
            self.plan.changes.insert(key, None);
            return;
        }
        let gpms =
            bearer.gpms_line.and_then(|line| match (&self.message.media_descriptions, &old) {
                (Some(media_descriptions), _) => media_descriptions.gpms(line),
                (None, Some(old)) if old.bearer.gpms_line == Some(line) => old.gpms.clone(),
                (None, old) => old.as_ref()?.media_descriptions.gpms(line),
            });
        if gpms.is_none() && bearer.gpms_line.is_some() {
            self.plan.notes.push(Note::NoSubchannel(bearer.id.clone()));
        }
        let gpms = gpms.map(|mut gpms| {
            let session =
                bearer.id.source_specific().filter(|(_, group)| *group == gpms.address.ip());
            gpms.sources.extend(session.filter(|_| gpms.sources.is_empty()).map(|it| it.0));
            gpms
        });
        let (parties, old) = (&self.message.parties, old.as_deref());
        let announcement = Announcement {
            bearer: bearer.clone(),
            dialect: dialect.on(bearer.system()),
            psi: parties.sender.clone().or_else(|| old?.psi.clone()),
            user: parties.user.clone().or_else(|| old?.user.clone()),
            gpms,
            media_descriptions: (self
                .media_descriptions
                .clone()
                .or_else(|| Some(old?.media_descriptions.clone())))
            .unwrap_or_default(),
            linked,
        };
        self.plan.changes.insert(key, Some(Arc::new(announcement)));
    }
}
