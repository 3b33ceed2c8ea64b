//! Plays a plan: the server sends, the bearers lose and delay, and a driver takes what is left.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use super::srtp::Sealer;
use super::*;

/// What a driver must do next.
pub enum Step {
    Datagram(SocketAddrV4, Vec<u8>),
    InstallKey(Key),
    /// Stop the gateway, note its counters, add one to [`History::run`], and start it again.
    Restart,
}

enum Due {
    Send { call: usize, burst: usize, content: Content, only_on: Option<usize> },
    Arrive { form: usize, leg: usize, to: SocketAddrV4 },
    Step(Step),
}

pub struct Server<'a> {
    plan: &'a Plan,
    dice: Dice,
    /// By time, and then in the order of making.
    agenda: BTreeMap<(Ms, usize), Due>,
    made: usize,
    sealers: [Option<Sealer>; 3],
    /// How many floor messages each call has sent on each leg, or on all.
    floor_counts: BTreeMap<(usize, Option<SocketAddrV4>), u16>,
    pub history: History,
}

impl<'a> Server<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let mut server = Self {
            plan,
            dice: Dice::new(!plan.seed, &[]),
            agenda: BTreeMap::new(),
            made: 0,
            sealers: plan.keys.each_ref().map(|key| key.as_ref().map(Sealer::new)),
            floor_counts: BTreeMap::new(),
            history: History::default(),
        };
        for key in plan.keys.iter().flatten().filter(|key| (1..plan.end).contains(&key.given)) {
            server.add(key.given, Due::Step(Step::InstallKey(key.clone())));
        }
        if let Some(at) = plan.restart {
            server.add(at, Due::Step(Step::Restart));
        }
        (0..plan.calls.len()).for_each(|call| server.add_call(call));
        server
    }

    /// Reports up to this time must be in the history before the next [`step`](Self::step).
    pub fn next_time(&self) -> Option<Ms> {
        self.agenda.first_key_value().map(|(key, _)| key.0).filter(|&at| at <= self.plan.end)
    }

    pub fn step(&mut self) -> Option<Step> {
        let ((at, _), due) = self.agenda.pop_first()?;
        match due {
            Due::Step(step) => Some(step),
            Due::Arrive { form, leg, to } => {
                self.history.arrivals.push(Arrival { at, run: self.history.run, form, leg });
                Some(Step::Datagram(to, self.history.forms[form].as_sent.clone()))
            }
            Due::Send { call, burst, content, only_on } => {
                let legs = only_on.map_or_else(|| self.legs(at, call, burst), |leg| vec![leg]);
                self.send(Packet { sent: at, call, burst, content, legs, lost_on: Vec::new() });
                None
            }
        }
    }

    fn add(&mut self, at: Ms, due: Due) {
        self.made += 1;
        self.agenda.insert((at, self.made), due);
    }

    fn add_call(&mut self, call: usize) {
        let plan = self.plan;
        let send = |burst, content, only_on| Due::Send { call, burst, content, only_on };
        for (leg, bearer) in plan.bearers.iter().enumerate() {
            let times = bearer.carries.start + 5 + 7 * call as Ms..bearer.carries.end.min(plan.end);
            for at in times.step_by(plan.map_spacing as usize) {
                self.add(at, send(0, Content::Map, Some(leg)));
            }
            if bearer.carries.end < plan.end {
                self.add(bearer.carries.end, send(0, Content::Unmap, Some(leg)));
            }
        }
        for (number, burst) in plan.calls[call].bursts.iter().enumerate() {
            self.add(burst.taken_at, send(number, Content::Taken, None));
            for position in 0..burst.packets {
                self.add(
                    burst.start + position * FRAME,
                    send(number, Content::Media(position), None),
                );
            }
            self.add(burst.end(), send(number, Content::Idle, None));
        }
    }

    /// Where the server sends a call at present.
    fn legs(&self, at: Ms, call: usize, burst: usize) -> Vec<usize> {
        let (plan, call) = (self.plan, &self.plan.calls[call]);
        let carries = |bearer: usize| plan.bearers[bearer].carries.contains(&at);
        let is_heard = plan.has(Feature::Feedback)
            && (0..plan.bearers.len())
                .any(|b| carries(b) && self.history.is_listening(at, b, call));
        let is_by_unicast = call.bursts[burst].is_by_unicast;
        let is_paused = is_by_unicast || plan.has(Feature::PausedMulticast) && !is_heard;
        let is_used = |&leg: &usize| match call.legs[leg].bearer {
            Some(bearer) => carries(bearer) && !is_paused,
            None => !is_heard && (is_by_unicast || !plan.has(Feature::BurstByUnicast)),
        };
        (0..call.legs.len()).filter(is_used).collect()
    }

    fn send(&mut self, mut packet: Packet) {
        let (plan, at) = (self.plan, packet.sent);
        let call = &plan.calls[packet.call];
        if packet.is_floor() {
            let mut counters: Vec<_> =
                packet.legs.iter().map(|&l| self.counter(&packet, l)).collect();
            counters.dedup();
            counters.into_iter().for_each(|key| *self.floor_counts.entry(key).or_default() += 1);
        }
        for leg in packet.legs.clone() {
            let (form, mut to) = (self.form(&packet, leg), call.legs[leg].to);
            let Some(number) = call.legs[leg].bearer else {
                self.add(at + plan.unicast_delay, Due::Arrive { form, leg, to });
                continue;
            };
            let bearer = &plan.bearers[number];
            let is_singled_out = match packet.content {
                Content::Map => at < call.maps_lost_until,
                Content::Taken => call.bursts[packet.burst].loses_taken,
                _ => false,
            };
            if self.dice.chance(bearer.loss_percent) || bearer.fade.contains(&at) || is_singled_out
            {
                packet.lost_on.push(leg);
                continue;
            }
            if matches!(packet.content, Content::Map | Content::Unmap) {
                to = general_purpose(number, call.is_video);
            }
            let repeats = packet.is_media() && self.dice.chance(bearer.repeat_percent);
            for _ in 0..=u8::from(repeats) {
                let arrives = (at + bearer.delay).next_multiple_of(bearer.period);
                self.add(arrives, Due::Arrive { form, leg, to });
            }
        }
        self.history.packets.push(packet);
    }

    fn counter(&self, packet: &Packet, leg: usize) -> (usize, Option<SocketAddrV4>) {
        let to = self.plan.calls[packet.call].legs[leg].to;
        (packet.call, self.plan.has(Feature::FloorCountedApart).then_some(to))
    }

    fn form(&mut self, packet: &Packet, number: usize) -> usize {
        let (call, serial) = (&self.plan.calls[packet.call], self.history.packets.len());
        let (leg, burst) = (&call.legs[number], &call.bursts[packet.burst]);
        let (clear, what, index) = match packet.content {
            Content::Media(position) => {
                let index = burst.index + position + u64::from(leg.offset);
                (packets::rtp(call, burst, position, leg.offset, serial), Protected::Media, index)
            }
            Content::Taken | Content::Idle => {
                let count = self.floor_counts[&self.counter(packet, number)];
                let taken = (packet.content == Content::Taken).then_some(burst);
                let first = leg.first_floor_number;
                let message = packets::floor(call, taken, first.wrapping_add(count), serial);
                (message, Protected::Floor, u64::from(first) + u64::from(count))
            }
            Content::Map | Content::Unmap => {
                let (is_5g, is_unmap) =
                    (self.plan.has(Feature::FiveG), packet.content == Content::Unmap);
                (
                    packets::map(call, number, leg.to, is_5g, is_unmap),
                    Protected::Maps,
                    serial as u64,
                )
            }
        };
        let History { forms, form_of, .. } = &mut self.history;
        if let Some(&form) = form_of.get(&clear) {
            return form;
        }
        let as_sent = match &self.sealers[what as usize] {
            None => clear.clone(),
            Some(sealer) if what == Protected::Media => sealer.rtp(&clear, index),
            Some(sealer) => sealer.rtcp(&clear, index as u32),
        };
        // Maps repeat, and no sink may get one.
        if what != Protected::Maps {
            form_of.insert(clear.clone(), forms.len());
            form_of.insert(as_sent.clone(), forms.len());
        }
        forms.push(Form { packet: serial, as_sent, clear });
        forms.len() - 1
    }
}
