//! Passes a Map, an Unmap or other subchannel control to the control thread.

use super::deliver::{DeliveryState, Disposition};
use super::hold::FenceScope;
use super::{Binding, DropReason, Policy, Table, WorkerEventKind};
use crate::model::{Arrival, StreamId};
use crate::srtp::KeyId;
use crate::wire::app::App;
use crate::wire::subchannel_control::{Body, Message};

/// It also raises fences, so that packets which the message bears on wait until it has taken effect.
pub(super) fn submit<S>(
    state: &mut DeliveryState<S>,
    table: &Table<S>,
    arrival: &Arrival,
    app: &App<'_>,
    piece: &[u8],
    key: Option<KeyId>,
) -> Disposition {
    let message = match Message::parse(app) {
        Ok(Some(message)) => message,
        Ok(None) => return Disposition::Consumed,
        Err(_) => return Disposition::Dropped(DropReason::Malformed),
    };
    if !state.keys.policy.is_open() && !permits(&state.keys.policy, table, arrival, &message, key) {
        return Disposition::Dropped(key.map_or(DropReason::Unprotected, |_| DropReason::WrongKey));
    }
    let scopes = match &message.body {
        Body::Map { group, subchannel, .. } => {
            [Some(FenceScope::Group(group)), Some(FenceScope::Address(subchannel.address))]
        }
        Body::Unmap { group, .. } => [Some(FenceScope::Group(group)), None],
        _ => [None; 2],
    };
    let settled = scopes.iter().flatten().all(|&scope| state.fences.ticket(scope) <= state.applied);
    if settled && note_repeated_map(table, &message, arrival) {
        return Disposition::Consumed;
    }
    let Some(ticket) = state.outbox.send(arrival, WorkerEventKind::Control(key), piece) else {
        return Disposition::Dropped(DropReason::ControlBusy);
    };
    scopes.into_iter().flatten().for_each(|scope| state.fences.raise(scope, ticket));
    Disposition::Consumed
}

/// Whether a message under `key` may concern the bearer that it names and the one that it came on.
/// The control thread asks the same about each leg that the message would end.
fn permits<S>(
    policy: &Policy,
    table: &Table<S>,
    arrival: &Arrival,
    message: &Message<'_>,
    key: Option<KeyId>,
) -> bool {
    let named = match &message.body {
        Body::Map { bearer, .. } => Some(bearer),
        Body::Unmap { .. } if policy.permits_own_unmap(key) && is_on_a_leg(table, arrival) => {
            return true;
        }
        Body::Unmap { bearer, .. } => bearer.as_ref(),
        _ => return true,
    };
    policy.permits_naming(key, named) && policy.permits_on(key, message.service, arrival, table)
}

fn is_on_a_leg<S>(table: &Table<S>, arrival: &Arrival) -> bool {
    let lookup = table.lookup(arrival.stream);
    lookup.route().is_some_and(|route| route.bindings.iter().any(|it| it.filter.admits(arrival)))
}

/// Whether a message is a Map that is already in force, which then counts as a sign of life.
fn note_repeated_map<S>(table: &Table<S>, message: &Message<'_>, arrival: &Arrival) -> bool {
    let Body::Map { group, bearer, subchannel } = &message.body else { return false };
    let lookup = table.lookup(StreamId::new(subchannel.address, subchannel.media_port));
    let repeats = |binding: &&Binding<S>| {
        binding.is_open()
            && table.is_relayed(binding.filter.interface) == table.is_relayed(arrival.interface)
            && binding.name_on_air() == *group
            && binding.leg.mapping.as_ref().is_some_and(|known| {
                (known.service, known.system, &known.bearer, &known.subchannel)
                    == (message.service, message.system, bearer, subchannel)
            })
    };
    let binding = lookup.route().and_then(|route| route.bindings.iter().find(repeats));
    binding.inspect(|binding| binding.leg.note_map(arrival.at)).is_some()
}
