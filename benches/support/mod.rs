//! A state machine whose plane does nothing.

#![allow(dead_code, reason = "each benchmark uses only a part")]

#[path = "../../tests/support/air.rs"]
pub mod air;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use mbsrelay::control::{Control, Plane};
use mbsrelay::{Bearer, Conversation, Event, Group, Limits, Sink};

use self::air::{BEARER, GENERAL_PURPOSE, address, numbered};

/// As large as the sinks of a live gateway, and like them shared.
pub type Sinks = Arc<[Sink]>;

pub struct Inert;

impl Plane for Inert {
    type Sinks = Sinks;

    fn open_sinks(&mut self, sinks: &[Sink]) -> Sinks {
        sinks.into()
    }

    fn event(&mut self, _: Event) {}
}

/// It wants every group, and has so many [`standing`] conversations.
pub fn control_with(conversations: usize) -> Control<Inert> {
    let mut control = Control::new(Inert, None, Limits::default());
    control
        .add_bearer(Bearer::new(BEARER.parse().unwrap(), Some(address(GENERAL_PURPOSE))))
        .unwrap();
    control.subscribe(Group::new("*".parse().unwrap(), [])).unwrap();
    (0..conversations).for_each(|number| control.start(&standing(number)).unwrap());
    control
}

pub fn standing(number: usize) -> Conversation {
    let (group, media) = numbered(number);
    Conversation::new(group.parse().unwrap(), BEARER.parse().ok(), media)
}

/// The numbers below `count`, in an order that is always the same and that no prefetcher follows.
pub fn shuffled(count: usize) -> impl Iterator<Item = usize> {
    let mut numbers: Vec<usize> = (0..count).collect();
    numbers.sort_by_key(|number| BuildHasherDefault::<DefaultHasher>::new().hash_one(number));
    numbers.into_iter()
}
