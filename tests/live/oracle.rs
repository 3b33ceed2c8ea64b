//! A sample of the simulation's schedules on real sockets, judged by the same oracle.
//!
//! `MBSRELAY_LIVE_SEEDS=FROM..TO` plays the short schedules among those seeds instead.

use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{env, thread};

use serde_json::{Value, json};

use crate::harness::*;
use crate::world::Feature::{self, *};
use crate::world::{
    CALLS, GROUPS, History, Ms, Plan, Server, Sink, Step, announcements, explain, judge,
};

on_each_path!(a_sample_of_schedules_satisfies_the_oracle);

/// What takes too long, or turns on the exact moment at which the gateway does something.
const LEFT_OUT: &[Feature] = &[
    Feedback,
    GatewayRestart,
    LateKey,
    MuchLater,
    UnicastApart,
    Handover,
    LostMaps,
    LateTaken,
    Recorder,
];
/// Each is played in the first short schedule that has it.
const SAMPLE: [&[Feature]; 5] = [
    &[SameNumber, LowerNumber],
    &[Loss, Repeats],
    &[TwoBearers, Loss, Reorder],
    &[SharedPort, SsrcPerTalker],
    &[Unicast, DecryptingSink],
];
const LONGEST: Ms = 8000;
const SLACK: Ms = 250;
/// Schedules that are played at once, on each path.
const PLAYERS: usize = 5;

fn schedules() -> Vec<Plan> {
    let short = |seeds: std::ops::Range<u64>| {
        seeds.map(|seed| Plan::draw(seed, LEFT_OUT)).filter(|plan| plan.end <= LONGEST)
    };
    if let Ok(text) = env::var("MBSRELAY_LIVE_SEEDS") {
        let seeds =
            text.split_once("..").and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
        return short(seeds.expect("MBSRELAY_LIVE_SEEDS is FROM..TO")).collect();
    }
    let first_with = |wanted: &[Feature]| {
        let suits = |plan: &Plan| {
            let is_plain = plan.features.len() <= wanted.len() + 5;
            is_plain && wanted.iter().all(|&feature| plan.has(feature))
        };
        short(0..u64::MAX).find(suits).unwrap()
    };
    SAMPLE.map(first_with).into()
}

fn a_sample_of_schedules_satisfies_the_oracle(path: &'static str) {
    let waiting = Mutex::new(schedules().into_iter());
    let player = || -> Vec<_> {
        let plans = std::iter::from_fn(|| waiting.lock().unwrap().next());
        plans.map(|plan| (play(&plan, path), plan)).collect()
    };
    let played: Vec<_> = thread::scope(|scope| {
        let players = [(); PLAYERS].map(|()| scope.spawn(player));
        players.into_iter().flat_map(|player| player.join().unwrap()).collect()
    });
    assert!(!played.is_empty(), "no schedule among these seeds is short");
    let (mut told, mut by_kernel, mut by_socket) = (Vec::new(), 0, 0);
    for ((history, shares), plan) in &played {
        told.extend(judge(plan, history).iter().map(|fault| explain(plan, history, fault, 5)));
        // Only a worker can hold packets back, or decrypt them.
        if !plan.has(Reorder) && !plan.has(OnlyDecryptingSink) {
            (by_kernel, by_socket) = (by_kernel + shares[0], by_socket + shares[1]);
        }
    }
    println!("{} schedules; RTP by kernel {by_kernel}, by sockets {by_socket}", played.len());
    assert!(told.is_empty(), "{}", told.join("\n"));
    // The oracle finds no fault in silence where a key is missing.
    for ((history, _), plan) in played.iter().filter(|(_, plan)| !plan.has(MissingKey)) {
        assert!(!history.deliveries.is_empty() && !history.reports.is_empty(), "{}", plan.seed);
    }
    // Bursts are short, and speech close behind floor control follows that through a worker.
    assert!(path == "socket" || 2 * by_kernel >= by_socket, "the kernel had less than a third");
}

/// Also returns how much RTP the kernel forwarded, and how much the sockets.
fn play(plan: &Plan, path: &'static str) -> (History, [u64; 2]) {
    let lab = Lab::new(path);
    let kinds =
        plan.groups().flat_map(|group| plan.sinks().into_iter().map(move |kind| (group, kind)));
    let sinks: Vec<_> = kinds.map(|(group, kind)| (group, kind, lab.sink())).collect();
    let relay = start(&lab, plan, &sinks);
    let mut server = Server::new(plan);
    server.history.slack = SLACK;

    let began = Instant::now();
    let now = || began.elapsed().as_millis() as Ms;
    let mut reports_due = 0;
    let mut watch_until = |history: &mut History, until: Ms| {
        while now() < until {
            thread::sleep(Duration::from_millis(1));
            for (group, kind, sink) in &sinks {
                while let Some(octets) = sink.try_recv() {
                    history.note_delivery(now(), *group, *kind, &octets);
                }
            }
            if now() >= reports_due {
                relay.list("reports").iter().for_each(|report| history.note_report(now(), report));
                reports_due = now() + SLACK / 2;
            }
        }
    };
    while let Some(at) = server.next_time() {
        watch_until(&mut server.history, at);
        match server.step() {
            Some(Step::Datagram(to, datagram)) => lab.air.send(to, &datagram),
            Some(Step::InstallKey(_) | Step::Restart) => unreachable!("they are left out"),
            None => {}
        }
    }
    watch_until(&mut server.history, now().max(plan.end) + SLACK);
    relay.list("conversations").iter().for_each(|found| server.history.note_conversation(found));
    (server.history, [BY_KERNEL, BY_SOCKET].map(|series| relay.metric(series)))
}

fn start(lab: &Lab, plan: &Plan, sinks: &[(usize, Sink, Listener)]) -> Relay {
    let workers = 1 + u8::from(plan.has(TwoWorkers));
    let config = format!("workers = {workers}\n[signalling]\nuser = 'sip:device@example.org'\n");
    let relay = lab.relay_on("air0", &config);
    let hex = |octets: &[u8]| octets.iter().map(|octet| format!("{octet:02x}")).collect::<String>();
    for key in plan.keys.iter().flatten().filter(|key| key.given == 0) {
        let (id, master, salt) = (hex(&key.id.to_be_bytes()), hex(&key.master), hex(&key.salt));
        relay.post("/v1/keys", &json!({"id": id, "master_key": master, "master_salt": salt})).ok();
    }
    for group in plan.groups() {
        let own: Vec<Value> = (sinks.iter().filter(|sink| sink.0 == group))
            .map(|(_, kind, sink)| json!({"media": sink.to_string(), "decrypt": plan.decrypts(*kind)}))
            .collect();
        let (id, call) = (GROUPS[group], CALLS[group]);
        let table = json!({"id": id, "call": call, "reorder_ms": plan.reorder_ms, "sinks": own});
        relay.post("/v1/groups", &table).ok();
    }
    for call in &plan.calls {
        for leg in call.legs.iter().filter(|leg| leg.bearer.is_none()) {
            let table =
                json!({"group": GROUPS[call.group], "media": leg.to, "service": call.service()});
            relay.post("/v1/conversations", &table).ok();
        }
    }
    let sip = relay.with("Content-Type", "message/sip");
    for message in announcements(plan) {
        sip.request("POST", "/v1/announcements", message.as_bytes()).ok();
    }
    relay
}
