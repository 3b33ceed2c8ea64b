//! Each packet reaches its own call's sinks once, and no other sink.

use super::super::*;
use super::Property::Delivery as Delivered;
use super::evidence::{Evidence, Heard, Standing};

/// A leg that is kept counts as sending for this long after a packet.
const KEPT_LEG: Ms = 400;
/// After this, speech that nobody has named is another burst.
const LONGEST_PAUSE: Ms = 1000;
/// A leg that is no further behind needs no evidence of its lag.
const FLOOR_LAG: Ms = 350;
const SAME_TIME: Ms = 110;
const FLOOR_MEMORY: Ms = 2500;

pub fn judge(evidence: &Evidence) -> Result<(), Fault> {
    let (plan, sinks) = (evidence.plan, evidence.plan.sinks());
    if let Some(stray) = evidence.history.deliveries.iter().find(|delivery| delivery.form.is_none())
    {
        return Delivered.broken("octets that no sink should get", None, format!("{stray:?}"));
    }
    for (serial, packet) in evidence.packets().filter(|(_, p)| p.is_media() || p.is_floor()) {
        let what = if packet.is_media() { Protected::Media } else { Protected::Floor };
        for delivery in &evidence.delivered[serial] {
            let kind = match () {
                () if delivery.group != plan.calls[packet.call].group => {
                    if !is_port_known_to_be_shared(evidence, serial, delivery) {
                        continue;
                    }
                    "at another group's sink"
                }
                () if delivery.is_clear
                    != (plan.decrypts(delivery.sink) || plan.key(what).is_none()) =>
                {
                    "in the wrong form"
                }
                () => continue,
            };
            return Delivered.broken(kind, Some(serial), format!("{delivery:?}"));
        }
        for &sink in &sinks {
            if let Some(kind) = miscount(evidence, serial, what, sink) {
                return Delivered.broken(kind, Some(serial), format!("at {sink:?}"));
            }
        }
    }
    Ok(())
}

/// Doubt: until a Map or a Floor Taken shows a second group, all speech on a port is the first one's.
fn is_port_known_to_be_shared(evidence: &Evidence, serial: usize, delivery: &Delivery) -> bool {
    let packet = &evidence.history.packets[serial];
    let on_bearers = |h: &&Heard| h.to.ip().is_multicast() && h.run == delivery.run;
    let mut copies = evidence.joined(serial).filter(on_bearers).filter(|h| h.at <= delivery.at);
    let has_come = |call: usize, content: Content, leg: usize, before: Ms| {
        let what = if content == Content::Taken { Protected::Floor } else { Protected::Maps };
        let is_sign =
            |h: &Heard| h.leg == leg && h.at < before && evidence.plan.is_readable(what, h.at);
        evidence.packets().any(|(other, p)| {
            (p.call, p.content) == (call, content)
                && evidence.heard[other].iter().filter(on_bearers).any(|h| {
                    is_sign(h) && (content != Content::Taken || h.standing != Standing::NotJoined)
                })
        })
    };
    let is_mapped = |call, leg, at| {
        has_come(call, Content::Map, leg, at) && !has_come(call, Content::Unmap, leg, at)
    };
    copies.all(|copy| {
        let mut legs = 0..evidence.plan.bearers.len();
        let is_shown = has_come(packet.call, Content::Taken, copy.leg, copy.at)
            || legs.any(|leg| {
                is_mapped(packet.call, leg, copy.at) && is_mapped(delivery.group, leg, copy.at)
            });
        let taken = evidence.taken(packet).into_iter().flat_map(|taken| evidence.joined(taken));
        let is_named = taken.filter(on_bearers).any(|h| {
            h.leg == copy.leg && h.at < copy.at && evidence.plan.is_readable(Protected::Floor, h.at)
        });
        // Doubt: a burst that began before that goes on, unless floor control says whose it is.
        let is_under_way = evidence.media(packet.call).any(|(other, _)| {
            let is_just_before =
                |h: &Heard| (h.at, other) < (copy.at, serial) && copy.at < h.at + LONGEST_PAUSE;
            evidence.delivered[other].iter().any(|it| it.group == delivery.group)
                && evidence.joined(other).any(is_just_before)
        });
        is_named || is_shown && !is_under_way
    })
}

fn miscount(
    evidence: &Evidence,
    serial: usize,
    what: Protected,
    sink: Sink,
) -> Option<&'static str> {
    let (plan, packet) = (evidence.plan, &evidence.history.packets[serial]);
    let decrypts = plan.decrypts(sink);
    let can_take = |at| !decrypts || plan.key(what).is_some() && plan.is_readable(what, at);
    let got = evidence.at_sink(serial, sink).count();
    let Some(last) = evidence.at_sink(serial, sink).last() else {
        let mut owed =
            evidence.joined(serial).filter(|h| h.standing == Standing::Owed && can_take(h.at));
        return match packet.is_media() {
            true if evidence.delivered[serial]
                .iter()
                .any(|it| it.group != plan.calls[packet.call].group) =>
            {
                None
            }
            true => owed
                .any(|heard| {
                    !(is_too_late(evidence, serial, heard)
                        || is_set_aside(evidence, packet, heard)
                        || decrypts && is_behind_replay_window(evidence, serial, heard)
                        || may_match_by_chance(evidence, serial, heard))
                })
                .then_some("speech lost"),
            false => (owed.next().is_some_and(|heard| is_news(evidence, serial, heard, sink)))
                .then_some("floor control lost"),
        };
    };
    // A packet that was held may be opened with a key that came meanwhile.
    let copies: Vec<_> = evidence.joined(serial).filter(|_| can_take(last.at)).collect();
    if got == 1 && copies.len() == 1 {
        return None;
    }
    let forms_count = packet.is_media() || floor_is_in_doubt(evidence, serial, sink);
    let is_same = |a: &Heard, b: &Heard| {
        a.conversation == b.conversation && (a.form == b.form || !forms_count)
    };
    let is_before_twin = |first: &Heard| {
        let mut on_bearers = copies.iter().filter(|it| it.to.ip().is_multicast());
        plan.has(Feature::OneAddress)
            && on_bearers.any(|it| !it.is_twin && it.run == first.run)
            && copies.len() > 2
    };
    let (mut most, mut repeats) = (0, 0);
    for (place, heard) in copies.iter().enumerate() {
        // Doubt: a packet that legs number apart is not the same packet, and may go out under each number.
        let first = copies[..place].iter().find(|first| is_same(first, heard));
        // Doubt: until both bearers on one address are mapped, the second's copy is a repeat.
        let is_repeat = |first: &&Heard| {
            first.standing != Standing::Owed && first.to != heard.to
                || first.to == heard.to && !heard.is_twin && !decrypts
                || is_before_twin(first) && (packet.is_floor() || heard.leg != first.leg)
        };
        // The leg that was first may have been set aside, and then another's repeat goes out.
        let is_other_repeat = first
            .is_some_and(|first| first.leg != heard.leg && is_set_aside(evidence, packet, first))
            && copies[..place].iter().any(|earlier| earlier.leg == heard.leg);
        most += usize::from(is_other_repeat && packet.is_media());
        most += usize::from(
            first.is_none_or(|first| is_repeat(first) || is_forgotten(evidence, serial, first)),
        );
        repeats += usize::from(first.is_some_and(|first| {
            (first.leg, first.standing) == (heard.leg, Standing::Owed) && !decrypts
        }));
    }
    let drops_repeats = [Feature::OneAddress, Feature::UnicastApart].iter().any(|&f| plan.has(f))
        || copies.iter().any(|heard| is_too_late(evidence, serial, heard));
    match () {
        () if most == 0 => Some("delivered from a leg that is not joined"),
        () if got > most && packet.is_media() => Some("speech doubled"),
        () if got > most && !puts_right(evidence, serial, sink) => Some("floor control doubled"),
        () if got <= repeats && !drops_repeats => Some("a repeat on one leg not forwarded"),
        () => None,
    }
}

/// Doubt: a call with one leg remembers only each sender's present numbering, and little of that. If a
/// sender restarts before a second leg joins, that leg's copies may not be told from new speech.
pub fn is_forgotten(evidence: &Evidence, serial: usize, first: &Heard) -> bool {
    let packet = &evidence.history.packets[serial];
    let bursts = &evidence.plan.calls[packet.call].bursts;
    let own = &bursts[packet.burst];
    let is_other_numbering = |(_, other): (usize, &Packet)| {
        let burst = &bursts[other.burst];
        burst.ssrc == own.ssrc
            && burst.numbering != own.numbering
            && other.sent.abs_diff(packet.sent) <= 2 * FLOOR_MEMORY
    };
    packet.is_media() && first.is_alone && evidence.media(packet.call).any(is_other_numbering)
}

/// SRTP refuses what is far older than the newest packet on its address (RFC 3711 3.3.2).
fn is_behind_replay_window(evidence: &Evidence, serial: usize, heard: &Heard) -> bool {
    let packet = &evidence.history.packets[serial];
    let bursts = &evidence.plan.calls[packet.call].bursts;
    evidence.media(packet.call).any(|(later, other)| {
        let (own, other) = (&bursts[packet.burst], &bursts[other.burst]);
        let is_restart =
            later > serial && other.ssrc == own.ssrc && other.numbering != own.numbering;
        is_restart && evidence.joined(later).any(|it| it.to == heard.to && it.at <= heard.at)
    })
}

/// Doubt: of what came before a second leg joined, only 8 bits are kept. So one time in 256, that leg's
/// first packet under a number that a restart uses again is taken for a copy.
fn may_match_by_chance(evidence: &Evidence, serial: usize, heard: &Heard) -> bool {
    let (history, call) = (evidence.history, evidence.history.packets[serial].call);
    let header = |heard: &Heard| &history.forms[heard.form].clear[2..4];
    let mut earlier = evidence.media(call).filter(|&(other, _)| other < serial);
    let is_same_burst = |other: &Packet| other.burst == history.packets[serial].burst;
    let follows_own = earlier.clone().any(|(other, p)| {
        is_same_burst(p)
            && evidence.joined(other).any(|it| (it.leg, it.run) == (heard.leg, heard.run))
    });
    let next = evidence
        .media(call)
        .find(|&(other, _)| other > serial && evidence.joined(other).count() > 0);
    !follows_own
        && next.is_none_or(|(next, _)| !evidence.delivered[next].is_empty())
        && earlier.any(|(other, _)| {
            evidence
                .joined(other)
                .any(|it| it.is_alone && it.leg != heard.leg && header(it) == header(heard))
        })
}

/// With `reorder_ms`, what fills a gap after the wait is dropped and counted.
pub fn is_too_late(evidence: &Evidence, serial: usize, heard: &Heard) -> bool {
    let Some(wait) = evidence.plan.reorder_ms else { return false };
    let packet = &evidence.history.packets[serial];
    let bursts = &evidence.plan.calls[packet.call].bursts;
    let follows = |(later, other): &(usize, &Packet)| {
        *later > serial && {
            let (own, other) = (&bursts[packet.burst], &bursts[other.burst]);
            // Doubt: a restart with the very same numbers and timestamps is not told from a gap.
            own.numbering == other.numbering
                || (own.index as u16, own.timestamp) == (other.index as u16, other.timestamp)
        }
    };
    let waited = |other: &Heard| {
        other.run == heard.run && other.at + Ms::from(wait) <= heard.at + evidence.history.slack
    };
    evidence.media(packet.call).filter(follows).any(|(later, _)| evidence.joined(later).any(waited))
}

/// Doubt: legs that differ while both send are cut to one, which the gateway must have said.
fn is_set_aside(evidence: &Evidence, packet: &Packet, heard: &Heard) -> bool {
    let call = &evidence.plan.calls[packet.call];
    let is_said = |&(at, group): &(Ms, usize)| group == call.group && at <= heard.at + KEPT_LEG;
    let differs = |other: &Heard| {
        call.legs[other.leg].offset != call.legs[heard.leg].offset
            && other.at.abs_diff(heard.at) <= KEPT_LEG + evidence.history.slack
    };
    // So it seems, too, if one leg lags by just the time between two bursts that have the same numbers.
    let number = |heard: &Heard| &evidence.history.forms[heard.form].clear[2..4];
    let all = evidence.media(packet.call).flat_map(|(other, _)| evidence.joined(other));
    let clash = |a: &Heard, b: &Heard| {
        a.leg != b.leg
            && a.form != b.form
            && a.at.abs_diff(b.at) <= SAME_TIME
            && number(a) == number(b)
    };
    evidence.history.divergences.iter().any(is_said)
        && (all.clone().any(differs) || all.clone().any(|a| all.clone().any(|b| clash(a, b))))
}

/// Whether a floor message would have told a sink something.
fn is_news(evidence: &Evidence, serial: usize, heard: &Heard, sink: Sink) -> bool {
    let packet = &evidence.history.packets[serial];
    let bursts = &evidence.plan.calls[packet.call].bursts;
    let meaning = |p: &Packet| {
        let burst = &bursts[p.burst];
        (p.content == Content::Taken).then_some((burst.talker, burst.is_emergency))
    };
    let wait = evidence.plan.reorder_ms.map_or(0, Ms::from) + evidence.history.slack;
    let is_told = |&(other, p): &(usize, &Packet)| {
        p.call == packet.call
            && p.is_floor()
            && evidence
                .joined(other)
                .any(|h| h.conversation == heard.conversation && h.at <= heard.at)
            && evidence.at_sink(other, sink).any(|delivery| delivery.at <= heard.at + wait)
    };
    // Doubt: a lagging leg's old message does not follow a newer one, and one that says what the sink
    // was last told may be a copy under another number.
    let last = evidence.packets().rfind(is_told);
    let told_at = |&(other, _): &(usize, &Packet)| {
        evidence.at_sink(other, sink).map(|it| it.at).filter(|&at| at <= heard.at + wait).max()
    };
    // Doubt: nor can one be told from an earlier one under the same number, unless its leg brings new speech.
    let is_indistinguishable = || {
        let number = |heard: &Heard| &evidence.history.forms[heard.form].clear[14..16];
        let is_alike = |h: &Heard| {
            h.leg != heard.leg && heard.at < h.at + FLOOR_MEMORY && number(h) == number(heard)
        };
        let mut own = evidence.media(packet.call).filter(|(_, p)| p.burst == packet.burst);
        let first = own.find_map(|(other, _)| evidence.joined(other).next());
        first.is_none_or(|first| first.leg != heard.leg)
            && evidence.packets().filter(is_told).any(|(other, p)| {
                meaning(p) == meaning(packet) && evidence.joined(other).any(is_alike)
            })
    };
    let latest = evidence.packets().filter(is_told).max_by_key(told_at);
    last.is_none_or(|(other, p)| other < serial && meaning(p) != meaning(packet))
        && latest.is_none_or(|(_, p)| meaning(p) != meaning(packet))
        && !is_indistinguishable()
}

/// Once an old message has gone out in doubt, the newer ones must follow it again. And a message
/// goes again beside speech that only a lagging leg has brought.
fn puts_right(evidence: &Evidence, serial: usize, sink: Sink) -> bool {
    let call = evidence.history.packets[serial].call;
    let times: Vec<_> = evidence.at_sink(serial, sink).map(|delivery| delivery.at).collect();
    let older = evidence.packets().take(serial).filter(|(_, p)| p.call == call && p.is_floor());
    // One that has come late also blurs which messages that leg has got to.
    let is_stale = |other: usize, at: Ms| {
        let newer =
            evidence.packets().skip(other + 1).filter(|(_, p)| p.call == call && p.is_floor());
        newer.flat_map(|(newer, _)| evidence.at_sink(newer, sink)).any(|it| it.at < at)
    };
    let mut deliveries =
        older.flat_map(|(other, _)| evidence.at_sink(other, sink).map(move |it| (other, it.at)));
    let (first, last) = (times[0], times[times.len() - 1]);
    let burst = evidence.history.packets[serial].burst;
    let own = evidence.media(call).filter(|(_, packet)| packet.burst == burst);
    deliveries.any(|(other, at)| {
        at <= last && (first <= at || last < at + FLOOR_MEMORY && is_stale(other, at))
    }) || own.flat_map(|(other, _)| evidence.at_sink(other, sink)).any(|it| {
        let is_idle = evidence.history.packets[serial].content == Content::Idle;
        it.at > first && (it.at == last || is_idle && it.at < last)
    })
}

/// Doubt: a message that legs number apart is known by what it says. That cannot be done without its
/// key, nor for certain once one of those legs has missed a message, nor on a leg that lags until speech
/// in common has shown by how much.
fn floor_is_in_doubt(evidence: &Evidence, serial: usize, sink: Sink) -> bool {
    let packet = &evidence.history.packets[serial];
    let is_unreadable = |heard: &Heard| !evidence.plan.is_readable(Protected::Floor, heard.at);
    let was_missed = |(other, p): (usize, &Packet)| {
        let came =
            |copy: &Heard| evidence.joined(other).any(|h| (h.leg, h.run) == (copy.leg, copy.run));
        let is_near =
            p.call == packet.call && p.is_floor() && p.sent.abs_diff(packet.sent) <= FLOOR_MEMORY;
        is_near && !evidence.joined(serial).all(came)
    };
    let lacks_common_speech = |copy: &Heard| {
        let is_common = |(other, _): (usize, &Packet)| {
            let is_merged = |h: &&Heard| {
                let can_take = !evidence.plan.decrypts(sink)
                    || evidence.plan.is_readable(Protected::Media, h.at);
                h.run == copy.run && h.at < copy.at && h.standing == Standing::Owed && can_take
            };
            let mut copies = evidence.joined(other).filter(is_merged);
            let own = copies.clone().find(|h| h.leg == copy.leg);
            // What came before the legs were merged is timed by its timestamp, which a restart upsets.
            let is_timed = |h: &Heard| !h.is_alone || !evidence.plan.calls[packet.call].restarts();
            own.is_some_and(|own| {
                copies.any(|h| h.to != own.to && h.form == own.form && is_timed(h))
            })
        };
        evidence.plan.has(Feature::OneAddress) || !evidence.media(packet.call).any(is_common)
    };
    let is_overtaken = |copy: &Heard| {
        let is_later = |(other, p): (usize, &Packet)| {
            other > serial
                && p.call == packet.call
                && p.is_floor()
                && evidence.joined(other).any(|h| h.at <= copy.at)
        };
        evidence.packets().any(is_later) || copy.at > packet.sent + FLOOR_LAG
    };
    evidence.joined(serial).any(|copy| lacks_common_speech(copy) && is_overtaken(copy))
        || evidence.joined(serial).any(is_unreadable)
        || evidence.packets().any(was_missed)
}
