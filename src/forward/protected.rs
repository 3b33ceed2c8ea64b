//! SRTCP and SRTP: subchannel control is opened and acted on, floor control is opened to learn the
//! talker, and media is opened only for sinks that ask.

use super::deliver::{Fate, State};
use super::rtcp::first_owner;
use super::{Arrival, Audience, Binding, DropReason, Output, Role, Route, Subject, Table};
use crate::srtp::{self, Error, KeyId, Purpose};
use crate::wire::app::{self, App};
use crate::wire::rtp::Kind;

fn is_under_mscck(&(id, _): &(KeyId, &[u8])) -> bool {
    id.purpose() == Purpose::Mscck
}

fn subchannel_control(piece: &[u8]) -> Option<App<'_>> {
    App::parse(piece).filter(|app| app.name.is_subchannel_control())
}

/// A datagram counts once, as the best that became of any part of it.
fn best(so_far: Option<Fate>, next: Fate) -> Option<Fate> {
    match (&so_far, &next) {
        (Some(Fate::Delivered), _) | (Some(Fate::Consumed), Fate::Dropped(_)) => so_far,
        _ => Some(next),
    }
}

impl<S: Clone> State<S> {
    /// Acts on what SRTCP has under an MSCCK. `None` if it holds anything else as well.
    #[cold]
    pub(super) fn consume_srtcp(
        &mut self,
        table: &Table<S>,
        believed: bool,
        arrival: &Arrival,
        datagram: &[u8],
    ) -> Option<Fate> {
        let (mut plain, mut fate) = (std::mem::take(&mut self.keys.buffer), None);
        for (_, part) in srtp::srtcp_parts(datagram).filter(is_under_mscck) {
            plain.clear();
            let outcome = match believed.then(|| self.keys.open_rtcp(arrival, part, &mut plain)) {
                None => Fate::Dropped(DropReason::Unassociated),
                Some(Ok(key)) => {
                    self.submit_opened(table, arrival, &plain, key).unwrap_or(Fate::Consumed)
                }
                Some(Err(error)) => Fate::Dropped(self.refuse(error, true, arrival)),
            };
            fate = best(fate, outcome);
        }
        self.keys.buffer = plain;
        fate.filter(|_| srtp::srtcp_parts(datagram).all(|part| is_under_mscck(&part)))
    }

    /// `None` if there is no subchannel control in `plain`.
    fn submit_opened(
        &mut self,
        table: &Table<S>,
        arrival: &Arrival,
        plain: &[u8],
        key: KeyId,
    ) -> Option<Fate> {
        let messages = app::pieces(plain).filter_map(|p| Some((subchannel_control(p)?, p)));
        messages.fold(None, |fate, (app, piece)| {
            best(fate, self.submit(table, arrival, &app, piece, Some(key)))
        })
    }

    /// Forwards all of some SRTCP but what is under an MSCCK, whole if nothing is.
    pub(super) fn dispatch_srtcp(
        &mut self,
        table: &Table<S>,
        route: Option<&Route<S>>,
        believed: bool,
        arrival: &Arrival,
        datagram: &[u8],
        out: &mut impl Output<S>,
    ) -> Fate {
        let mut dispatch = |state: &mut Self, packet: &[u8]| {
            let binding = route.and_then(|route| first_owner(route, arrival, packet));
            let mut plain = std::mem::take(&mut state.keys.buffer);
            let fate =
                state.open_floor(table, (binding, believed), arrival, packet, &mut plain, out);
            state.keys.buffer = plain;
            fate
        };
        if !srtp::srtcp_parts(datagram).any(|part| is_under_mscck(&part)) {
            return dispatch(self, datagram);
        }
        let mut fate = believed.then_some(Fate::Consumed);
        for (_, part) in srtp::srtcp_parts(datagram).filter(|part| !is_under_mscck(part)) {
            let outcome = dispatch(self, part);
            // The parts of a split datagram each count as a packet.
            let is_another = matches!((&fate, &outcome), (Some(Fate::Delivered), Fate::Delivered));
            self.counters.received.add(is_another.into());
            fate = best(fate, outcome);
        }
        fate.unwrap_or(Fate::Dropped(DropReason::Unassociated))
    }

    fn open_floor(
        &mut self,
        table: &Table<S>,
        (binding, believed): (Option<&Binding<S>>, bool),
        arrival: &Arrival,
        packet: &[u8],
        plain: &mut Vec<u8>,
        out: &mut impl Output<S>,
    ) -> Fate {
        let unowned = Fate::Dropped(DropReason::Unassociated);
        if binding.is_none() && !believed {
            return unowned;
        }
        plain.clear();
        let (mut opened, mut consumed) = (Err(Error::Cut), None);
        for (_, part) in srtp::srtcp_parts(packet) {
            let start = plain.len();
            opened = self.keys.open_rtcp(arrival, part, plain);
            let Ok(key) = opened else { break };
            // TS 33.180 also lets the MuSiK protect what is addressed to the gateway.
            if believed && let Some(fate) = self.submit_opened(table, arrival, &plain[start..], key)
            {
                consumed = best(consumed, fate);
            }
        }
        let is_all_consumed =
            opened.is_ok() && app::pieces(plain).all(|piece| subchannel_control(piece).is_some());
        let Some(binding) = binding.filter(|_| !is_all_consumed) else {
            return match opened {
                Ok(_) => consumed.unwrap_or(unowned),
                Err(Error::UnknownKey(_)) => unowned,
                Err(error) => Fate::Dropped(error.into()),
            };
        };
        match opened {
            Ok(key) => {
                binding.call.senders.note_floor_key(key);
                self.learn_talkers(table, binding, plain);
                let (fate, is_first) =
                    self.deliver_to_all(binding, arrival, Kind::Rtcp, packet, Ok(plain), out);
                if is_first {
                    self.report_floor(binding, arrival, plain);
                }
                fate
            }
            // Nobody here needs the key.
            Err(Error::UnknownKey(_)) if binding.audience == Audience::AsSent => {
                self.deliver(binding, arrival, Kind::Rtcp, packet, out)
            }
            Err(error) => {
                let reason = self.refuse(error, true, arrival);
                self.deliver_to_all(binding, arrival, Kind::Rtcp, packet, Err(reason), out).0
            }
        }
    }

    /// For anything but RTCP, of a conversation with a sink that decrypts.
    #[inline(never)]
    pub(super) fn deliver_decrypting(
        &mut self,
        binding: &Binding<S>,
        arrival: &Arrival,
        kind: Kind,
        packet: &[u8],
        out: &mut impl Output<S>,
    ) -> Fate {
        let mut plain = std::mem::take(&mut self.keys.buffer);
        plain.clear();
        let opened = match kind {
            Kind::Rtp(header) if binding.role != Role::Fec => {
                let sender = (&binding.call.senders, header.ssrc);
                let opened = self.keys.open_rtp(arrival, packet, sender, &mut plain);
                opened.map(|_| &plain[..]).map_err(|error| self.refuse(error, false, arrival))
            }
            _ => Err(DropReason::Unprotected),
        };
        let (fate, _) = self.deliver_to_all(binding, arrival, kind, packet, opened, out);
        self.keys.buffer = plain;
        fate
    }

    /// Gives each sink the packet in the form that it takes. Also says whether any has it.
    pub(super) fn deliver_to_all(
        &mut self,
        binding: &Binding<S>,
        arrival: &Arrival,
        kind: Kind,
        packet: &[u8],
        opened: Result<&[u8], DropReason>,
        out: &mut impl Output<S>,
    ) -> (Fate, bool) {
        let fate = match (binding.audience, opened) {
            (Audience::Decrypted, Ok(plain)) => self.deliver(binding, arrival, kind, plain, out),
            (Audience::Decrypted, Err(reason)) => return (Fate::Dropped(reason), false),
            _ => self.deliver(binding, arrival, kind, packet, out),
        };
        let copy = match (&binding.decrypted, opened) {
            (Some(copy), Ok(plain)) => Some(self.deliver(copy, arrival, kind, plain, out)),
            (_, Err(reason)) => {
                self.counters.unopened[reason as usize].add(1);
                None
            }
            (None, Ok(_)) => None,
        };
        let is_taken = matches!(fate, Fate::Delivered) || matches!(copy, Some(Fate::Delivered));
        (fate, is_taken)
    }

    /// The reason to count a packet under. A missing key is reported as well.
    fn refuse(&mut self, error: Error, id_is_certain: bool, arrival: &Arrival) -> DropReason {
        if let Error::UnknownKey(id) = error
            && self.keys.is_news(id, id_is_certain)
        {
            self.outbox.send(arrival, Subject::KeyMissing(id), &[]);
        }
        error.into()
    }

    /// Why RTCP that no conversation has was of no use on a channel that carries Maps.
    pub(super) fn explain_unowned(&self, believed: bool, datagram: &[u8]) -> DropReason {
        let is_app = datagram.get(1) == Some(&app::APP);
        let is_legible = App::parse(datagram).is_some_and(|app| app.name.is_known());
        let is_whole = srtp::srtcp_key_id(datagram).is_some();
        match believed && is_app && !is_legible && !self.keys.policy.is_open() {
            true if is_whole => DropReason::UnknownKey,
            true => DropReason::Cut,
            false => DropReason::Unassociated,
        }
    }
}
