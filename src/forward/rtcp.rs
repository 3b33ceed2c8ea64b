//! Datagrams of RTCP: subchannel control goes to the control plane, the rest to its conversation.

use super::deliver::{Fate, State};
use super::hold::Scope;
use super::route::Owner;
use super::{Arrival, Binding, DropReason, Output, Route, Stream, Subject, Table};
use crate::wire::app::{self, App};
use crate::wire::rtp::Kind;
use crate::wire::subchannel_control::{Body, Message};
use crate::wire::{Ssrc, floor};

impl<S: Clone> State<S> {
    pub(super) fn submit(
        &mut self,
        table: &Table<S>,
        arrival: &Arrival,
        app: &App<'_>,
        piece: &[u8],
    ) -> Fate {
        let message = match Message::parse(app) {
            Ok(Some(message)) => message,
            Ok(None) => return Fate::Consumed,
            Err(_) => return Fate::Dropped(DropReason::Malformed),
        };
        let scopes = match &message.body {
            Body::Map { group, subchannel, .. } => {
                [Some(Scope::Group(group)), Some(Scope::Address(subchannel.address))]
            }
            Body::Unmap { group, .. } => [Some(Scope::Group(group)), None],
            _ => [None; 2],
        };
        let settled =
            scopes.iter().flatten().all(|&scope| self.fences.ticket(scope) <= self.applied);
        if settled && note_repeated_map(table, &message, arrival) {
            return Fate::Consumed;
        }
        let Some(ticket) = self.outbox.send(arrival, Subject::Control, piece) else {
            return Fate::Dropped(DropReason::ControlBusy);
        };
        scopes.into_iter().flatten().for_each(|scope| self.fences.raise(scope, ticket));
        Fate::Consumed
    }

    /// Forwards all but the subchannel control in a datagram, whole if it is for one conversation.
    pub(super) fn dispatch_rtcp(
        &mut self,
        table: &Table<S>,
        route: Option<&Route<S>>,
        believed: bool,
        arrival: &Arrival,
        datagram: &[u8],
        out: &mut impl Output<S>,
    ) -> Fate {
        let unowned = Fate::Dropped(DropReason::Unassociated);
        let Some(route) = route else { return unowned };
        let mut fate = None;
        for (owner, run) in runs(route, arrival, datagram) {
            let binding = match owner {
                RunOwner::Gateway if believed => {
                    fate.get_or_insert(Fate::Consumed);
                    continue;
                }
                RunOwner::Gateway | RunOwner::Nobody => continue,
                RunOwner::Leg(index) => &route.bindings[index],
            };
            let messages = || {
                app::pieces(run).filter_map(|p| Some((floor::Message::parse(&App::parse(p)?)?, p)))
            };
            if binding.control_ssrc.is_some() {
                for ssrc in messages().flat_map(|(message, _)| message.ssrcs()) {
                    binding.leg.note_talker(ssrc, table.talker_serial().wrapping_add(1));
                    table.advance_talker_serial();
                }
            }
            let outcome = self.deliver(binding, arrival, Kind::Rtcp, run, out);
            if matches!(outcome, Fate::Delivered) {
                for (_, piece) in messages() {
                    self.outbox.send(arrival, Subject::Floor(binding.call.clone()), piece);
                }
                // The parts of a split datagram each count as a packet.
                self.counters.received.add(matches!(fate, Some(Fate::Delivered)).into());
            }
            if !matches!(fate, Some(Fate::Delivered)) {
                fate = Some(outcome);
            }
        }
        fate.unwrap_or(unowned)
    }
}

/// Whether a message is a Map that is already in force, which then counts as a sign of life.
fn note_repeated_map<S>(table: &Table<S>, message: &Message<'_>, arrival: &Arrival) -> bool {
    let Body::Map { group, bearer, subchannel } = &message.body else { return false };
    let lookup = table.lookup(Stream::new(subchannel.address, subchannel.media_port));
    let repeats = |binding: &&Binding<S>| {
        binding.is_open()
            && table.is_relayed(binding.filter.interface) == table.is_relayed(arrival.interface)
            && binding.call.group.as_str() == *group
            && binding.leg.mapping.as_ref().is_some_and(|known| {
                (known.service, known.system, &known.bearer, &known.subchannel)
                    == (message.service, message.system, bearer, subchannel)
            })
    };
    let binding = lookup.route().and_then(|route| route.bindings.iter().find(repeats));
    binding.inspect(|binding| binding.leg.note_map(arrival.at)).is_some()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RunOwner {
    Gateway,
    /// An index into the route's bindings.
    Leg(usize),
    Nobody,
}

/// Splits an RTCP datagram into the longest runs of packets that have one owner.
fn runs<'a, S>(
    route: &'a Route<S>,
    arrival: &'a Arrival,
    mut datagram: &'a [u8],
) -> impl Iterator<Item = (RunOwner, &'a [u8])> {
    let leg = |binding: Option<&Binding<S>>| {
        let index =
            route.bindings.iter().position(|b| binding.is_some_and(|its| std::ptr::eq(b, its)));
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
                Owner::Known(binding) => leg(Some(binding)),
                _ => leg(ssrc.and_then(|_| route.for_control(arrival, ssrc))),
            }
        };
        Some((owner.unwrap_or_else(by_sender), run))
    })
}
