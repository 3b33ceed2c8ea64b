//! The bearers that the API has added, replaced or removed.

use super::{Edit, EntryKey, StateFolder};
use crate::control::{Control, Origin};
use crate::model::Bearer;
use crate::wire::BearerId;

impl StateFolder {
    pub(in crate::driver) fn setting_bearer(bearer: &Bearer) -> Edit {
        Edit::Bearer(bearer.clone())
    }

    pub(in crate::driver) fn removing_bearer(&self, id: &BearerId) -> Vec<Edit> {
        let keys = self.respelt_in_file(id).chain([id]).cloned().map(EntryKey::Bearer);
        keys.map(|key| self.removal(key)).collect()
    }

    /// The file's bearers that a saved one stands in for, though the file spells them otherwise.
    fn respelt_in_file(&self, id: &BearerId) -> impl Iterator<Item = &BearerId> {
        let is_saved = self.has_saved(&EntryKey::Bearer(id.clone()));
        let in_file = (is_saved && !self.file_bearers.contains(id)).then_some(&self.file_bearers);
        in_file.into_iter().flatten().filter(move |other| other.names_same_bearer(id))
    }

    /// The IDs under which the file's bearers are left out.
    pub(in crate::driver) fn overridden_bearers(&self) -> Vec<BearerId> {
        let saved = self.saved.edits.keys().filter_map(|key| match key {
            EntryKey::Bearer(id) => Some(id),
            _ => None,
        });
        saved.flat_map(|id| self.respelt_in_file(id).chain([id])).cloned().collect()
    }

    pub(super) fn remove_file_bearers(&self, control: &mut Control) {
        for id in self.overridden_bearers() {
            if let Some((_, Origin::File)) = control.view().bearer_table(&id) {
                // Only a new table can be refused.
                let _ = control.replace_bearer(&id, None);
            }
        }
    }

    /// Enters those that are not in force yet, and says why any cannot be. Legs take their
    /// interface from their bearer, so this comes before them.
    pub(crate) fn restore_bearers(&self, control: &mut Control) -> Vec<String> {
        let faults = self.saved.in_order().filter_map(|edit| {
            let Edit::Bearer(bearer) = edit else { return None };
            if control.view().bearer_table(&bearer.id) == Some((bearer, Origin::Api)) {
                return None;
            }
            control.set_api_bearer(bearer).err().map(|refusal| format!("{}: {refusal}", bearer.id))
        });
        faults.collect()
    }
}
