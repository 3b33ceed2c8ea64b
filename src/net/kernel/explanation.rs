//! Which path a leg's RTP takes as things stand, and if it is sockets, why.

use std::time::Duration;

use super::layout;
use super::mirror::Mirror;
use super::plan::{Task, plans};
use super::reason::SocketReason;
use crate::forward::{Binding, Route};
use crate::model::{ConversationKey, StreamId, Time};
use crate::net::Sinks;

/// How far the time that the program noted for a packet may be from the worker's for the same one.
const CLOCK_SLACK: Duration = Duration::from_millis(100);

/// `streams` are those that stand for the route in the program: one, or for any address several.
pub(super) fn forwards(
    mirror: &Mirror,
    streams: &[StreamId],
    route: &Route<Sinks>,
    call: &ConversationKey,
) -> Result<(), SocketReason> {
    let (mut can_forward, mut hindrance, mut is_by_worker) = (None, None, false);
    for (index, plan) in plans(route).into_iter().enumerate() {
        let (Task::Forward(binding) | Task::Leave(binding, _)) = plan.task else { continue };
        if ConversationKey::new(&binding.call.group, binding.call.service) != *call {
            continue;
        } else if let Task::Leave(_, reason) = plan.task {
            return Err(reason);
        } else if binding.merge.as_ref().is_some_and(|merge| merge.kept().is_some()) {
            return Err(SocketReason::Diverged);
        }
        is_by_worker = binding.meter.last_rtp_by_worker().is_some();
        for &stream in streams {
            match is_ready(mirror, stream, index) {
                Ok(standing) => {
                    can_forward = Some(detour(binding, stream, plan.owner != 0, standing))
                }
                Err(reason) => hindrance = hindrance.or(Some(reason)),
            }
        }
    }
    match (can_forward, hindrance) {
        // Of several addresses, interfaces or sources, the one in use tells.
        (Some(_), Some(reason)) if is_by_worker => Err(reason),
        (Some(detour), _) => detour.map_or(Ok(()), Err),
        (None, reason) => Err(reason.unwrap_or(SocketReason::NotJoined)),
    }
}

struct Standing {
    looped_on: Option<String>,
    since: Time,
    is_behind_filters: bool,
}

fn is_ready(mirror: &Mirror, stream: StreamId, index: usize) -> Result<Standing, SocketReason> {
    let absent = if stream.address().is_multicast() {
        SocketReason::NoRoom
    } else {
        SocketReason::NotJoined
    };
    let mirrored = mirror.routes.get(stream).get(index).ok_or(absent)?;
    let attachment =
        mirror.interfaces.get(mirrored.entry.interface).ok_or(SocketReason::NoInterface)?;
    if let Some(fault) = attachment.fault() {
        return Err(SocketReason::NotAttached(fault.into()));
    } else if let Some(reason) = &mirrored.held_by {
        return Err(SocketReason::clone(reason));
    } else if let Some((host, fault)) = mirrored.entry.hops().find_map(|hop| mirror.hops.fault(hop))
    {
        return Err(SocketReason::Hop(host, fault));
    } else if mirror.has_local_clones(&mirrored.entry) && !mirror.interfaces.has_loopback() {
        return Err(SocketReason::NoLoopback);
    }
    let since = mirror.routes.since(stream).max(attachment.since);
    let looped_on = mirrored.entry.hops().find_map(|hop| mirror.hops.needs_socket_to_loop(hop));
    Ok(Standing { looped_on, since, is_behind_filters: attachment.is_behind_filters })
}

/// Why a worker sent the latest RTP, if that came since the last change and not just behind other packets.
fn detour(
    binding: &Binding<Sinks>,
    stream: StreamId,
    is_shared: bool,
    standing: Standing,
) -> Option<SocketReason> {
    let arrived =
        binding.leg_meter().last_rtp_by_worker().filter(|&arrived| arrived > standing.since)?;
    let (noted, cause) = layout::detour(binding.meter.detour());
    Some(match cause {
        _ if noted + CLOCK_SLACK < arrived => match standing.is_behind_filters {
            true => SocketReason::Filtered,
            false if is_shared => SocketReason::UnnamedTalker,
            false if stream.address().is_multicast() => SocketReason::Unreadable,
            false => SocketReason::OtherInterface,
        },
        layout::DETOUR_TOO_BIG => SocketReason::TooBig,
        layout::DETOUR_NO_CHECKSUM => SocketReason::NoChecksum,
        layout::DETOUR_NEW_SENDER => SocketReason::NewSender,
        layout::DETOUR_LOCAL_LISTENER => SocketReason::LocalListener(standing.looped_on?),
        layout::DETOUR_RING_FULL => SocketReason::RingFull,
        _ => return None,
    })
}
