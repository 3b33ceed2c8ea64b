//! Reports are true: silence is told of, and a good bearer is left alone.

use super::super::*;
use super::Property::{GoodBearer, Silence};
use super::evidence::{Evidence, Heard, Standing};

const LONGEST_SILENCE: Ms = 2500;
/// Speech with a longer pause is another stretch.
const PAUSE: Ms = 200;
/// Doubt: fewer packets than this may be strays.
const WORD: usize = 4;
const KEY_PROOF: Ms = 1500;
/// The gateway reads its counters this often, at worst.
const READING: Ms = 1000;

pub fn judge_silence(evidence: &Evidence) -> Result<(), Fault> {
    for call in 0..evidence.plan.calls.len() {
        let media: Vec<_> = evidence.media(call).collect();
        let is_missed = |serial: usize| evidence.delivered[serial].is_empty();
        let stretches =
            media.chunk_by(|a, b| is_missed(a.0) == is_missed(b.0) && b.1.sent <= a.1.sent + PAUSE);
        for stretch in stretches.filter(|stretch| is_missed(stretch[0].0)) {
            judge_stretch(evidence, call, stretch)?;
            stretch.windows(WORD).try_for_each(|word| judge_withheld(evidence, call, word))?;
        }
    }
    Ok(())
}

fn judge_stretch(
    evidence: &Evidence,
    number: usize,
    stretch: &[(usize, &Packet)],
) -> Result<(), Fault> {
    let (plan, history) = (evidence.plan, evidence.history);
    let (call, (serial, first)) = (&plan.calls[number], stretch[0]);
    let Some(enough) = stretch.iter().position(|(_, p)| p.sent >= first.sent + LONGEST_SILENCE)
    else {
        return Ok(());
    };
    for (leg, bearer) in plan.bearers.iter().enumerate() {
        if !stretch[..enough].iter().all(|(_, packet)| packet.legs.contains(&leg)) {
            continue;
        }
        let lag = bearer.delay + bearer.period + history.slack;
        let arrives = |serial: usize| evidence.heard[serial].iter().find(|heard| heard.leg == leg);
        let maps =
            evidence.packets().filter(|(_, p)| p.call == number && p.content == Content::Map);
        let maps: Vec<_> = maps.filter_map(|(serial, _)| arrives(serial)).collect();
        // Doubt: if Maps are seconds apart and the Floor Taken is lost too, a fade shows only when Maps
        // fail to come or speech comes again. The report may be that late, but it must be made.
        let is_unseen =
            plan.has(Feature::SlowMaps) && evidence.taken(first).and_then(arrives).is_none();
        let from = if is_unseen { stretch[stretch.len() - 1].1.sent } else { first.sent };
        let (start, due) = (first.sent, from + lag + LONGEST_SILENCE);
        // Doubt: anyone can send a packet under an unknown key, so such Maps must keep coming.
        let mut in_time = maps.iter().filter(|map| map.at + READING <= due);
        let is_locked = !plan.is_readable(Protected::Maps, due)
            && in_time.clone().next_back().is_some_and(|last| {
                in_time.any(|first| first.run == last.run && first.at + KEY_PROOF <= last.at)
            });
        // Doubt: how soon a Map is missed depends on their spacing, which takes two in a row to learn.
        let run = usize::from(plan.restart.is_some_and(|at| at <= due));
        let mut known = maps.iter().filter(|map| map.run == run && map.at <= start + lag);
        let is_in_a_row = |a: &Heard, b: &Heard| b.at <= a.at + plan.map_spacing + bearer.period;
        let has_rhythm = known.clone().count() > 1
            && known.clone().zip(known.by_ref().skip(1)).all(|(a, b)| is_in_a_row(a, b));
        if !is_locked
            && !has_rhythm
            && evidence.taken(first).and_then(arrives).is_none_or(|it| {
                it.run != run
                    || it.standing == Standing::NotJoined
                    || !plan.is_readable(Protected::Floor, it.at)
            })
        {
            continue;
        }
        let believes = |at| match is_locked {
            true => history.told(at, leg, call.is_video, None),
            false => history.is_listening(at, leg, call),
        };
        if holds_throughout(history, start, due, believes) {
            let kind = match () {
                () if is_locked => "listening, though Maps cannot be opened",
                () if plan.restart.is_some_and(|at| at <= due) => {
                    "listening through silence, after a restart"
                }
                () if arrives(serial).is_some() => "listening, though no sink gets what arrives",
                () if is_unseen => "listening through a fade between slow Maps",
                () => "listening through a fade",
            };
            return Silence.broken(
                kind,
                Some(serial),
                format!("bearer {leg}, {start} to {due} ms"),
            );
        }
    }
    Ok(())
}

/// A word that came and was withheld is reported.
fn judge_withheld(
    evidence: &Evidence,
    call: usize,
    word: &[(usize, &Packet)],
) -> Result<(), Fault> {
    let (plan, history, serial) = (evidence.plan, evidence.history, word[WORD - 1].0);
    for heard in evidence.joined(serial) {
        let is_withheld = |&(serial, _): &(usize, &Packet)| {
            let mut copies = evidence.joined(serial);
            copies.any(|it| {
                (it.leg, it.run, it.standing) == (heard.leg, heard.run, Standing::Unnamed)
            })
        };
        // A call that is heard within the same reading, if only with strays, need not be reported.
        let is_heard_again = evidence.media(call).any(|(other, _)| {
            let is_soon = |at: Ms| at.abs_diff(heard.at) < READING;
            evidence.delivered[other].iter().any(|delivery| is_soon(delivery.at))
        });
        if !word.iter().all(is_withheld) || is_heard_again || evidence.has_strays() {
            continue;
        }
        let due = heard.at + LONGEST_SILENCE + history.slack;
        let is_cut_short = plan.restart.is_some_and(|at| (heard.at..due).contains(&at));
        let believes = |at| history.is_listening(at, heard.leg, &plan.calls[call]);
        if !is_cut_short && holds_throughout(history, heard.at, due, believes) {
            let detail = format!("bearer {}, {} to {due} ms", heard.leg, heard.at);
            return Silence.broken("listening, though speech is withheld", Some(serial), detail);
        }
    }
    Ok(())
}

fn holds_throughout(history: &History, from: Ms, to: Ms, holds: impl Fn(Ms) -> bool) -> bool {
    let changes =
        history.reports.iter().map(|report| report.at).filter(|at| (from..=to).contains(at));
    changes.chain([from]).all(holds)
}

pub fn judge_good(evidence: &Evidence) -> Result<(), Fault> {
    let plan = evidence.plan;
    let lacks_key =
        |at| plan.has(Feature::OnlyDecryptingSink) && !plan.is_readable(Protected::Media, at);
    for report in evidence.history.reports.iter().filter(|report| !report.is_listening) {
        let (leg, at) = (report.bearer, report.at);
        let is_cause = |(serial, packet): (usize, &Packet)| {
            let mut came =
                evidence.heard[serial].iter().filter(|heard| heard.leg == leg && heard.at <= at);
            // Doubt: on one address, what the leading bearer loses is missing until this one brings it.
            let lag = |leg: usize| plan.bearers[leg].delay + plan.bearers[leg].period;
            let is_missing = |&other: &usize| {
                other == leg
                    || plan.has(Feature::OneAddress) && lag(leg) > plan.bearers[other].delay + PAUSE
            };
            packet.sent <= at && packet.lost_on.iter().any(is_missing)
                || came.any(|heard| match packet.content {
                    Content::Map => {
                        !plan.is_readable(Protected::Maps, heard.at)
                            || report.group.is_some() && lacks_key(heard.at)
                    }
                    Content::Unmap => report.group.is_some(),
                    // The call cannot be heard from this bearer, though the bearer is not to blame.
                    Content::Media(_) => {
                        lacks_key(heard.at)
                            || matches!(heard.standing, Standing::Unnamed | Standing::Uncertain)
                    }
                    Content::Taken | Content::Idle => false,
                })
        };
        // Doubt: a lagging leg's Floor Taken promises speech if it goes out after its Floor Idle, or that is lost.
        let misleads = |(serial, packet): (usize, &Packet)| {
            let taken = evidence.taken(packet).filter(|_| packet.content == Content::Idle);
            let ended = evidence.joined(serial).map(|heard| heard.at).min();
            let told = taken.into_iter().flat_map(|taken| &evidence.delivered[taken]);
            let told = told.map(|delivery| delivery.at).max();
            told > ended && (ended.is_some() || !packet.lost_on.is_empty())
        };
        let is_misled = || report.group.is_some() && evidence.packets().any(misleads);
        // Doubt: until both bearers on one address are mapped, the lagging one's packets look like loss.
        let is_unmapped_twin = |heard: &Heard| {
            plan.has(Feature::OneAddress)
                && !heard.is_twin
                && (heard.at..heard.at + LONGEST_SILENCE).contains(&at)
        };
        let is_confused =
            || evidence.media(0).any(|(serial, _)| evidence.joined(serial).any(is_unmapped_twin));
        // Doubt: video's timestamps allow for any gap, so without floor control a restart may be loss.
        let is_unexplained = plan.calls.iter().any(|call| call.is_video && call.restarts())
            && plan.has(Feature::HigherNumber)
            && (plan.has(Feature::AtOnce) || !plan.is_readable(Protected::Floor, at));
        if !is_unexplained && !evidence.packets().any(is_cause) && !is_misled() && !is_confused() {
            let kind = match report.group {
                Some(_) => "a call on a good bearer is not listening",
                None => "a good bearer is not listening",
            };
            let near = evidence.packets().rfind(|(_, packet)| packet.sent <= at);
            return GoodBearer.broken(kind, near.map(|(serial, _)| serial), format!("{report:?}"));
        }
    }
    Ok(())
}
