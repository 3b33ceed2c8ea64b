//! What a gateway could know at each arrival, from the Maps, keys and floor control before it.

use std::net::SocketAddrV4;

use super::super::*;

/// Speech waits 200 ms for the Floor Taken that names it.
const NAMING_WAIT: Ms = 190;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// No call has this address.
    NotJoined,
    /// Only another group has the port, or the join may not yet have been made.
    Uncertain,
    /// On a shared port, and no Floor Taken has said whose it is.
    Unnamed,
    Owed,
}

#[derive(Clone, Copy, Debug)]
pub struct Heard {
    pub at: Ms,
    pub run: usize,
    pub form: usize,
    pub leg: usize,
    pub to: SocketAddrV4,
    pub standing: Standing,
    /// A conversation that has lost its last leg is over, and the next has another number.
    pub conversation: usize,
    /// Two mapped legs have this address.
    pub is_twin: bool,
    /// The call has no other leg.
    pub is_alone: bool,
}

pub struct Evidence<'a> {
    pub plan: &'a Plan,
    pub history: &'a History,
    /// By packet.
    pub heard: Vec<Vec<Heard>>,
    pub delivered: Vec<Vec<&'a Delivery>>,
    /// By run and call: the last conversation, and when it began.
    pub last_conversations: Vec<Vec<(usize, Ms)>>,
}

impl<'a> Evidence<'a> {
    pub fn gather(plan: &'a Plan, history: &'a History) -> Self {
        let mut evidence = Self {
            plan,
            history,
            heard: vec![Vec::new(); history.packets.len()],
            delivered: vec![Vec::new(); history.packets.len()],
            last_conversations: Vec::new(),
        };
        (0..=history.run).for_each(|run| evidence.follow_maps(run));
        evidence.follow_names();
        for delivery in &history.deliveries {
            if let Some(form) = delivery.form {
                evidence.delivered[history.forms[form].packet].push(delivery);
            }
        }
        evidence
    }

    pub fn packets(
        &self,
    ) -> impl DoubleEndedIterator<Item = (usize, &'a Packet)> + Clone + use<'a> {
        self.history.packets.iter().enumerate()
    }

    pub fn media(
        &self,
        call: usize,
    ) -> impl Iterator<Item = (usize, &'a Packet)> + Clone + use<'a> {
        self.packets().filter(move |(_, packet)| packet.call == call && packet.is_media())
    }

    pub fn joined(&self, packet: usize) -> impl Iterator<Item = &Heard> + Clone {
        self.heard[packet].iter().filter(|heard| heard.standing != Standing::NotJoined)
    }

    pub fn at_sink(&self, packet: usize, sink: Sink) -> impl Iterator<Item = &&'a Delivery> {
        let group = self.plan.calls[self.history.packets[packet].call].group;
        self.delivered[packet].iter().filter(move |it| (it.group, it.sink) == (group, sink))
    }

    /// Whether a call's floor message went out after a newer one.
    pub fn has_stale_floor(&self, call: usize) -> bool {
        let floor = self.packets().filter(|(_, packet)| packet.call == call && packet.is_floor());
        let times = floor
            .flat_map(|(serial, _)| &self.delivered[serial])
            .filter(|it| it.sink == self.plan.sinks()[0]);
        !times.map(|delivery| delivery.at).is_sorted()
    }

    /// Whether a group got speech of another, which may be right while nothing shows that other.
    pub fn has_strays(&self) -> bool {
        self.packets().any(|(serial, packet)| {
            self.delivered[serial].iter().any(|it| it.group != self.plan.calls[packet.call].group)
        })
    }

    /// The Floor Taken of a packet's burst.
    pub fn taken(&self, of: &Packet) -> Option<usize> {
        let is_it =
            |p: &Packet| p.content == Content::Taken && (p.call, p.burst) == (of.call, of.burst);
        self.history.packets.iter().position(is_it)
    }

    fn follow_maps(&mut self, run: usize) {
        let (plan, history) = (self.plan, self.history);
        // Since when each leg of each call has been there. Unicast always is.
        let unmapped =
            |call: &Call| call.legs.iter().map(|leg| leg.bearer.is_none().then_some(0)).collect();
        let mut since: Vec<Vec<Option<Ms>>> = plan.calls.iter().map(unmapped).collect();
        let mut conversations = vec![(run << 16, 0); plan.calls.len()];
        for &Arrival { at, form, leg, .. } in history.arrivals.iter().filter(|a| a.run == run) {
            let serial = history.forms[form].packet;
            let Packet { call, content, .. } = history.packets[serial];
            let to = plan.calls[call].legs[leg].to;
            match content {
                _ if !plan.is_readable(Protected::Maps, at) => {}
                Content::Map => {
                    if since[call].iter().all(Option::is_none) {
                        conversations[call] = (conversations[call].0 + 1, at);
                    }
                    since[call][leg].get_or_insert(at);
                }
                Content::Unmap => since[call][leg] = None,
                _ => {}
            }
            let here = |call: usize| {
                let legs = plan.calls[call].legs.iter().zip(&since[call]);
                legs.filter_map(move |(leg, since)| since.filter(|_| leg.to == to))
            };
            let standing = match here(call).min() {
                Some(since) if at >= since + history.slack => Standing::Owed,
                _ if (0..plan.calls.len()).any(|call| here(call).count() > 0) => {
                    Standing::Uncertain
                }
                _ => Standing::NotJoined,
            };
            let is_twin = here(call).filter(|since| at >= since + history.slack).count() > 1;
            let conversation = conversations[call].0;
            let is_alone = since[call].iter().flatten().count() == 1;
            self.heard[serial].push(Heard {
                at,
                run,
                form,
                leg,
                to,
                standing,
                conversation,
                is_twin,
                is_alone,
            });
        }
        self.last_conversations.push(conversations);
    }

    fn follow_names(&mut self) {
        let (plan, slack) = (self.plan, self.history.slack);
        for call in (0..plan.calls.len()).filter(|&call| plan.is_shared(call)) {
            let (mut burst, mut names) = (None, Vec::new());
            for (serial, packet) in self.media(call) {
                if burst.replace(packet.burst) != Some(packet.burst) {
                    names = self
                        .taken(packet)
                        .map_or(Vec::new(), |t| self.joined(t).copied().collect());
                    names.retain(|name| plan.is_readable(Protected::Floor, name.at));
                }
                for heard in &mut self.heard[serial] {
                    let is_named = names.iter().any(|name| {
                        (name.to, name.run) == (heard.to, heard.run)
                            && name.at + slack <= heard.at + NAMING_WAIT
                    });
                    if heard.standing == Standing::Owed && heard.to.ip().is_multicast() && !is_named
                    {
                        heard.standing = Standing::Unnamed;
                    }
                }
            }
        }
    }
}
