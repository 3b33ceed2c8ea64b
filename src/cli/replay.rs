//! `mbsrelay replay`.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::num::NonZeroU32;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{Failure, table};
use crate::capture::{self, Format, Reader, Writer};
use crate::config::Config;
use crate::gateway::replay::{Options, Replay, Report};
use crate::wire::text::printable;

#[derive(Clone, clap::Args)]
pub(super) struct Args {
    /// A pcap or pcapng file, gzipped or not; `-` reads standard input
    file: PathBuf,
    /// The gateway's configuration. Without it every Map counts and every group is wanted
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Write a capture per conversation into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Deliver to the configured sinks at the recorded pace
    #[arg(long, requires = "config")]
    send: bool,
    /// With --send, a multiple of the recorded pace
    #[arg(long, requires = "send", default_value = "1", value_parser = parse_speed)]
    speed: f64,
    /// With --send, play the capture this many times; the report is of one pass
    #[arg(long = "loop", value_name = "N", requires = "send", default_value = "1")]
    passes: NonZeroU32,
    /// Save the IP packets as a pcap file of link type 101
    #[arg(long, value_name = "FILE")]
    write_ip: Option<PathBuf>,
}

fn parse_speed(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|speed| (0.001..=1e6).contains(speed))
        .ok_or("give a number from 0.001 to 1000000")
}

fn about<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> Failure {
    move |error| Failure::Failed(format!("{}: {error}", path.display()))
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let is_stream =
        args.file == Path::new("-") || args.file.metadata().is_ok_and(|it| !it.is_file());
    if args.passes.get() > 1 && is_stream {
        return Err(Failure::Usage("a pipe can be read only once; give --loop a file".into()));
    }
    // Each pass starts afresh, so that it is neither hurried nor taken for a copy of the last.
    (1..=args.passes.get()).try_for_each(|pass| play(args.clone(), pass == args.passes.get()))
}

fn play(args: Args, is_last: bool) -> Result<(), Failure> {
    let config = args.config.as_ref().map(Config::load).transpose()?;
    let identity = |path: &PathBuf| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    if args
        .write_ip
        .as_ref()
        .and_then(identity)
        .is_some_and(|written| Some(written) == identity(&args.file))
    {
        return Err(Failure::Usage(
            "--write-ip would overwrite the capture; name another file".into(),
        ));
    }
    let (input, progress) = open(&args.file).map_err(about(&args.file))?;
    let (mut reader, mut warning) = match Reader::new(input) {
        Ok(reader) => (Some(reader), None),
        Err(error @ capture::Error::CutOff { .. }) => (None, Some(error)),
        Err(error) => return Err(about(&args.file)(error)),
    };
    let create = |path| Writer::new(BufWriter::new(File::create(path)?), Format::Pcap);
    let saved = args
        .write_ip
        .as_ref()
        .map(|path| create(path).map(|writer| (writer, path)).map_err(about(path)));
    let mut saved = saved.transpose()?;
    let mut replay =
        Replay::new(Options { config, out: args.out, send: args.send.then_some(args.speed) })?;
    while let Some(reader) = &mut reader {
        let frame = match reader.next_frame() {
            Ok(Some(frame)) => frame,
            Ok(None) => break,
            Err(error @ capture::Error::Io(_)) => return Err(about(&args.file)(error)),
            Err(error) => {
                warning = Some(error);
                break;
            }
        };
        if let (Some(packet), Some((writer, path))) = (replay.feed(&frame)?, &mut saved) {
            writer.write(replay.capture_time(), packet).map_err(about(path))?;
        }
    }
    progress.finish_and_clear();
    saved.map(|(writer, path)| writer.finish().map_err(about(path))).transpose()?;
    let mut report = replay.finish()?;
    if !is_last {
        return Ok(());
    }
    report.warning = warning.map(|error| format!("{error}; the figures are for what came before"));
    if let Some(warning) = &report.warning {
        writeln!(io::stderr(), "mbsrelay: warning: {}: {warning}", args.file.display())?;
    }
    for link_type in &report.unsupported_link_types {
        writeln!(
            io::stderr(),
            "mbsrelay: warning: frames of link type {link_type} are not supported and were skipped"
        )?;
    }
    let mut out = BufWriter::new(io::stdout().lock());
    if args.json {
        serde_json::to_writer_pretty(&mut out, &report).map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        print(&mut out, &report)?;
    }
    Ok(out.flush()?)
}

/// The input, and a progress bar that follows it and draws only on a terminal.
fn open(path: &Path) -> io::Result<(Box<dyn Read>, ProgressBar)> {
    let (input, length): (Box<dyn Read>, _) = if path == Path::new("-") {
        if io::stdin().is_terminal() {
            return Err(io::Error::other("standard input is a terminal; pipe a capture in"));
        }
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path)?;
        let length = Some(file.metadata()?)
            .filter(|metadata| metadata.is_file())
            .map(|metadata| metadata.len());
        (Box::new(file), length)
    };
    let (bar, template) = match length {
        Some(length) => {
            (ProgressBar::new(length), "{wide_bar} {percent}% {bytes}/{total_bytes} {eta} left")
        }
        None => (ProgressBar::new_spinner(), "{spinner} {bytes} read"),
    };
    let style = ProgressStyle::with_template(template).map_err(io::Error::other)?;
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    Ok((Box::new(bar.wrap_read(input)), bar))
}

fn print(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let Report { frames, udp, seconds, forwarded, consumed, .. } = report;
    writeln!(
        out,
        "{frames} frames in {seconds:.2} s; {udp} UDP datagrams: {forwarded} forwarded, {consumed} consumed"
    )?;
    for (what, counts) in [("dropped", &report.dropped), ("frames skipped", &report.skipped)] {
        let counts = counts
            .iter()
            .filter(|&(_, &count)| count > 0)
            .map(|(reason, count)| format!("{count} {reason}"));
        let counts: Vec<String> = counts.collect();
        if !counts.is_empty() {
            writeln!(out, "{what}: {}", counts.join(", "))?;
        }
    }
    if !report.timeline.is_empty() {
        writeln!(out, "\n{:>10}  TIMELINE", "SECONDS")?;
    }
    for entry in &report.timeline {
        writeln!(out, "{:>10.3}  {}", entry.seconds, printable(&entry.happening.to_string()))?;
    }
    if report.unlisted_timeline > 0 {
        writeln!(out, "{} later entries are left out", report.unlisted_timeline)?;
    }
    if !report.streams.is_empty() {
        let rows = report.streams.iter().map(|s| {
            let [packets, lost, duplicates, late] =
                [s.packets, s.lost, s.duplicates, s.late].map(|n| n.to_string());
            [
                s.destination.to_string(),
                format!("{:#010x}", s.ssrc.0),
                s.payload_type.to_string(),
                packets,
                lost,
                duplicates,
                late,
            ]
        });
        writeln!(out)?;
        table::write(out, ["STREAM", "SSRC", "PT", "PACKETS", "LOST", "DUPLICATES", "LATE"], rows)?;
    }
    if report.conversations.is_empty() {
        return writeln!(
            out,
            "\nNo conversations. To forward a stream that has no Map, name it in a [[conversation]]."
        );
    }
    let rows = report.conversations.iter().map(|c| {
        let [calls, rtp, floor, data, lost] =
            [c.calls, c.rtp, c.floor, c.data, c.lost].map(|n| n.to_string());
        [c.group.to_string(), calls, rtp, floor, data, lost]
    });
    writeln!(out)?;
    table::write(out, ["GROUP", "CALLS", "RTP", "FLOOR", "DATA", "LOST"], rows)
}
