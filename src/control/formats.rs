//! What announcements say of a leg's RTP: its clock rate, and an SDP for a player.

use super::conversation::{Leg, Live};
use super::subscriptions::sinks_for_slot;
use super::{Control, Plane, Refusal, RefusalKind, SinkAddress};
use crate::forward::{Binding, Call, Role, Tick};
use crate::wire::signalling::{MediaLine, player_sdp};
use crate::wire::{GroupId, Service, amr};

fn note_speech(call: &Call, line: &MediaLine) {
    let mut formats = line.formats.iter().filter_map(|format| {
        let parameters = format.fmtp.as_deref().unwrap_or_default();
        Some((format.payload_type, amr::Format::from_sdp(format.encoding.as_ref()?, parameters)?))
    });
    let speech = std::array::from_fn(|_| formats.next());
    if speech[0].is_some() {
        call.speech.store(speech);
    }
}

impl<P: Plane> Control<P> {
    /// Describes what one of a conversation's sinks receives.
    pub fn sdp(&self, group: &GroupId, sink: usize) -> Result<String, Refusal> {
        let missing = |field, reason| Refusal::new(RefusalKind::NotFound, field, reason);
        let live = self.conversations.get(group);
        let live = live.ok_or_else(|| missing("group", "this group has no conversation"))?;
        let subscription = live.subscribed.as_ref().zip(self.subscriptions.for_group(group));
        let sinks = subscription.map(|(its, group)| sinks_for_slot(group, its.slot));
        let sink = sinks.iter().flatten().nth(sink);
        let sink = sink.ok_or_else(|| missing("sink", "the conversation has no such sink"))?;
        let line = |role| live.legs.iter().find_map(|leg| self.announced_line(leg, role));
        let SinkAddress::Udp(address) = sink.media else {
            return Err(Refusal::invalid("sink", "SDP can describe only a UDP sink"));
        };
        let media = line(Role::Media)
            .ok_or_else(|| missing("group", "no announcement gives this conversation's formats"))?;
        let mut lines = vec![(address, media)];
        if let (Some(SinkAddress::Udp(address)), Some(audio)) = (&sink.audio, line(Role::Audio)) {
            lines.push((*address, audio));
        }
        Ok(player_sdp(group.as_str(), &lines))
    }

    /// A leg's entry in the table. A clock rate from the subscription outranks an announced one.
    pub(super) fn binding(
        &self,
        live: &Live<P::Sinks>,
        leg: &Leg,
        role: Role,
        channel: &super::Channel,
    ) -> Binding<P::Sinks> {
        let mut binding = live.binding(leg, role, channel);
        self.announced_line(leg, role).inspect(|line| note_speech(&live.call, line));
        let chosen = live.subscribed.as_ref().and_then(|subscribed| subscribed.clock_rate);
        if chosen.is_none() || role == Role::Audio {
            let formats = self.announced_line(leg, role).into_iter().flat_map(|line| &line.formats);
            // The meter knows the rates of static payload types.
            let mut dynamic = formats.filter(|format| format.payload_type >= 35);
            binding.tick = dynamic.find_map(|f| f.clock_rate).map_or(binding.tick, Tick::of);
        }
        binding
    }

    /// Brings the table in line with formats that were announced after a leg started.
    pub(super) fn follow_formats(&mut self, live: &Live<P::Sinks>) {
        let is_stale = |leg: &Leg| {
            leg.layout.ports.iter().any(|(role, channel)| {
                let (lookup, tick) = (
                    self.table().lookup(channel.stream),
                    self.binding(live, leg, *role, channel).tick,
                );
                let mut bindings = lookup.route().into_iter().flat_map(|route| &route.bindings);
                bindings.any(|b| std::sync::Arc::ptr_eq(&b.leg, &leg.shared) && b.tick != tick)
            })
        };
        if live.legs.iter().any(is_stale) {
            self.rebind(live);
        }
    }

    /// A Map cites the SDP of the subchannel that it arrived on (TS 24.281 16.2.2). Where that is
    /// not announced, the SDP of the leg's own bearer serves.
    fn announced_line(&self, leg: &Leg, role: Role) -> Option<&MediaLine> {
        leg.layout.port(role)?;
        let own = leg.layout.bearer.as_ref().and_then(|id| self.bearers.find(id));
        let is_via = |its: &&super::bearers::Subchannel| {
            its.joined().is_some_and(|channel| Some(channel.stream) == leg.mapped_via)
        };
        let via =
            own.into_iter().chain(leg.mapped_via.into_iter().flat_map(|s| self.bearers.at(s)));
        let mut announced = (via.flat_map(|known| &known.announced).filter(is_via))
            .chain(own.into_iter().flat_map(|known| &known.announced))
            .map(|its| &its.announcement);
        let announcement = announced.find(|its| leg.layout.serves(its.dialect.service))?;
        let lines = leg.shared.mapping.as_ref().map(|mapping| mapping.subchannel.lines);
        let (cited, kind) = match (role, announcement.dialect.service) {
            (Role::Media, Service::Mcvideo) => (lines.map(|lines| lines.media), "video"),
            (Role::Media, _) => (lines.map(|lines| lines.media), "audio"),
            (Role::Audio, _) => (lines.map(|lines| lines.audio), "audio"),
            _ => return None,
        };
        announcement.catalogue.playable(cited.map(usize::from), kind)
    }
}
