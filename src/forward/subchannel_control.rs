//! Passes a Map, an Unmap or other subchannel control to the control thread.

use std::sync::Arc;

use super::deliver::{DeliveryState, Disposition};
use super::hold::FenceScope;
use super::{Binding, DropReason, Leg, Policy, Table, WorkerEventKind};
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
    let note_repeat = |leg: &Arc<Leg>, _| {
        leg.note_map(arrival.at);
        key.is_none() && table.has_kernel_path() && leg.offers_map(arrival.at)
    };
    if settled && let Some(is_offered) = with_repeated_leg(table, &message, arrival, note_repeat) {
        if is_offered {
            state.outbox.send(arrival, WorkerEventKind::RepeatedMap, piece);
        }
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

/// The leg and its media stream, if all that a worker would do with this clear message is to take it
/// for a sign of the leg's life.
pub fn repeated_map<S>(
    table: &Table<S>,
    arrival: &Arrival,
    piece: &[u8],
) -> Option<(Arc<Leg>, StreamId)> {
    let message = Message::parse(&App::parse(piece)?).ok()??;
    let (lookup, policy) = (table.lookup(arrival.stream), table.policy());
    lookup.route().filter(|route| route.is_channel_of(arrival) && route.repeats.is_empty())?;
    with_repeated_leg(table, &message, arrival, |leg, media| (leg.clone(), media))
        .filter(|_| policy.is_open() || permits(&policy, table, arrival, &message, None))
}

/// `None` unless the message is a Map that is already in force.
fn with_repeated_leg<S, T>(
    table: &Table<S>,
    message: &Message<'_>,
    arrival: &Arrival,
    then: impl FnOnce(&Arc<Leg>, StreamId) -> T,
) -> Option<T> {
    let Body::Map { group, bearer, subchannel } = &message.body else { return None };
    let media = StreamId::new(subchannel.address, subchannel.media_port);
    let lookup = table.lookup(media);
    let repeats = |binding: &&Binding<S>| {
        binding.is_open()
            && table.is_relayed(binding.filter.interface) == table.is_relayed(arrival.interface)
            && binding.name_on_air() == *group
            && binding.leg.mapping.as_ref().is_some_and(|known| {
                (known.service, known.system, &known.bearer, &known.subchannel)
                    == (message.service, message.system, bearer, subchannel)
            })
    };
    Some(then(&lookup.route()?.bindings.iter().find(repeats)?.leg, media))
}
