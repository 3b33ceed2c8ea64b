//! What the driver has been asked to join, and what it has said of that.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Action;
use super::pending::Pending;
use crate::model::{Interface, JoinSpec, StreamId};

struct Joined {
    spec: JoinSpec,
    error: Option<Box<str>>,
}

/// Something to join, and a stream whose worker should read it.
pub(super) struct NeededJoin {
    pub spec: JoinSpec,
    pub near: StreamId,
}

#[derive(Default)]
pub(super) struct JoinTable {
    by_stream: HashMap<StreamId, SmallVec<[Joined; 1]>>,
    /// Why an interface's compressed or tunnelled packets cannot be read.
    encapsulation_errors: HashMap<Option<Interface>, String>,
}

impl JoinTable {
    /// Asks for the joins and leaves that make a stream's joins the needed ones.
    pub(super) fn set(&mut self, stream: StreamId, needed: &[NeededJoin], pending: &mut Pending) {
        let joined = self.by_stream.entry(stream).or_default();
        joined.retain(|old| {
            let stays = needed.iter().any(|join| join.spec == old.spec);
            pending.leaves.extend((!stays).then_some(old.spec));
            stays
        });
        for &NeededJoin { spec, near } in needed {
            if joined.iter().all(|old| old.spec != spec) {
                joined.push(Joined { spec, error: None });
                pending.actions.push_back(Action::Join { spec, near });
            }
        }
        if joined.is_empty() {
            self.by_stream.remove(&stream);
        }
    }

    pub(super) fn set_error(&mut self, spec: &JoinSpec, error: Option<String>) {
        let mut joined = self.by_stream.get_mut(&spec.stream).into_iter().flatten();
        if let Some(joined) = joined.find(|joined| joined.spec == *spec) {
            joined.error = error.map(String::into_boxed_str);
        }
    }

    /// Asks `error_of` again about every join, or only about those that had failed.
    pub(super) fn refresh(&mut self, all: bool, error_of: impl Fn(&JoinSpec) -> Option<String>) {
        for joined in self.by_stream.values_mut().flatten() {
            if all || joined.error.is_some() {
                joined.error = error_of(&joined.spec).map(String::into_boxed_str);
            }
        }
    }

    /// Why something that is joined cannot be received at present.
    pub(super) fn error(&self, spec: &JoinSpec) -> Option<&str> {
        if spec.interface.as_ref().is_some_and(Interface::is_input) {
            return self.encapsulation_error(spec.interface);
        }
        let joined =
            self.by_stream.get(&spec.stream)?.iter().find(|joined| joined.spec == *spec)?;
        joined.error.as_deref()
    }

    pub(super) fn set_encapsulation_error(
        &mut self,
        interface: Option<Interface>,
        error: Option<String>,
    ) {
        match error {
            Some(error) => self.encapsulation_errors.insert(interface, error),
            None => self.encapsulation_errors.remove(&interface),
        };
    }

    pub(super) fn encapsulation_error(&self, interface: Option<Interface>) -> Option<&str> {
        self.encapsulation_errors.get(&interface).map(String::as_str)
    }
}
