//! A state machine that is connected to nothing.

#![allow(dead_code, reason = "each benchmark uses only a part")]

#[path = "../../tests/support/air.rs"]
pub mod air;
#[path = "../../tests/support/offline.rs"]
pub mod offline;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use mbsrelay::{Bearer, Conversation, Group};

use self::air::{BEARER, GENERAL_PURPOSE, address, numbered};
use self::offline::Offline;

/// It wants every group, and has so many [`standing`] conversations.
pub fn control_with(conversations: usize) -> Offline {
    let mut control = Offline::new(Default::default());
    control.keeps_record = false;
    control
        .input()
        .add_bearer(Bearer::new(BEARER.parse().unwrap(), Some(address(GENERAL_PURPOSE))))
        .unwrap();
    control.input().subscribe(Group::new("*".parse().unwrap(), [])).unwrap();
    (0..conversations).for_each(|number| control.input().start(&standing(number)).unwrap());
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
