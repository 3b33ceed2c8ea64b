//! A sample of the simulation's schedules on real sockets, judged by the same oracle.

use std::thread;
use std::time::{Duration, Instant};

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

fn a_sample_of_schedules_satisfies_the_oracle(path: &'static str) {
    thread::scope(|scope| {
        for wanted in SAMPLE {
            let suits = |plan: &Plan| {
                let is_plain = plan.features.len() <= wanted.len() + 5;
                plan.end <= LONGEST && is_plain && wanted.iter().all(|&feature| plan.has(feature))
            };
            let plan = (0..).map(|seed| Plan::draw(seed, LEFT_OUT)).find(suits).unwrap();
            scope.spawn(move || {
                let history = play(&plan, path);
                let faults = judge(&plan, &history);
                let told: Vec<_> = faults.iter().map(|f| explain(&plan, &history, f, 5)).collect();
                assert!(told.is_empty(), "{}", told.join("\n"));
                assert!(!history.deliveries.is_empty() && !history.reports.is_empty());
            });
        }
    });
}

fn play(plan: &Plan, path: &'static str) -> History {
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
    server.history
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
