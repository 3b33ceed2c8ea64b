//! Which parts of a compound RTCP datagram belong to which leg.

use super::talkers::Owner;
use super::{Binding, Route};
use crate::model::Arrival;
use crate::wire::Ssrc;
use crate::wire::app::{self, App};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RunOwner {
    Gateway,
    /// An index into the route's bindings.
    Leg(usize),
    Nobody,
}

/// Splits an RTCP datagram into the longest runs of packets that have one owner.
pub(super) fn runs<'a, S>(
    route: &'a Route<S>,
    arrival: &'a Arrival,
    mut datagram: &'a [u8],
) -> impl Iterator<Item = (RunOwner, &'a [u8])> {
    let leg = |binding: Option<&Binding<S>>| {
        let index =
            route.bindings.iter().position(|b| binding.is_some_and(|found| std::ptr::eq(b, found)));
        index.map_or(RunOwner::Nobody, RunOwner::Leg)
    };
    // `None` is a piece that says nothing of its owner, such as a report or an SRTCP trailer.
    let owner_of = move |piece: &[u8]| {
        let app = App::parse(piece)?;
        if app.name.is_subchannel_control() {
            return Some(RunOwner::Gateway);
        }
        let is_whole = app::stated_length(piece) == Some(piece.len());
        is_whole.then(|| leg(route.for_control(arrival, app.ssrc)))
    };
    std::iter::from_fn(move || {
        let (mut owner, mut length) = (None, 0);
        for piece in app::pieces(datagram) {
            let next = owner_of(piece);
            let continues = match (owner, next) {
                _ if length == 0 => true,
                (Some(RunOwner::Gateway), _) | (_, Some(RunOwner::Gateway)) => false,
                _ => owner.zip(next).is_none_or(|(owner, next)| owner == next),
            };
            if !continues {
                break;
            }
            (owner, length) = (owner.or(next), length + piece.len());
        }
        let run = datagram.split_off(..length).filter(|run| !run.is_empty())?;
        let by_sender = || {
            let ssrc = run
                .get(4..)
                .and_then(<[u8]>::first_chunk)
                .map(|&ssrc| Ssrc(u32::from_be_bytes(ssrc)));
            match route.for_sender(arrival, ssrc) {
                Owner::Known(binding) | Owner::Presumed(binding) => leg(Some(binding)),
                _ => leg(ssrc.and_then(|_| route.for_control(arrival, ssrc))),
            }
        };
        Some((owner.unwrap_or_else(by_sender), run))
    })
}

/// The leg that a datagram starts with a packet of.
pub(super) fn first_owner<'a, S>(
    route: &'a Route<S>,
    arrival: &Arrival,
    datagram: &[u8],
) -> Option<&'a Binding<S>> {
    let (RunOwner::Leg(index), _) = runs(route, arrival, datagram).next()? else { return None };
    route.bindings.get(index)
}
