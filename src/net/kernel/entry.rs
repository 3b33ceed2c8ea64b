//! Turns a plan into the program's route.

use std::sync::Arc;

use super::hops::Hops;
use super::layout::{self, RouteEntry, SinkEntry};
use super::plan::{Plan, Task, is_udp, targets};
use crate::forward::{Binding, SinkMode};
use crate::model::Flow;
use crate::net::sink_sockets::{OpenSink, Sinks, Target};

/// The route with `base`'s interface, worker and age, and its meter if the plan has no conversation. It
/// holds its hops. `None` if there is no room for them.
pub(super) fn entry(plan: &Plan<'_>, base: RouteEntry, hops: &mut Hops) -> Option<RouteEntry> {
    let mut entry = match plan.task {
        Task::Forward(binding) => of_binding(binding, base),
        Task::Leave(binding, _) => return Some(leaving(Some(binding), base)),
        Task::Ignore => return Some(leaving(None, base)),
        Task::FindOwner => {
            let flags = RouteEntry::UNSERVED | RouteEntry::SHARED_PORT | RouteEntry::FENCES_ADDRESS;
            return Some(RouteEntry { flags, ..base });
        }
        Task::Discard { is_associated } => {
            let reason =
                if is_associated { RouteEntry::UNWANTED } else { RouteEntry::UNASSOCIATED };
            RouteEntry { flags: base.flags | reason, group_fence: u16::MAX, ..base }
        }
    };
    if add_destinations(plan, &mut entry, hops).is_none() {
        entry.hops().for_each(|hop| hops.release(hop));
        return None;
    }
    let others = RouteEntry::RELAYS | RouteEntry::RECORDS | RouteEntry::COPIES_UP;
    let is_plain = entry.sink_count == 1 && entry.merge == 0 && entry.own_ssrc_count == 0;
    entry.set_if(
        is_plain && !entry.has(others) && entry.flow != Flow::Data as u8,
        RouteEntry::PLAIN,
    );
    Some(entry)
}

/// A route that leaves every packet to sockets.
pub(super) fn leaving(binding: Option<&Binding<Sinks>>, base: RouteEntry) -> RouteEntry {
    match binding.filter(|binding| binding.meter.number().is_some()) {
        Some(binding) => {
            let entry = of_binding(binding, base);
            RouteEntry { flags: entry.flags | RouteEntry::LEAVES_ALL, ..entry }
        }
        None => RouteEntry { flags: base.flags | RouteEntry::UNSERVED, ..base },
    }
}

fn of_binding(binding: &Binding<Sinks>, base: RouteEntry) -> RouteEntry {
    let merge = binding.merge.as_ref().and_then(|merge| merge.number());
    let mut entry = RouteEntry {
        meter: binding.meter.number().unwrap_or(0),
        tick: binding.clock_period.0,
        merge: merge.unwrap_or(0),
        leg_meter: merge.and_then(|_| binding.leg.meter.get()?.number()).unwrap_or(0),
        group_fence: layout::group_fence(binding.name_on_air()),
        leg: binding.leg.number,
        flow: binding.rtp_flow() as u8,
        ..base
    };
    let shares_floor = |sink: &OpenSink| {
        [Flow::Media, Flow::Audio, Flow::Data]
            .iter()
            .any(|&flow| sink[flow].address == sink[Flow::Floor].address)
    };
    // On 5G, floor control may show that the RTP behind it is another group's, and anywhere that it is
    // the user's own. Merging and decrypting go by the order of the two as well.
    let orders_floor = binding.control_ssrc.is_some()
        || binding.call.user.is_some()
        || binding.merge.is_some()
        || binding.sink_mode != SinkMode::AsSent
        || binding.sinks.iter().any(|sinks| sinks.iter().any(shares_floor));
    entry.set_if(orders_floor, RouteEntry::ORDERS_FLOOR);
    entry.set_if(binding.control_ssrc.is_some(), RouteEntry::FENCES_ADDRESS);
    entry.set_if(binding.leg.expires(), RouteEntry::EXPIRES);
    entry
}

fn add_destinations(plan: &Plan<'_>, entry: &mut RouteEntry, hops: &mut Hops) -> Option<()> {
    if let Some(relay) = plan.relay {
        entry.relay = sink_entry(&relay.first()?[Flow::Media], hops)?;
        entry.flags |= RouteEntry::RELAYS;
    }
    let Task::Forward(binding) = plan.task else { return Some(()) };
    let takers = binding.own_speech().and_then(|own| own.takers.as_ref());
    let takes_own_speech = |target: &Target| {
        takers.into_iter().flat_map(targets).any(|taker| {
            taker.address == target.address && Arc::ptr_eq(&taker.sink_socket, &target.sink_socket)
        })
    };
    for target in targets(binding) {
        if is_udp(&target) {
            let (sink, index) = (sink_entry(target, hops)?, entry.sink_count);
            entry.sinks[usize::from(index)] = sink;
            entry.sink_count += 1;
            entry.own_takers |= u16::from(takes_own_speech(target)) << index;
            // A clone for this host has further to go than the packet itself.
            if hops.is_local(sink.hop) && !hops.is_local(entry.sinks[0].hop) {
                entry.sinks.swap(0, index.into());
                let differ = (entry.own_takers ^ entry.own_takers >> index) & 1;
                entry.own_takers ^= differ | differ << index;
            }
        } else if target.is_recorder() {
            entry.flags |= RouteEntry::RECORDS;
            entry.set_if(takes_own_speech(target), RouteEntry::RECORDS_OWN_SPEECH);
        } else {
            entry.flags |= RouteEntry::COPIES_UP;
        }
    }
    let decrypts = binding.sink_mode == SinkMode::Both;
    entry.set_if(decrypts, RouteEntry::COPIES_UP | RouteEntry::COPIES_DUPLICATES);
    let own_ssrcs = binding.own_speech().filter(|_| binding.rtp_flow() != Flow::Data);
    for (place, ssrc) in entry.own_ssrcs.iter_mut().zip(own_ssrcs.iter().flat_map(|own| &own.ssrcs))
    {
        *place = ssrc.0;
        entry.own_ssrc_count += 1;
    }
    Some(())
}

fn sink_entry(target: &Target, hops: &mut Hops) -> Option<SinkEntry> {
    Some(SinkEntry { hop: hops.acquire(target)?, port: target.address.port().to_be_bytes() })
}
