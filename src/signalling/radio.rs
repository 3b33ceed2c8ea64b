//! What is known of the air: the device's service areas, and each bearer's condition.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::location::{Cell, LocationInput, Position, nullable};
use super::names::NameIndex;
use super::reception::{BEST, Impairment, LossMonitor, RadioMonitor, Reception};
use super::store::{Announcement, MAX_BEARERS};
use crate::model::{ConversationKey, Refusal, Time};
use crate::srtp::KeyId;
use crate::wire::signalling::Area;
use crate::wire::{BearerId, Service, System};

const MAX_AREAS: usize = 1024;
/// The radio also sees bearers that nobody announced.
const MAX_RADIO_BEARERS: usize = 4 * MAX_BEARERS;

/// News from the radio: the body of `PUT /v1/radio`. What is left out is unchanged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RadioUpdate {
    /// Until these are first given, the device counts as inside every area.
    pub service_areas: Option<Vec<Area>>,
    /// By TMGI or MBS session ID.
    pub bearers: BTreeMap<BearerId, RadioBearer>,
    /// For location reports, like the fields below. `Some(None)`, in JSON `null`, is no area.
    #[serde(deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub mbsfn_area: Option<Option<u8>>,
    /// `Some(None)`, in JSON `null`, is no cell.
    #[serde(deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub serving_cell: Option<Option<Cell>>,
    /// Up to 32.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub neighbour_cells: Option<Vec<Cell>>,
    /// `Some(None)`, in JSON `null`, is no fix.
    #[serde(deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    pub position: Option<Option<Position>>,
}

/// What the radio says of one bearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RadioBearer {
    /// 0 to 5. Below 2 is bad.
    pub quality: Option<u8>,
    /// The bearer is about to be suspended or, on 5G, released. The warning is spent once the
    /// quality turns bad.
    pub suspending: Option<bool>,
}

/// The Maps on one of a bearer's general purpose subchannels are under a key that is not installed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MissingKey {
    /// `None` for the subchannel that the file gives.
    pub service: Option<Service>,
    pub id: KeyId,
}

/// The condition of a bearer under one of its IDs, announced or not.
#[derive(Debug, Default)]
pub struct Condition {
    pub radio: RadioMonitor,
    pub loss: LossMonitor,
    pub is_suspending: bool,
    /// The radio warned before the quality turned bad.
    pub was_suspended: bool,
    pub is_unreceivable: bool,
    pub missing_keys: Vec<MissingKey>,
    /// The calls with a leg here.
    pub calls: BTreeSet<ConversationKey>,
    /// How many of those legs are watched for silence, and how many are silent.
    pub watched: usize,
    pub silent: usize,
    /// The last verdict that was published while no announcement had this ID.
    pub published: Option<Impairment>,
}

impl Condition {
    pub fn deadline(&self) -> Option<Time> {
        self.radio.deadline().into_iter().chain(self.loss.deadline()).min()
    }

    fn has_radio_input(&self) -> bool {
        self.radio.quality.is_some() || self.is_suspending
    }

    fn is_blank(&self) -> bool {
        !self.has_radio_input()
            && !self.is_unreceivable
            && self.missing_keys.is_empty()
            && self.calls.is_empty()
            && self.loss.deadline().is_none()
    }
}

#[derive(Debug, Default)]
pub struct RadioState {
    pub areas: Option<BTreeSet<Area>>,
    pub location: LocationInput,
    conditions: HashMap<BearerId, Condition>,
    names: NameIndex<()>,
    with_radio_input: usize,
}

impl RadioState {
    pub fn check(&self, update: &RadioUpdate) -> Result<(), Refusal> {
        if let Some((id, _)) = update.bearers.iter().find(|(_, news)| news.quality > Some(BEST)) {
            return Err(Refusal::invalid(
                format!("bearers.{id}.quality"),
                "write a number from 0 to 5",
            ));
        }
        if update.service_areas.as_ref().is_some_and(|areas| areas.len() > MAX_AREAS) {
            return Err(Refusal::invalid("service_areas", format!("give at most {MAX_AREAS}")));
        }
        let is_new =
            |id: &&BearerId| !self.conditions.get(*id).is_some_and(Condition::has_radio_input);
        if self.with_radio_input + update.bearers.keys().filter(is_new).count() > MAX_RADIO_BEARERS
        {
            return Err(Refusal::limit("bearers", MAX_RADIO_BEARERS, "bearers with radio input"));
        }
        LocationInput::check(update)
    }

    pub fn apply(&mut self, now: Time, id: &BearerId, news: RadioBearer) {
        let condition = self.entry(id);
        let (had_input, was_bad) = (condition.has_radio_input(), condition.radio.is_bad);
        condition.is_suspending = news.suspending.unwrap_or(condition.is_suspending);
        if let Some(quality) = news.quality {
            condition.radio.set(now, quality);
        }
        if condition.radio.is_bad && !was_bad {
            condition.was_suspended = std::mem::take(&mut condition.is_suspending);
        }
        let has_input = condition.has_radio_input();
        self.with_radio_input =
            self.with_radio_input + usize::from(has_input) - usize::from(had_input);
    }

    pub fn input(&self) -> RadioUpdate {
        let given = self.conditions.iter().filter(|(_, condition)| condition.has_radio_input());
        let news = |c: &Condition| RadioBearer {
            quality: c.radio.quality,
            suspending: Some(c.is_suspending),
        };
        RadioUpdate {
            service_areas: self.areas.as_ref().map(|areas| areas.iter().cloned().collect()),
            bearers: given.map(|(id, condition)| (id.clone(), news(condition))).collect(),
            ..self.location.0.clone()
        }
    }

    pub fn forget_input(&mut self, id: &BearerId) {
        if let Some(condition) = self.conditions.get_mut(id).filter(|c| c.has_radio_input()) {
            (condition.radio, condition.is_suspending) = (RadioMonitor::default(), false);
            self.with_radio_input -= 1;
        }
    }

    pub fn get(&self, id: &BearerId) -> Option<&Condition> {
        self.conditions.get(id)
    }

    pub fn get_mut(&mut self, id: &BearerId) -> Option<&mut Condition> {
        self.conditions.get_mut(id)
    }

    pub fn entry(&mut self, id: &BearerId) -> &mut Condition {
        self.conditions.entry(id.clone()).or_insert_with(|| {
            self.names.insert(id, ());
            Condition::default()
        })
    }

    pub fn forget_if_blank(&mut self, id: &BearerId) {
        if self.conditions.get(id).is_some_and(Condition::is_blank) {
            self.conditions.remove(id);
            self.names.remove(id, ());
        }
    }

    /// The conditions under any spelling of these names.
    pub fn find<'a>(
        &self,
        names: impl IntoIterator<Item = &'a BearerId>,
    ) -> Vec<(&BearerId, &Condition)> {
        let ids: BTreeSet<_> = names.into_iter().flat_map(|name| self.names.find(name)).collect();
        ids.into_iter().filter_map(|(id, ())| self.conditions.get_key_value(id)).collect()
    }

    pub fn covers(&self, announcement: &Announcement) -> bool {
        let is_lte = announcement.bearer.system() == System::Lte;
        self.areas.as_ref().is_none_or(|here| {
            let is_here = |area| here.contains(area) || (is_lte && *area == Area::EVERYWHERE);
            announcement.areas().iter().any(is_here)
        })
    }
}

/// One verdict from the conditions under all of a bearer's names.
pub fn judge(conditions: &[(&BearerId, &Condition)], is_in_area: bool) -> Reception {
    let all = || conditions.iter().map(|(_, condition)| *condition);
    // A roaming device receives an alias and not the home TMGI, so the best name counts.
    let radio = all().filter_map(|c| Some((!c.radio.is_bad, c.radio.quality?))).max();
    let silent: usize = all().map(|c| c.silent).sum();
    let impairments = [
        (Impairment::Unreceivable, all().any(|c| c.is_unreceivable)),
        (Impairment::OutOfArea, !is_in_area),
        (Impairment::Radio, radio.is_some_and(|(is_good, _)| !is_good)),
        (Impairment::Loss, all().any(|c| c.loss.is_bad())),
        (Impairment::NoKey, all().any(|c| !c.missing_keys.is_empty())),
        (Impairment::Silence, silent > 0 && silent == all().map(|c| c.watched).sum::<usize>()),
    ];
    Reception {
        impairment: impairments.into_iter().find(|(_, applies)| *applies).map(|(cause, _)| cause),
        quality: all().filter_map(|c| c.loss.quality).chain(radio.map(|(_, q)| q)).min(),
    }
}
