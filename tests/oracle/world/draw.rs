//! Draws a plan from a seed.

use std::net::SocketAddrV4;

use super::Feature::{self, *};
use super::{Bearer, Burst, Call, DEVICE, Dice, Key, Leg, Ms, Plan};

/// Legs are never further apart.
const MOST_SKEW: Ms = 2000;
/// The Maps go on for this long after the last packet has arrived, so that reports can follow.
const AFTERMATH: Ms = 3000;

impl Plan {
    pub fn draw(seed: u64, without: &[Feature]) -> Self {
        let dice = &mut Dice::new(seed, without);
        let is_shared = dice.draws(FiveG, 35) && dice.draws(SharedPort, 65);
        let has_two = dice.draws(TwoBearers, 45);
        if has_two && !dice.draws(OneAddress, if is_shared { 0 } else { 20 }) {
            dice.draws(Handover, 35);
        }
        if dice.draws(Unicast, 40) {
            dice.draws(UnicastApart, 30);
            _ = dice.draws(Feedback, 50) && dice.draws(PausedMulticast, 50);
        }
        if has_two || has(dice, Unicast) {
            dice.draws(FloorCountedApart, 50);
            dice.draws(TwoWorkers, 40);
        }
        dice.draws(SsrcPerTalker, 40);
        dice.draws(Recorder, 15);

        let mut calls = vec![call(dice, 0, false)];
        calls.extend(is_shared.then(|| call(dice, 1, false)));
        calls.extend(dice.draws(Video, 12).then(|| call(dice, 0, true)));
        let last = calls.iter().flat_map(|call| &call.bursts).map(Burst::end).max().unwrap();
        let bursts = &calls[0].bursts;

        let mut bearers: Vec<_> = (0..=u8::from(has_two)).map(|_| bearer(dice, bursts)).collect();
        if has(dice, Handover) {
            let begins = moment(dice, bursts);
            bearers[1].carries.start = begins;
            bearers[0].carries.end = begins + dice.within(100..3000);
        }
        let keys = [(ProtectedMaps, 5), (ProtectedFloor, 6), (ProtectedMedia, 0)]
            .map(|(feature, tag)| dice.draws(feature, 20).then(|| key(dice, tag, bursts)));
        _ = keys[2].is_some()
            && dice.draws(DecryptingSink, 70)
            && dice.draws(OnlyDecryptingSink, 50);
        let map_spacing = match dice.draws(SlowMaps, if last > 30_000 { 100 } else { 20 }) {
            true => dice.within(1500..3001),
            false => dice.within(300..1001),
        };
        Self {
            seed,
            map_spacing,
            unicast_delay: dice.within(0..80),
            keys,
            reorder_ms: dice.draws(Reorder, 30).then(|| dice.pick(&[40, 100, 300, 1000])),
            restart: dice.draws(GatewayRestart, 12).then(|| moment(dice, bursts)),
            end: last + bearers.iter().map(|b| b.delay + b.period).max().unwrap() + AFTERMATH,
            bearers,
            calls,
            features: std::mem::take(&mut dice.drawn),
        }
    }
}

fn has(dice: &Dice, feature: Feature) -> bool {
    dice.drawn.contains(&feature)
}

/// In a burst or just before it, where a change matters.
fn moment(dice: &mut Dice, bursts: &[Burst]) -> Ms {
    let burst = &bursts[dice.any() as usize % bursts.len()];
    dice.within(burst.start - 200..burst.end())
}

fn bearer(dice: &mut Dice, bursts: &[Burst]) -> Bearer {
    let period = if dice.draws(Batches, 15) { dice.pick(&[40, 80, 160, 320]) } else { 1 };
    let most_delay = if dice.draws(Skew, 35) { MOST_SKEW - period } else { 60 };
    let fades_at = moment(dice, bursts);
    Bearer {
        delay: dice.within(0..most_delay),
        period,
        loss_percent: if dice.draws(Loss, 30) { dice.pick(&[1, 3, 10, 30]) } else { 0 },
        repeat_percent: if dice.draws(Repeats, 10) { 4 } else { 0 },
        fade: fades_at..fades_at + if dice.draws(Fade, 25) { dice.within(100..5000) } else { 0 },
        carries: 0..Ms::MAX,
    }
}

fn key(dice: &mut Dice, tag: u32, bursts: &[Burst]) -> Key {
    let given = match () {
        () if dice.draws(LateKey, 20) => moment(dice, bursts),
        () if dice.draws(MissingKey, 25) => Ms::MAX,
        () => 0,
    };
    let id = tag << 28 | dice.any() as u32 >> 4;
    let mut octet = |_| dice.any() as u8;
    Key { id, master: std::array::from_fn(&mut octet), salt: std::array::from_fn(octet), given }
}

fn call(dice: &mut Dice, group: usize, is_video: bool) -> Call {
    let (service, number) = (u16::from(is_video), group as u16 + 2 * u16::from(is_video));
    let mut places = vec![Some(0)];
    places.extend(has(dice, TwoBearers).then_some(Some(1)));
    places.extend(has(dice, Unicast).then_some(None));
    let floor_number = dice.pick(&[0, 700, 65_530]);
    let leg = |bearer: Option<usize>| {
        let to = match bearer.map(|bearer| if has(dice, OneAddress) { 0 } else { bearer as u16 }) {
            Some(place) => SocketAddrV4::new(
                [239, 9, 1 + place as u8, 1 + service as u8].into(),
                22_000 + 100 * place + 2 * service,
            ),
            None => SocketAddrV4::new(DEVICE.into(), 23_100 + 2 * number),
        };
        let is_apart = bearer.is_none() && has(dice, UnicastApart);
        // Two bearers on one address carry one stream.
        let counts_apart =
            has(dice, FloorCountedApart) && !(bearer.is_some() && has(dice, OneAddress));
        Leg {
            bearer,
            to,
            offset: if is_apart { dice.pick(&[7, 500, 20_000, 65_500]) } else { 0 },
            first_floor_number: floor_number
                + if counts_apart { dice.within(0..5) as u16 } else { 0 },
        }
    };
    let mut call = Call {
        group,
        is_video,
        control_ssrc: 0x7001 + u32::from(number),
        legs: places.into_iter().map(leg).collect(),
        bursts: Vec::new(),
        maps_lost_until: 0,
    };
    if has(dice, SharedPort) && dice.draws(LostMaps, 25) {
        call.maps_lost_until = dice.within(100..2000);
    }
    for _ in 0..dice.within(2..if number == 0 { 5 } else { 4 }) {
        let burst = burst(dice, &call);
        call.bursts.push(burst);
    }
    call
}

fn burst(dice: &mut Dice, call: &Call) -> Burst {
    let start = match call.bursts.last() {
        None => dice.within(300..900),
        Some(last) if dice.draws(AtOnce, 30) => last.end() + dice.within(30..150),
        Some(last) if dice.draws(MuchLater, 4) => last.end() + dice.within(36_000..70_000),
        Some(last) => last.end() + dice.within(200..3500),
    };
    let may_be_long = call.bursts.iter().all(|burst| burst.packets < 100);
    let is_long = may_be_long && dice.draws(LongBurst, 15);
    let talker = dice.within(0..3) as usize;
    let own = if has(dice, SsrcPerTalker) { talker as u32 } else { 0 };
    let is_shared = has(dice, SharedPort);
    let may_switch = has(dice, Unicast) && !has(dice, Feedback);
    let mut burst = Burst {
        start,
        packets: 2 * if is_long { dice.within(65..100) } else { dice.within(3..22) },
        talker,
        ssrc: call.control_ssrc << 8 | own,
        index: if dice.chance(15) { 65_520 } else { dice.within(0..65_536) },
        timestamp: dice.any() as u32,
        numbering: call.bursts.len(),
        comfort_noise: if !call.is_video && dice.draws(ComfortNoise, 8) { 3 } else { 0 },
        is_emergency: dice.draws(Emergency, 8),
        is_by_unicast: may_switch && dice.draws(BurstByUnicast, 20),
        taken_at: if is_shared && dice.draws(LateTaken, 15) { start + 70 } else { start - 10 },
        loses_taken: is_shared && dice.draws(LostTaken, 10),
    };
    if let Some(last) = call.bursts.iter().rfind(|last| last.ssrc == burst.ssrc) {
        number(dice, call, last, &mut burst);
    }
    burst
}

/// Continues the numbers of the sender's last burst, or begins them again.
fn number(dice: &mut Dice, call: &Call, last: &Burst, burst: &mut Burst) {
    let rate = if call.is_video { 90 } else { 16 };
    let running = last.timestamp.wrapping_add((burst.start - last.start) as u32 * rate);
    let far = dice.pick(&[40, 2500, 30_000]);
    let step = dice.within(1..far);
    let sequence = match () {
        () if dice.draws(SameNumber, 20) => last.index,
        () if dice.draws(LowerNumber, 20) => last.index.wrapping_sub(step),
        () if dice.draws(HigherNumber, 20) => last.index + last.packets + step,
        () => {
            (burst.index, burst.timestamp) = (last.index + last.packets, running);
            burst.numbering = last.numbering;
            return;
        }
    };
    // SRTP forbids using an index twice, so the rollover counter moves on.
    burst.index = ((last.index >> 16) + 2) << 16 | sequence & 0xffff;
    let far = dice.pick(&[50_000, 1 << 30]);
    let leap = dice.within(1..far) as u32;
    burst.timestamp = match () {
        () if dice.draws(SameTimestamp, 35) => last.timestamp,
        () if dice.draws(LowerTimestamp, 35) => last.timestamp.wrapping_sub(leap),
        () if dice.draws(HigherTimestamp, 50) => running.wrapping_add(leap),
        () => running,
    };
}
