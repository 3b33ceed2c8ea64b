//! `mbsrelay simulate`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::interrupt::Interrupt;
use super::{Failure, table};
use crate::capture::{Format, Writer};
use crate::control::InterfaceName;
use crate::net;
use crate::simulate::{Pacer, Scenario, Server, Step, Tally, Transmitter, scenario};
use crate::wire::{Service, System, ip};

/// Captures start on 1 January 2026, so that a scenario always gives the same file.
const CAPTURE_EPOCH: Duration = Duration::from_secs(1_767_225_600);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("target").args(["interface", "out"]).required(true))]
pub(super) struct Args {
    /// Bearers, groups and timers, in TOML. Without it, six groups on LTE and 5G
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// Send multicast on this interface, in real time
    #[arg(long, value_name = "NAME", value_parser = parse_interface)]
    interface: Option<InterfaceName>,
    /// With --interface, the TTL or hop limit
    #[arg(long, value_name = "N", default_value = "1", conflicts_with = "out")]
    ttl: u8,
    /// Write a .pcap or .pcapng file at once, and send nothing
    #[arg(long, value_name = "FILE", value_parser = parse_capture)]
    out: Option<(PathBuf, Format)>,
    /// Release the calls after this long, whatever the scenario says
    #[arg(long, value_name = "N", value_parser = parse_seconds)]
    seconds: Option<Duration>,
    /// Run this many groups, by copying those of the scenario
    #[arg(long, value_name = "N")]
    groups: Option<usize>,
}

fn parse_interface(text: &str) -> Result<InterfaceName, String> {
    String::from(text).try_into()
}

fn parse_capture(text: &str) -> Result<(PathBuf, Format), &'static str> {
    match text.to_ascii_lowercase().rsplit_once('.') {
        Some((_, "pcap")) => Ok((text.into(), Format::Pcap)),
        Some((_, "pcapng")) => Ok((text.into(), Format::PcapNg)),
        _ => Err("give a name that ends in .pcap or .pcapng"),
    }
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    scenario::duration(text.parse().unwrap_or(f64::NAN))
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let mut scenario = args.scenario.as_deref().map_or_else(Scenario::built_in, Scenario::load)?;
    scenario.seconds = args.seconds.unwrap_or(scenario.seconds);
    scenario.group_count = args.groups.or(scenario.group_count);
    let mut server = Server::new(&scenario).map_err(|error| Failure::Usage(error.to_string()))?;
    server.release(scenario.seconds);
    if let Some(interface) = args.interface {
        send(&mut server, &scenario, interface, args.ttl)?;
    } else if let Some((path, format)) = &args.out {
        record(&mut server, &scenario, path, *format)
            .map_err(|error| Failure::Failed(format!("{}: {error}", path.display())))?;
    }
    let mut out = BufWriter::new(io::stdout().lock());
    print(&mut out, &server)?;
    Ok(out.flush()?)
}

fn send(
    server: &mut Server,
    scenario: &Scenario,
    interface: InterfaceName,
    ttl: u8,
) -> io::Result<()> {
    // Each bearer takes a socket, and one that cannot be had is reported below.
    let _ = net::raise_file_limit();
    let transmitter = Transmitter::open(&scenario.bearers, interface, ttl)?;
    let interrupt = Interrupt::catch()?;
    let mut log = io::stderr();
    writeln!(log, "Sending on {interface} with TTL {ttl} for {:?}.\n", scenario.seconds)?;
    let bearers = scenario.bearers.iter().map(|bearer| {
        let system = system_name(bearer.system).into();
        [bearer.id.to_string(), system, bearer.general_purpose.to_string()]
    });
    table::write(&mut log, ["BEARER", "SYSTEM", "GENERAL PURPOSE"], bearers)?;
    writeln!(log)?;

    let mut progress = Progress::new(scenario.seconds)?;
    let mut pacer = Pacer::start(Some(scenario.seconds));
    loop {
        if interrupt.take() {
            pacer.stop();
        }
        match pacer.step(server) {
            Step::Send(datagram) => transmitter.send(&datagram)?,
            Step::Waited => {}
            Step::Finished => break,
        }
        progress.show(pacer.elapsed());
    }
    drop(progress);
    if !pacer.slip().is_zero() {
        let slip = pacer.slip();
        writeln!(log, "mbsrelay: warning: this host fell {slip:.2?} behind the scenario")?;
    }
    Ok(())
}

fn record(server: &mut Server, scenario: &Scenario, path: &Path, format: Format) -> io::Result<()> {
    let mut writer = Writer::new(BufWriter::new(File::create(path)?), format)?;
    let (mut progress, mut packet) = (Progress::new(scenario.seconds)?, Vec::new());
    while let Some(datagram) = server.poll(Duration::MAX) {
        let source = scenario.bearers[datagram.bearer].captured_source();
        packet.clear();
        ip::write_udp(source, datagram.destination, &datagram.payload, &mut packet)
            .map_err(io::Error::other)?;
        writer.write(CAPTURE_EPOCH + datagram.at, &packet)?;
        progress.show(datagram.at);
    }
    writer.finish().map(drop)
}

/// A bar that draws only on a terminal.
struct Progress {
    bar: ProgressBar,
    shown: u64,
}

impl Progress {
    fn new(length: Duration) -> io::Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} s");
        let bar = ProgressBar::new(length.as_secs()).with_style(style.map_err(io::Error::other)?);
        Ok(Self { bar: bar.with_finish(ProgressFinish::AndClear), shown: 0 })
    }

    fn show(&mut self, time: Duration) {
        if time.as_secs() > self.shown {
            self.shown = time.as_secs();
            self.bar.set_position(self.shown);
        }
    }
}

fn print(out: &mut impl Write, server: &Server) -> io::Result<()> {
    let rows = server.groups().map(|(group, tally)| {
        let Tally { calls, rtp, floor, data, control, lost, .. } = tally;
        let [calls, rtp, floor, data, control, lost] =
            [calls, rtp, floor, data, control, lost].map(|count| count.to_string());
        let service = service_name(group.service).into();
        [group.id.to_string(), service, calls, rtp, floor, data, control, lost]
    });
    let heading = ["GROUP", "SERVICE", "CALLS", "RTP", "FLOOR", "DATA", "CONTROL", "LOST"];
    table::write(out, heading, rows)?;
    let total = |count: fn(Tally) -> u64| server.groups().map(|(_, its)| count(its)).sum::<u64>();
    let (sent, lost) = (total(|t| t.rtp + t.floor + t.data + t.control), total(|t| t.lost));
    writeln!(out, "\n{sent} datagrams sent, {lost} lost on the air")?;
    match total(|tally| tally.blocked) {
        0 => Ok(()),
        blocked => writeln!(out, "Turns not sent for want of a free subchannel: {blocked}"),
    }
}

pub(super) fn service_name(service: Service) -> &'static str {
    match service {
        Service::Mcptt => "MCPTT",
        Service::Mcvideo => "MCVideo",
        Service::Mcdata => "MCData",
    }
}

pub(super) fn system_name(system: System) -> &'static str {
    match system {
        System::Lte => "LTE",
        System::FiveG => "5G",
    }
}
