//! Third-party captures, against the figures that tshark gave in the corpus's README.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::support::{Census, census};

fn data() -> PathBuf {
    Path::new(&std::env::var_os("MBSRELAY_CORPUS").expect("MBSRELAY_CORPUS names the corpus"))
        .join("data")
}

pub fn files(folder: &str) -> Vec<PathBuf> {
    fs::read_dir(data().join(folder)).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn census_of(file: &Path) -> Census {
    census(File::open(file).unwrap()).unwrap_or_else(|error| panic!("{file:?}: {error}"))
}

fn readme() -> String {
    fs::read_to_string(data().join("README.md")).unwrap()
}

fn rows(text: &str) -> impl Iterator<Item = Vec<&str>> {
    let rows = text.lines().filter_map(|line| line.strip_prefix('|'));
    rows.map(|row| row.split('|').map(|cell| cell.trim_matches([' ', '`'])).collect())
}

/// The number in a phrase such as ", 5 UDP".
fn figure(text: &str, unit: &str) -> Option<u64> {
    text.split(", ").find_map(|phrase| {
        let (number, rest) = phrase.split_once(' ')?;
        number.parse().ok().filter(|_| rest.starts_with(unit))
    })
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn rtp_captures_give_the_stated_frames_datagrams_and_streams() {
    let readme = readme();
    for file in [files("rtp"), files("multicast")].concat() {
        let heading = format!("### `{}`", file.strip_prefix(data()).unwrap().display());
        let section = readme.split_once(&heading).unwrap().1.split("\n#").next().unwrap();
        let census = census_of(&file);
        assert_eq!(Some(census.frames), figure(section, "frame"), "{file:?}");
        assert_eq!(Some(census.udp), figure(section, "UDP"), "{file:?}");

        // tshark splits a stream by source, so such rows are added up.
        let mut stated = BTreeMap::<_, [u64; 4]>::new();
        for row in rows(section).skip(2) {
            let [payload_type, packets, distinct, lost, late] =
                [3, 4, 6, 7, 8].map(|at| row[at].parse::<u64>().unwrap());
            let sums =
                stated.entry((row[0].to_owned(), row[2].to_owned(), payload_type)).or_default();
            sums.iter_mut()
                .zip([packets, lost, packets - distinct, late])
                .for_each(|(sum, more)| *sum += more);
        }
        let found = census.streams.iter().map(|s| {
            let key = (
                s.destination.to_string(),
                format!("0x{:08X}", s.ssrc.0),
                u64::from(s.payload_type),
            );
            (key, [s.packets, s.lost, s.duplicates, s.late])
        });
        assert_eq!(found.collect::<BTreeMap<_, _>>(), stated, "{file:?}");
    }
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn containers_give_the_stated_frames_and_datagrams_and_no_stream() {
    let readme = readme();
    for file in files("containers") {
        let row = rows(&readme).find(|row| data().join(row[0]) == file).unwrap();
        let custom_blocks = if row[3].contains("3 custom blocks") { 3 } else { 0 };
        let census = census_of(&file);
        assert_eq!(Some(census.frames + custom_blocks), figure(row[2], "frame"), "{file:?}");
        assert_eq!(Some(census.udp), figure(row[2], "UDP"), "{file:?}");
        assert_eq!(census.truncated, figure(row[2], "cut short").unwrap_or(0), "{file:?}");
        assert_eq!(
            census.tcp,
            if row[3].contains("TCP only") { census.frames } else { 0 },
            "{file:?}"
        );
        assert_eq!(census.streams, [], "{file:?}");
    }
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn datagrams_cut_by_the_snap_length_are_marked() {
    assert_eq!(census_of(&data().join("multicast/snaplen-80.pcap.gz")).truncated, 127);
}

#[test]
#[ignore = "needs MBSRELAY_CORPUS"]
fn rohc_captures_give_the_stated_frames_and_source_streams() {
    let readme = readme();
    let pair = |text: &str| {
        let (first, second) = text.split_once(" / ")?;
        Some((first.parse::<u64>().ok()?, second.parse::<u64>().ok()?))
    };
    for folder in files("rohc") {
        if folder.ends_with("p4-other-vendor") {
            assert_eq!(census_of(&folder.join("source_rohc.pcap")).rohc, 23);
            assert_eq!(census_of(&folder.join("ref_uncomp.pcap")).frames, 23);
            continue;
        }
        let row = rows(&readme).find(|row| data().join(row[0]) == folder).unwrap();
        let (source_frames, compressed_frames) = pair(row[3]).unwrap();
        for file in files(row[0]) {
            let census = census_of(&file);
            if file.ends_with("source.pcap") {
                assert_eq!(census.frames, source_frames, "{file:?}");
                assert!(
                    !row[8].contains("25 datagrams") || census.udp == 25,
                    "{file:?}: {census:?}"
                );
                let mut found: Vec<_> =
                    census.streams.iter().map(|stream| (stream.packets, stream.lost)).collect();
                found.sort_by(|a, b| b.cmp(a));
                assert_eq!(
                    found,
                    row[7].split("; ").filter_map(pair).collect::<Vec<_>>(),
                    "{file:?}"
                );
            } else {
                assert_eq!(census.frames, compressed_frames, "{file:?}");
                assert_eq!(
                    census.rohc,
                    if row[2].starts_with("Ethernet") { census.frames } else { 0 },
                    "{file:?}"
                );
            }
        }
    }
}
