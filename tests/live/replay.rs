//! `mbsrelay replay`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use mbsrelay::__internal::capture::{Format, Reader, Writer};
use mbsrelay::__internal::wire::ip;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::air::*;
use crate::harness::*;

/// One datagram every 20 ms.
fn capture(datagrams: impl IntoIterator<Item = (&'static str, Vec<u8>)>) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), Format::Pcap).unwrap();
    for (index, (to, datagram)) in (0..).zip(datagrams) {
        let mut packet = Vec::new();
        ip::write_udp(address("192.0.2.1:40000"), address(to), &datagram, &mut packet).unwrap();
        writer.write(Duration::from_millis(1_700_000_000_000 + 20 * index), &packet).unwrap();
    }
    writer.finish().unwrap()
}

/// What is forwarded of [`call`].
fn forwarded() -> Vec<Vec<u8>> {
    [vec![taken(SERVER, 7)], speech(7, 0..5), speech(7, 7..10)].concat()
}

fn call() -> Vec<u8> {
    let map = Map::new(ENGINE, MEDIA);
    let on_media = forwarded().into_iter().chain([map.unmap(), rtp(7, 10)]).map(|d| (MEDIA, d));
    capture([(GENERAL_PURPOSE, map.bytes())].into_iter().chain(on_media))
}

/// A folder that holds `call.pcap`.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("call.pcap", call());
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = mbsrelay(["replay"].into_iter().chain(arguments.split(' ')));
        command.current_dir(&self.0);
        command
    }

    fn replay(&self, arguments: &str) -> Finished {
        run_to_end(&mut self.command(arguments))
    }
}

/// The values of some keys, of each entry of a list.
fn columns(list: &Value, keys: &[&str]) -> Value {
    let row = |entry: &Value| keys.iter().map(|&key| entry[key].clone()).collect::<Value>();
    list.as_array().unwrap().iter().map(row).collect()
}

#[test]
fn the_report_has_streams_conversations_and_drops() {
    let report = Folder::new().replay("call.pcap --json").json();
    assert_eq!(
        [&report["frames"], &report["udp"], &report["dropped"]["unassociated"]],
        [12, 12, 1]
    );
    assert_eq!(
        columns(
            &report["streams"],
            &["destination", "ssrc", "packets", "lost", "duplicates", "late"]
        ),
        json!([[MEDIA, 7, 9, 2, 0, 0]])
    );
    assert_eq!(
        columns(&report["conversations"], &["group", "rtp", "floor", "lost"]),
        json!([[ENGINE, 8, 1, 2]])
    );
    let tables = Folder::new().replay("call.pcap").exits(0).stdout;
    let row: Vec<_> = tables.lines().last().unwrap().split_whitespace().collect();
    assert_eq!(row, [ENGINE, "1", "8", "1", "0", "2"]);
}

#[test]
fn standard_input_and_gzip_give_the_same_report() {
    let folder = Folder::new();
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    zipped.write_all(&call()).unwrap();
    folder.write("zipped", zipped.finish().unwrap());
    let expected = folder.replay("call.pcap --json").json();
    assert_eq!(folder.replay("zipped --json").json(), expected);
    for name in ["call.pcap", "zipped"] {
        let input = File::open(folder.path(name)).unwrap();
        assert_eq!(run_to_end(folder.command("- --json").stdin(input)).json(), expected);
    }
}

#[test]
fn a_cut_file_gives_what_came_before_and_a_warning() {
    let (folder, whole) = (Folder::new(), call());
    folder.write("cut.pcap", &whole[..whole.len() - 5]);
    let finished = folder.replay("cut.pcap --json");
    assert!(finished.stderr.contains("warning: cut.pcap: the capture is cut off"));
    assert_eq!(finished.json()["frames"], 11);
}

#[test]
fn what_cannot_be_replayed_is_named() {
    let folder = Folder::new();
    folder.write("notes.txt", "These are not the packets of any capture.");
    for (arguments, code, reason) in [
        ("notes.txt", 1, "notes.txt: not a pcap"),
        ("absent.pcap", 1, "absent.pcap: No such file"),
        ("call.pcap --out notes.txt", 1, "cannot write notes.txt"),
        ("call.pcap --config notes.txt", 2, "notes.txt:1"),
        ("call.pcap --send", 2, "--config"),
        ("call.pcap --write-ip ./call.pcap", 2, "would overwrite the capture"),
    ] {
        let finished = folder.replay(arguments).exits(code);
        assert!(finished.stderr.contains(reason) && finished.stdout.is_empty(), "{finished:?}");
    }
}

#[test]
fn out_writes_each_conversation_under_a_harmless_name() {
    let folder = Folder::new();
    folder.replay("call.pcap --out calls").exits(0);
    let file = File::open(folder.path("calls/sip_engine-7@example.org.pcap")).unwrap();
    let (mut reader, mut written) = (Reader::new(file).unwrap(), Vec::new());
    while let Some(frame) = reader.next_frame().unwrap() {
        let Ok(ip::Packet::Udp(udp)) = ip::parse(frame.data) else { panic!("not UDP") };
        written.push(udp.payload.to_vec());
    }
    assert_eq!(written, forwarded());

    let turn = |group| [(GENERAL_PURPOSE, Map::new(group, MEDIA).bytes()), (MEDIA, rtp(7, 0))];
    folder.write("odd.pcap", capture(["../a", "a/b", "a_B"].into_iter().flat_map(turn)));
    folder.replay("odd.pcap --out odd").exits(0);
    assert_eq!(fs::read_dir(folder.path("odd")).unwrap().count(), 3);
}

#[test]
fn write_ip_saves_the_packets_as_read() {
    let folder = Folder::new();
    folder.replay("call.pcap --write-ip copy.pcap").exits(0);
    let mut marked = call();
    marked[12..16].copy_from_slice(b"mbsr");
    assert_eq!(fs::read(folder.path("copy.pcap")).unwrap(), marked);
}

#[test]
fn only_what_a_replay_wrote_is_replaced_and_every_file_is_named() {
    const NAME: &str = "sip_engine-7@example.org";
    let folder = Folder::new();
    let path = |suffix: &str| folder.path(&format!("{NAME}{suffix}.pcap"));
    fs::write(path(""), call()).unwrap();
    std::os::unix::fs::symlink("elsewhere", path("~1")).unwrap();
    for _ in 0..2 {
        let finished = folder.replay("call.pcap --json --out . --write-ip ip.pcap");
        let place = folder.0.path().canonicalize().unwrap().display().to_string();
        assert!(finished.stderr.contains(&format!("wrote in {place}: {NAME}~2.pcap\n")));
        assert_eq!(
            columns(&finished.json()["written"], &["folder", "files"]),
            json!([[place, [format!("{NAME}~2.pcap")]], [place, ["ip.pcap"]]])
        );
    }
    let refused = folder.replay(&format!("call.pcap --write-ip {NAME}.pcap")).exits(2);
    assert!(refused.stderr.contains("which no replay has written"), "{refused:?}");
    assert_eq!(fs::read(path("")).unwrap(), call());
    assert!(!folder.path("elsewhere").exists());

    // A replay's own file is safe while it is the input, by name or on standard input.
    fs::rename(folder.path("ip.pcap"), path("~2")).unwrap();
    let before = fs::read(path("~2")).unwrap();
    folder.replay(&format!("{NAME}~2.pcap --out .")).exits(0);
    let mut piped = folder.command(&format!("- --write-ip {NAME}~2.pcap"));
    run_to_end(piped.stdin(File::open(path("~2")).unwrap())).exits(2);
    assert!(fs::read(path("~2")).unwrap() == before && path("~3").exists());
}

#[test]
fn only_send_delivers_and_no_faster_than_recorded() {
    let (folder, sink) = (Folder::new(), Listener::loopback());
    let bearer = format!("[[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n");
    folder.write("gateway.toml", bearer + "interface = 'wwan0'\n" + &group(ENGINE, &[&sink]));
    assert_eq!(folder.replay("call.pcap --config gateway.toml --json").json()["forwarded"], 9);
    sink.assert_quiet();

    let start = Instant::now();
    folder.replay("call.pcap --config gateway.toml --send").exits(0);
    assert!(start.elapsed() >= Duration::from_millis(8 * 20));
    sink.expect(&forwarded());
}

#[test]
fn every_pass_of_a_loop_is_sent_at_the_chosen_pace() {
    let (folder, sink) = (Folder::new(), Listener::loopback());
    let bearer = format!("[[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n");
    folder.write("gateway.toml", bearer + &group(ENGINE, &[&sink]));
    let (send, start) = ("--config gateway.toml --send --json", Instant::now());
    let report = folder.replay(&format!("call.pcap {send} --speed 0.5 --loop 3")).json();
    assert!(start.elapsed() >= Duration::from_millis(3 * 8 * 40));
    (0..3).for_each(|_| sink.expect(&forwarded()));
    sink.assert_quiet();
    assert_eq!(report["forwarded"], 9);

    for (arguments, reason) in
        [("- --loop 2", "can be read only once"), ("call.pcap --loop 0", "--loop")]
    {
        assert!(folder.replay(&format!("{arguments} {send}")).exits(2).stderr.contains(reason));
    }
}

#[test]
fn timestamps_that_jump_by_a_day_neither_hang_nor_hurry_sending() {
    let (folder, sink) = (Folder::new(), Listener::loopback());
    folder.write("gateway.toml", group(ENGINE, &[&sink]) + &conversation(ENGINE, MEDIA));
    let mut file = capture(speech(7, 0..6).into_iter().map(|packet| (MEDIA, packet)));
    // The third byte of a record's seconds counts in units of 18 hours.
    let record = (file.len() - 24) / 6;
    [2, 3].into_iter().for_each(|index| file[24 + index * record + 2] += 2);
    folder.write("jump.pcap", file);
    let start = Instant::now();
    folder.replay("jump.pcap --config gateway.toml --send --speed 20").exits(0);
    assert!((Duration::from_millis(250)..PATIENCE).contains(&start.elapsed()));
    sink.expect(&speech(7, 0..6));
}

fn corpus(name: &str) -> PathBuf {
    let root = std::env::var_os("MBSRELAY_CORPUS").expect("MBSRELAY_CORPUS names the corpus");
    PathBuf::from(root).join("data").join(name)
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn every_datagram_of_the_corpus_is_accounted_for() {
    let folders =
        ["rtp", "multicast", "containers"].map(|name| fs::read_dir(corpus(name)).unwrap());
    for file in folders.into_iter().flatten().map(|entry| entry.unwrap().path()) {
        let report = run_to_end(mbsrelay(["replay", "--json"]).arg(&file)).json();
        let counts = report["dropped"].as_object().unwrap().values();
        let counts = counts.chain([&report["forwarded"], &report["consumed"]]);
        assert_eq!(report["udp"], counts.map(|n| n.as_u64().unwrap()).sum::<u64>(), "{file:?}");
    }
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn wraps_repeats_and_odd_senders_in_real_captures_are_all_forwarded() {
    let folder = Folder::new();
    for name in [
        "rtp/sequence-wrap.pcap",
        "rtp/reordered.pcap",
        "rtp/audio-video-heavy-loss.pcapng",
        "rtp/amr-nb-two-interfaces.pcap",
        "rtp/dtmf-repeated-end.pcap",
        "multicast/ssrc-zero.cap",
    ] {
        let replay = |arguments| run_to_end(folder.command(arguments).arg(corpus(name))).json();
        let streams = replay("--json")["streams"].as_array().unwrap().clone();
        let destinations: std::collections::BTreeSet<_> =
            streams.iter().map(|stream| stream["destination"].as_str().unwrap()).collect();
        let tables = (0..).zip(destinations).map(|(n, at)| conversation(&numbered(n).0, at));
        folder.write("gateway.toml", group("*", &[]) + &tables.collect::<String>());
        let calls = replay("--json --config gateway.toml")["conversations"].take();
        let sum =
            |list: &[Value], key| list.iter().map(|it| it[key].as_u64().unwrap()).sum::<u64>();
        let calls = calls.as_array().unwrap();
        assert!(!calls.is_empty(), "{name}");
        assert_eq!(sum(calls, "rtp"), sum(&streams, "packets"), "{name}");
        assert_eq!(sum(calls, "lost"), sum(&streams, "lost"), "{name}");
    }
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS and tshark"]
fn two_groups_with_one_port_and_ssrc_are_two_conversations_or_two_legs() {
    let (folder, file) = (Folder::new(), corpus("multicast/two-groups-same-port-same-ssrc.pcap"));
    let replay = |second: &str| {
        let first = conversation(ENGINE, "239.1.2.1:6000") + &format!("bearer = '{BEARER}'\n");
        let second = conversation(second, "239.1.2.2:6000") + &format!("bearer = '{OTHER_BEARER}'");
        folder.write("gateway.toml", group("*", &[]) + &first + &second);
        run_to_end(folder.command("--json --config gateway.toml").arg(&file)).json()
    };
    let figures = |report: &Value| columns(&report["conversations"], &["rtp", "lost"]);
    assert_eq!(figures(&replay(LADDER)), json!([[189, 11], [185, 5]]));

    let fields = "-d udp.port==6000,rtp -T fields -e rtp.seq -e rtp.payload -r".split(' ');
    let listing = run_to_end(Command::new("tshark").args(fields).arg(&file)).exits(0).stdout;
    // Under one number the two groups have different packets, and both go out.
    let packets: BTreeSet<_> = listing.lines().filter_map(|line| line.split_once('\t')).collect();
    let seen: BTreeSet<usize> = packets.iter().map(|(number, _)| number.parse().unwrap()).collect();
    let missing = seen.last().unwrap() + 1 - seen.first().unwrap() - seen.len();
    let merged = replay(ENGINE);
    assert_eq!(figures(&merged), json!([[packets.len(), missing]]));
    assert_eq!(merged["dropped"]["duplicate"], 374 - packets.len());
}

#[test]
fn a_groups_voice_and_video_are_counted_and_written_apart() {
    let (folder, video) = (Folder::new(), Map::new(ENGINE, OTHER_MEDIA).video(46004, 46006));
    let maps = [Map::new(ENGINE, MEDIA), video].map(|map| (GENERAL_PURPOSE, map.bytes()));
    let media = [(MEDIA, rtp(7, 0)), (OTHER_MEDIA, rtp(7, 0)), (OTHER_MEDIA, rtp(7, 1))];
    folder.write("both.pcap", capture(maps.into_iter().chain(media)));
    let report = folder.replay("both.pcap --json --out out").json();
    assert_eq!(
        columns(&report["conversations"], &["service", "rtp"]),
        json!([["mcptt", 1], ["mcvideo", 2]])
    );
    let files = report["written"][0]["files"].as_array().unwrap();
    let names: Vec<_> = files.iter().map(|name| name.as_str().unwrap()).collect();
    assert_eq!(names[1..], [names[0].replace(".pcap", "~mcvideo.pcap")]);
    let frames = |name| folder.replay(&format!("out/{name} --json")).json()["frames"].clone();
    assert_eq!([frames(names[0]), frames(names[1])], [1, 2]);
}
