//! The sound files hold every frame that the recorder was given: once, in order, under its talker.

use super::super::*;
use super::Property::Recordings;
use super::evidence::Evidence;

pub fn judge(evidence: &Evidence) -> Result<(), Fault> {
    let (plan, history) = (evidence.plan, evidence.history);
    let is_clear = plan.key(Protected::Media).is_none() || plan.decrypts(Sink::Recorder);
    if !plan.has(Feature::Recorder) || !is_clear {
        return Ok(());
    }
    let mut stored = vec![0; history.packets.len()];
    for sound in &history.sounds {
        let Some(frames) = speech_frames(&sound.octets) else {
            return Recordings.broken("a file is not AMR-WB", None, format!("{:?}", sound.user));
        };
        let mut before = None;
        for frame in frames {
            let serial = u32::from_be_bytes(*frame.first_chunk().unwrap()) as usize;
            let is_sent = |d: &&Delivery| {
                d.group == sound.group
                    && d.form.is_some_and(|form| history.forms[form].clear.ends_with(frame))
            };
            if !evidence.delivered.get(serial).is_some_and(|all| all.iter().any(is_sent)) {
                return Recordings.broken(
                    "a frame that the group did not get",
                    None,
                    format!("{frame:x?}"),
                );
            }
            stored[serial] += 1;
            // Doubt: a frame that came under two numbers may be stored under each.
            // And two bursts with the same numbers and timestamps may be taken for one.
            let burst = |serial: usize| history.packets[serial].burst;
            let is_early = |before: usize| before > serial && burst(before) == burst(serial);
            if before.replace(serial).is_some_and(is_early) && !plan.has(Feature::UnicastApart) {
                return Recordings.broken("frames out of order", Some(serial), String::new());
            } else if !has_right_talker(evidence, serial, sound) {
                return Recordings.broken(
                    "under the wrong talker",
                    Some(serial),
                    format!("{:?}", sound.user),
                );
            }
        }
    }
    for (serial, packet) in evidence.packets() {
        let call = &plan.calls[packet.call];
        let is_speech = matches!(packet.content, Content::Media(n) if n >= call.bursts[packet.burst].comfort_noise);
        let heard = evidence.joined(serial).map(|heard| (heard.conversation, heard.form));
        let forms = heard.collect::<std::collections::BTreeSet<_>>().len();
        let kind = match stored[serial] {
            _ if !is_speech || call.is_video => continue,
            0 if evidence.at_sink(serial, Sink::Recorder).next().is_some() => "a frame is missing",
            // What went out twice in doubt may be stored twice.
            _ if plan.has(Feature::OneAddress) && evidence.joined(serial).any(|it| !it.is_twin) => {
                continue;
            }
            times if times > forms => "a frame is stored twice",
            _ => continue,
        };
        return Recordings.broken(kind, Some(serial), String::new());
    }
    Ok(())
}

/// Doubt: the talker is known only if the recorder could read the burst's Floor Taken before any of
/// its speech.
fn has_right_talker(evidence: &Evidence, serial: usize, sound: &Sound) -> bool {
    let packet = &evidence.history.packets[serial];
    if sound.user == Some(evidence.plan.calls[packet.call].bursts[packet.burst].user()) {
        return true;
    }
    // Doubt: nor is it for speech that comes again under other numbers, after its burst has ended.
    if sound.user.is_none() && evidence.at_sink(serial, Sink::Recorder).count() > 1 {
        return true;
    }
    // Doubt: an old Floor Taken that goes out again names the wrong talker until it is put right.
    if evidence.has_stale_floor(packet.call) {
        return true;
    }
    // Doubt: nor for a packet that another leg brings after its burst, or under the numbers and the
    // timestamps of the burst before.
    let packet_legs = |serial| evidence.joined(serial).map(|heard| heard.leg).min();
    let mut own = evidence.media(packet.call).filter(|(_, other)| other.burst == packet.burst);
    let is_by_other_leg = own.find_map(|(other, _)| packet_legs(other)) != packet_legs(serial);
    let is_by_other_leg = is_by_other_leg || evidence.plan.has(Feature::UnicastApart);
    if is_by_other_leg && (sound.user.is_none() || evidence.plan.has(Feature::SameTimestamp)) {
        return true;
    }
    let given = |serial| evidence.at_sink(serial, Sink::Recorder);
    let burst = evidence.media(packet.call).filter(|(_, other)| other.burst == packet.burst);
    let begins = burst.flat_map(|(serial, _)| given(serial)).map(|delivery| delivery.at).min();
    let names = |taken: &&Delivery| {
        taken.is_clear && Some(taken.at) < begins && given(serial).all(|own| own.run == taken.run)
    };
    !evidence.taken(packet).is_some_and(|taken| given(taken).any(names))
}

/// RFC 4867 section 5, without comfort noise and `NO_DATA`.
fn speech_frames(file: &[u8]) -> Option<Vec<&[u8]>> {
    let (mut rest, mut frames) = (file.strip_prefix(b"#!AMR-WB\n")?, Vec::new());
    while let Some(header) = rest.split_off_first() {
        match header >> 3 & 15 {
            2 => frames.push(rest.split_off(..32)?),
            9 => _ = rest.split_off(..5)?,
            15 => {}
            _ => return None,
        }
    }
    Some(frames)
}
