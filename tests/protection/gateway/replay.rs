//! Keys and ROHC through `mbsrelay replay`.

use mbsrelay::__internal::capture::{Payload, Reader, network_layer};
use tempfile::TempDir;

use super::feeds::{call, speech_with_pauses};
use super::*;
use crate::air::*;
use crate::harness::{mbsrelay, run_to_end};

const ETHERNET: u32 = 1;
pub(super) const RAW: u32 = 101;

pub(super) struct Folder(TempDir);

impl Folder {
    pub(super) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    /// Writes `in.pcap`, with a frame every 20 ms.
    pub(super) fn capture(&self, link_type: u32, frames: &[Vec<u8>]) {
        let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect();
        let mut file: Vec<u8> = words(&[0xa1b2_c3d4, 0x4_0002, 0, 0, 65_535, link_type]);
        for (frame, n) in frames.iter().zip(0..) {
            let length = frame.len() as u32;
            file.extend(
                [words(&[n / 50, n % 50 * 20_000, length, length]), frame.clone()].concat(),
            );
        }
        self.write("in.pcap", file);
    }

    /// The report on `in.pcap`, and what `--write-ip` saves.
    pub(super) fn replay(&self, arguments: &[&str]) -> (Value, Vec<Vec<u8>>) {
        let mut command = mbsrelay(["replay", "in.pcap", "--json", "--write-ip", "ip.pcap"]);
        let report = run_to_end(command.args(arguments).current_dir(&self.0)).json();
        (report, ip_packets(&self.0.path().join("ip.pcap")))
    }
}

fn ip_packets(path: &Path) -> Vec<Vec<u8>> {
    let (mut reader, mut packets) = (Reader::new(fs::File::open(path).unwrap()).unwrap(), vec![]);
    while let Some(frame) = reader.next_frame().unwrap() {
        let Payload::Ip(packet) = network_layer(&frame) else { panic!("not IP in {path:?}") };
        packets.push(packet.to_vec());
    }
    packets
}

fn bearer_file(keys: &str) -> String {
    format!(
        "[[group]]\nid = '*'\n[[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n{keys}"
    )
}

#[test]
fn rohc_frames_are_read_when_the_option_or_the_configuration_says_so() {
    let (folder, packets) = (Folder::new(), call(&speech_with_pauses()));
    for (size, max_cid) in [("small", 15), ("large", 16383)] {
        folder.write("config.toml", bearer_file(&format!("rohc = '{size}'")));
        let bare = compressed(max_cid, &packets);
        let framed = bare.iter().map(|frame| in_ethernet(frame)).collect();
        for (link_type, frames) in [(RAW, bare), (ETHERNET, framed)] {
            folder.capture(link_type, &frames);
            for arguments in [["--rohc", size], ["--config", "config.toml"]] {
                let (report, written) = folder.replay(&arguments);
                assert_eq!(report["conversations"][0]["rtp"], 60);
                assert_eq!(written, packets);
            }
        }
        assert_eq!(folder.replay(&[]).0["skipped"]["rohc"], 62);
    }
}

#[test]
fn padding_is_found_without_udp_checksums_too() {
    let (folder, mut packets) = (Folder::new(), in_ip(MEDIA, &speech_with_pauses()));
    packets.iter_mut().for_each(|packet| packet[26..28].fill(0));
    // With nothing to tell an IR's length by, the refreshes must fall on speech.
    let frames: Vec<_> = compressed(15, &packets).iter().map(|frame| in_ethernet(frame)).collect();
    folder.capture(ETHERNET, &frames);
    assert_eq!(folder.replay(&["--rohc", "small"]).1, packets);
}

#[test]
fn datagrams_for_an_input_are_unwrapped() {
    let (folder, packets) = (Folder::new(), call(&speech(1, 0..30)));
    for (keys, frames) in [("", packets.clone()), ("rohc = 'small'", compressed(15, &packets))] {
        folder.write("config.toml", bearer_file(&format!("input = '127.0.0.1:7000'\n{keys}")));
        folder.capture(RAW, &in_ip("127.0.0.1:7000", &frames));
        let (report, written) = folder.replay(&["--config", "config.toml"]);
        assert_eq!((&report["conversations"][0]["rtp"], &report["udp"]), (&json!(30), &json!(32)));
        assert_eq!(written, packets);
    }
}

#[test]
fn the_keys_file_opens_a_capture_and_conversations_are_written_both_ways() {
    let folder = Folder::new();
    keys_file(folder.0.path(), &[MSCCK, GMK]);
    folder.write("config.toml", format!("keys_file = 'keys.toml'\n{}", bearer_file("")));
    let map = Sealer::new(MSCCK).rtcp(Map::new(ENGINE, MEDIA).bytes());
    let mut voice = Sealer::new(GMK).rtp(&speech(1, 0..10));
    voice.push(forged(&voice[3]));
    folder.capture(RAW, &[in_ip(GENERAL_PURPOSE, &[map]), in_ip(MEDIA, &voice)].concat());
    assert_eq!(folder.replay(&[]).0["dropped"]["unknown_key"], 1);

    let (report, _) = folder.replay(&["--config", "config.toml", "--out", "out", "--decrypt"]);
    assert_eq!([&report["udp"], &report["forwarded"], &report["consumed"]], [12, 11, 1]);
    let written =
        |to: &str| ip_packets(&folder.0.path().join(to).join("sip_engine-7@example.org.pcap"));
    assert_eq!(written("out"), in_ip(MEDIA, &voice));
    assert_eq!(written("out/decrypted"), in_ip(MEDIA, &speech(1, 0..10)));
}

fn corpus() -> PathBuf {
    PathBuf::from(std::env::var_os("MBSRELAY_CORPUS").expect("MBSRELAY_CORPUS")).join("data/rohc")
}

/// A little-endian pcap file with only its first, third and so on frames.
fn odd_frames(file: &[u8]) -> Vec<u8> {
    let (header, mut rest) = file.split_at(24);
    let records = std::iter::from_fn(|| {
        let length = u32::from_le_bytes(*rest.get(8..)?.first_chunk()?);
        rest.split_off(..16 + length as usize)
    });
    [header].into_iter().chain(records.step_by(2)).flatten().copied().collect()
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn every_set_gives_its_source_from_the_odd_frames_and_from_the_whole_file() {
    let entries = |folder: &Path| folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let (folder, mut captures) = (Folder::new(), 0);
    for path in entries(&corpus()).flat_map(|set| entries(&set)) {
        let name = path.file_name().unwrap().to_str().unwrap();
        let size = ["small", "large"].into_iter().find(|size| name.contains(size));
        // Files named `rohcv2_…` hold the profiles of RFC 5225, which the gateway does not read.
        let Some(size) = size.filter(|_| name.starts_with("rohc_")) else { continue };
        let (whole, source) =
            (fs::read(&path).unwrap(), ip_packets(&path.with_file_name("source.pcap")));
        for (file, copies) in [(odd_frames(&whole), Value::Null), (whole, source.len().into())] {
            folder.write("in.pcap", file);
            let (report, written) = folder.replay(&["--rohc", size]);
            assert!(written == source, "{path:?}: {report}");
            assert_eq!(report["skipped"]["rohc_second_copy"], copies);
        }
        captures += 1;
    }
    assert!(captures >= 17, "only {captures} captures");

    folder.write("in.pcap", fs::read(corpus().join("p4-other-vendor/source_rohc.pcap")).unwrap());
    let (report, written) = folder.replay(&["--rohc", "small"]);
    assert_eq!((&report["dropped"]["rohc_unsupported_profile"], written.len()), (&json!(23), 0));
}
