//! What the driver has been asked to join, and what it has said of that.

use std::net::IpAddr;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Action;
use super::pending::Pending;
use crate::model::{Interface, Interned, JoinSpec, StreamId};

/// Something to join, and a stream whose worker should read it.
pub(super) struct NeededJoin {
    pub spec: JoinSpec,
    pub near: StreamId,
}

/// A [`JoinSpec`] without its stream. Thousands of joins have the same.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct JoinOptions {
    interface: Option<Interface>,
    source: Option<IpAddr>,
    port_is_shared: bool,
}

impl JoinOptions {
    fn of(&JoinSpec { interface, source, port_is_shared, .. }: &JoinSpec) -> Self {
        Self { interface, source, port_is_shared }
    }

    fn at(self, stream: StreamId) -> JoinSpec {
        let Self { interface, source, port_is_shared } = self;
        JoinSpec { stream, interface, source, port_is_shared }
    }
}

#[derive(Default)]
pub(super) struct JoinTable {
    /// The numbers are those of `options`.
    by_stream: HashMap<StreamId, SmallVec<[u32; 4]>>,
    options: Interned<JoinOptions>,
    errors: HashMap<JoinSpec, String>,
    /// Why an interface's compressed or tunnelled packets cannot be read.
    encapsulation_errors: HashMap<Option<Interface>, String>,
}

impl JoinTable {
    /// Asks for the joins and leaves that make a stream's joins the needed ones.
    pub(super) fn set(&mut self, stream: StreamId, needed: &[NeededJoin], pending: &mut Pending) {
        let joined = self.by_stream.entry(stream).or_default();
        joined.retain(|&mut number| {
            let old = self.options[number].at(stream);
            let stays = needed.iter().any(|join| join.spec == old);
            if !stays {
                self.options.release(number);
                self.errors.remove(&old);
                pending.leaves.push_back(old);
            }
            stays
        });
        for &NeededJoin { spec, near } in needed {
            let options = JoinOptions::of(&spec);
            if joined.iter().all(|&number| self.options[number] != options) {
                joined.push(self.options.acquire(options));
                pending.actions.push_back(Action::Join { spec, near });
            }
        }
        if joined.is_empty() {
            self.by_stream.remove(&stream);
        }
    }

    pub(super) fn set_error(&mut self, spec: &JoinSpec, error: Option<String>) {
        let mut joined = self.by_stream.get(&spec.stream).into_iter().flatten();
        let is_joined = joined.any(|&number| self.options[number] == JoinOptions::of(spec));
        match error.filter(|_| is_joined) {
            Some(error) => self.errors.insert(*spec, error),
            None => self.errors.remove(spec),
        };
    }

    /// Asks `error_of` again about every join, or only about those that had failed.
    pub(super) fn refresh(&mut self, all: bool, error_of: impl Fn(&JoinSpec) -> Option<String>) {
        let with_error = |spec: JoinSpec| Some((spec, error_of(&spec)?));
        let options = &self.options;
        let every = self.by_stream.iter().flat_map(|(&stream, numbers)| {
            numbers.iter().map(move |&number| options[number].at(stream))
        });
        self.errors = match all {
            true => every.filter_map(with_error).collect(),
            false => self.errors.keys().copied().filter_map(with_error).collect(),
        };
    }

    /// Why something that is joined cannot be received at present.
    pub(super) fn error(&self, spec: &JoinSpec) -> Option<&str> {
        if spec.interface.as_ref().is_some_and(Interface::is_input) {
            return self.encapsulation_error(spec.interface);
        }
        self.errors.get(spec).map(String::as_str)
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
