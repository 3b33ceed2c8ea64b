//! FEC on one second of video at 2 Mbit/s: what it costs, and what it leaves lost.

#[path = "../tests/support/fec.rs"]
mod fec_sender;
mod support;

use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::Criterion;
use mbsrelay::__internal::forward::{Binding, Forwarder, Inbox, Output};
use mbsrelay::__internal::model::{Arrival, Time};
use mbsrelay::Flow;

use self::fec_sender::{Block, protect_video, video};
use self::support::air::address;
use self::support::offline::{ListedSinks, Offline};

const PACKETS_A_SECOND: u32 = 200;
const SYMBOL_SIZE: u16 = 256;
const PERCENT_LOST: [u8; 4] = [0, 5, 10, 20];
const PERCENT_REPAIR: [usize; 3] = [10, 25, 40];

struct Count(u64);

impl Output<ListedSinks> for Count {
    fn deliver(&mut self, _: &Binding<ListedSinks>, _: Flow, _: &Arrival, _: &[u8]) {
        self.0 += 1;
    }
}

/// A call whose blocks each hold a second, and whose packets are lost at random.
struct Call {
    control: Offline,
    forwarder: Forwarder<ListedSinks>,
    inbox: Inbox,
    leg: mbsrelay::Conversation,
    delivered: Count,
    random: fastrand::Rng,
    seconds: u32,
}

impl Call {
    fn new() -> Self {
        let (mut control, mut leg) = (support::control_with(0), support::standing(0));
        leg.fec = Some((leg.media.ip(), leg.media.port() + 6).into());
        leg.fec_symbol_size = Some(SYMBOL_SIZE);
        control.input().start(&leg).unwrap();
        let (forwarder, inbox) = Forwarder::new(control.table().clone(), Arc::default());
        let (delivered, random) = (Count(0), fastrand::Rng::with_seed(1));
        Self { control, forwarder, inbox, leg, delivered, random, seconds: 0 }
    }

    /// Returns how long the gateway took, solving included.
    fn receive_second(&mut self, percent_lost: u8, percent_repair: usize) -> Duration {
        let first = self.seconds * PACKETS_A_SECOND;
        let packets = video(first..first + PACKETS_A_SECOND);
        let Block { sources, repairs } =
            protect_video(self.seconds as u16, &packets, SYMBOL_SIZE.into(), percent_repair);
        self.seconds += 1;
        let start = Time::START + Duration::from_secs(self.seconds.into());
        let spacing = Duration::from_secs(1) / (sources.len() + repairs.len()) as u32;
        let sources = sources.iter().map(|packet| (self.leg.media, packet));
        let all = sources.chain(repairs.iter().map(|packet| (self.leg.fec.unwrap(), packet)));
        let (sender, mut arrived) = (address("192.0.2.1:40000"), Vec::new());
        for (index, (to, packet)) in (0..).zip(all) {
            let arrival = Arrival::captured(start + spacing * index, sender, to);
            arrived.extend((self.random.u8(..100) >= percent_lost).then_some((arrival, packet)));
        }
        let began = Instant::now();
        for (arrival, packet) in &arrived {
            self.forwarder.resume(arrival.at, &mut self.delivered);
            self.forwarder.forward(arrival, packet, &mut self.delivered);
            self.forwarder.run_fec_jobs(&mut self.delivered);
        }
        let taken = began.elapsed();
        self.control.advance(start);
        while self.inbox.apply_next(|event, message| self.control.hear(event, message)).is_some() {}
        taken
    }
}

fn print_residual_loss(seconds: u32) {
    for (lost, repair) in
        PERCENT_LOST[1..].iter().flat_map(|&it| PERCENT_REPAIR.map(|repair| (it, repair)))
    {
        let mut call = Call::new();
        (0..seconds).for_each(|_| _ = call.receive_second(lost, repair));
        let sent = f64::from(seconds * PACKETS_A_SECOND);
        let left = 100.0 * (1.0 - call.delivered.0 as f64 / sent);
        println!(
            "fec: {lost} % lost with {repair} % of repair leaves {left:.3} % of {sent} packets"
        );
    }
}

fn main() {
    // Under `cargo test` each benchmark only has to run.
    print_residual_loss(if std::env::args().any(|it| it == "--bench") { 1000 } else { 1 });
    let mut criterion = Criterion::default().configure_from_args();
    for lost in PERCENT_LOST {
        let mut call = Call::new();
        criterion.bench_function(&format!("fec/second_with_{lost}_percent_lost"), |bencher| {
            bencher.iter_custom(|count| (0..count).map(|_| call.receive_second(lost, 40)).sum());
        });
    }
    criterion.final_summary();
}
