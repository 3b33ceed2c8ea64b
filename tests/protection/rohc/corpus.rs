//! Captures of other people's compressors.

use std::path::{Path, PathBuf};
use std::time::Duration;

use mbsrelay::__internal::rohc::{Decompressor, Error, MAX_LARGE_CID, MAX_SMALL_CID};

use super::decompress;
use crate::harness::{mbsrelay, run_to_end};

fn folder() -> PathBuf {
    PathBuf::from(std::env::var_os("MBSRELAY_CORPUS").expect("MBSRELAY_CORPUS")).join("data/rohc")
}

/// The times and contents, without Ethernet headers, of a little-endian pcap file.
fn frames(path: &Path) -> Vec<(Duration, Vec<u8>)> {
    let file = std::fs::read(path).unwrap();
    let word = |at: usize| u32::from_le_bytes(file[at..at + 4].try_into().unwrap());
    let link_header = if word(20) == 1 { 14 } else { 0 };
    let nanos = if word(0) == 0xa1b2_3c4d { 1 } else { 1000 };
    let (mut frames, mut at) = (Vec::new(), 24);
    while at < file.len() {
        let end = at + 16 + word(at + 8) as usize;
        let time = Duration::new(word(at).into(), word(at + 4) * nanos);
        frames.push((time, file[at + 16 + link_header..end].to_vec()));
        at = end;
    }
    frames
}

/// The files whose names start with `prefix`, each with whether its CIDs are large.
fn captures(prefix: &str) -> Vec<(PathBuf, bool)> {
    let entries = |folder: &Path| folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let chosen = |path: PathBuf| {
        let name = path.file_name()?.to_str()?;
        name.starts_with(prefix).then(|| (path.clone(), name.contains("largecid")))
    };
    entries(&folder()).flat_map(|set| entries(&set)).filter_map(chosen).collect()
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn every_capture_gives_its_source_byte_for_byte() {
    let (one, two) = (captures("rohc_"), captures("rohcv2_"));
    assert!(one.len() >= 17 && two.len() >= 10, "captures are missing");
    for (path, is_large) in [one, two].concat() {
        let max_cid = if is_large { MAX_LARGE_CID } else { MAX_SMALL_CID };
        let (source, both) = (frames(&path.with_file_name("source.pcap")), frames(&path));
        assert_eq!(both.len(), 2 * source.len());
        // Two channels take turns in each file. A clock that stands still must do no harm.
        for (turn, has_clock) in [(0, true), (1, true), (0, false)] {
            let mut channel = Decompressor::new(max_cid);
            for (n, (time, frame)) in both.iter().skip(turn).step_by(2).enumerate() {
                let now = if has_clock { *time } else { Duration::ZERO };
                let packet = decompress(&mut channel, frame, now);
                assert_eq!(packet.as_ref(), Ok(&source[n].1), "{path:?}, packet {n}");
            }
        }
    }
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn replay_writes_the_source_of_every_version_2_capture() {
    let packets = |path: &Path| frames(path).into_iter().map(|frame| frame.1).collect::<Vec<_>>();
    let (folder, captures) = (tempfile::tempdir().unwrap(), captures("rohcv2_"));
    assert!(captures.len() >= 10, "captures are missing");
    for (path, is_large) in captures {
        let size = if is_large { "large" } else { "small" };
        let mut command = mbsrelay(["replay", "--json", "--rohc", size, "--write-ip", "ip.pcap"]);
        run_to_end(command.arg(&path).current_dir(&folder)).json();
        let source = packets(&path.with_file_name("source.pcap"));
        assert!(packets(&folder.path().join("ip.pcap")) == source, "{path:?}");
    }
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn the_ip_only_profile_is_unsupported_and_yields_nothing() {
    let mut channel = Decompressor::new(MAX_SMALL_CID);
    let results: Vec<_> = frames(&folder().join("p4-other-vendor/source_rohc.pcap"))
        .iter()
        .map(|(time, frame)| decompress(&mut channel, frame, *time))
        .collect();
    assert_eq!(results, vec![Err(Error::UnsupportedProfile(4)); 23]);
}
