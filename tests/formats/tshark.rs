//! What we write and read, as tshark sees it.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use mbsrelay::__internal::capture::{Format, Writer};
use mbsrelay::__internal::wire::Ssrc;
use mbsrelay::__internal::wire::floor::{Change, Indicator, Message};
use mbsrelay::__internal::wire::hex::Hex;
use tempfile::NamedTempFile;

use crate::corpus::files;
use crate::support::{read, udp_packet};

/// A line for each frame, with `|` between the fields.
fn tshark(file: &Path, options: &str, fields: &str) -> Vec<String> {
    let output =
        (Command::new("tshark").args(["-n", "-T", "fields", "-E", "separator=|", "-r"]).arg(file))
            .args(options.split_whitespace())
            .args(fields.split_whitespace().flat_map(|field| ["-e", field]))
            .output()
            .expect("tshark is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(String::from).collect()
}

fn epoch(time: Duration) -> String {
    format!("{}.{:09}", time.as_secs(), time.subsec_nanos())
}

#[test]
#[ignore = "needs tshark"]
fn reopened_files_have_the_written_times_payloads_and_right_checksums() {
    for format in [Format::Pcap, Format::PcapNg] {
        let file = NamedTempFile::new().unwrap();
        Writer::new(file.as_file(), format).unwrap().finish().unwrap();
        let mut stated = Vec::new();
        for index in 0..16 {
            let (ipv6, payload) = (index >= 8, vec![0xe0 + index as u8; index as usize + 1]);
            let time = Duration::new(1_800_000_000, 123_456_701 + index);
            let reopened = File::options().append(true).open(file.path()).unwrap();
            Writer::resume(reopened, format).write(time, &udp_packet(ipv6, &payload)).unwrap();
            let network = if ipv6 { "||ff3e::4d01" } else { "239.77.1.10|1|" };
            stated.push(format!("{}|{network}|46000|1|{}", epoch(time), Hex(&payload)));
        }
        let fields = "frame.time_epoch ip.dst ip.checksum.status ipv6.dst udp.dstport udp.checksum.status udp.payload";
        assert_eq!(
            tshark(file.path(), "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE", fields),
            stated
        );
    }
}

#[test]
#[ignore = "needs tshark"]
fn written_floor_control_decodes_to_the_same_values() {
    let taken = Message {
        change: Change::Taken,
        user: Some("sip:a@example.org"),
        may_request: Some(true),
        sequence: Some(4711),
        indicator: Some(Indicator::EMERGENCY),
        audio_ssrc: Some(Ssrc(77)),
        ..Message::default()
    };
    let idle = Message { ack_required: true, sequence: Some(65_535), ..Message::default() };
    let released = Message {
        change: Change::Released,
        user: Some("sip:bb@example.org"),
        ..Message::default()
    };
    let file = NamedTempFile::new().unwrap();
    let mut writer = Writer::new(file.as_file(), Format::Pcap).unwrap();
    for message in [taken, idle, released] {
        let mut datagram = Vec::new();
        message.write(Ssrc(0x5e7a_0c01), &mut datagram);
        writer.write(Duration::ZERO, &udp_packet(false, &datagram)).unwrap();
    }
    let fields = "rtcp.app.name rtcp.app.subtype rtcp.ssrc.identifier rtcp.mcptt.granted_partys_id \
        rtcp.app_data.mcptt.user_id rtcp.app_data.mcptt.perm_to_req_floor rtcp.app_data.mcptt.msg_seq_num \
        rtcp.app_data.mcptt.floor_ind rtcp.app_data.mcptt.rtcp _ws.expert.message";
    let stated = [
        "MCPT|2|0x5e7a0c01|sip:a@example.org||1|4711|4096|77|",
        "MCPT|21|0x5e7a0c01||||65535|||",
        "MCPT|15|0x5e7a0c01||sip:bb@example.org|||||",
    ];
    assert_eq!(tshark(file.path(), "-d udp.port==46000,rtcp", fields), stated);
}

#[test]
#[ignore = "needs tshark and MBSRELAY_CORPUS"]
fn third_party_containers_have_the_times_and_lengths_that_tshark_reads() {
    for file in files("containers") {
        let frames = read(&fs::read(&file).unwrap()).0;
        let found = frames.iter().map(|frame| {
            format!(
                "{}|{}|{}",
                frame.time.map(epoch).unwrap_or_default(),
                frame.data.len(),
                frame.original_length
            )
        });
        // The filter leaves out custom blocks.
        let stated =
            tshark(&file, "-Y frame.encap_type", "frame.time_epoch frame.cap_len frame.len");
        assert_eq!(Vec::from_iter(found), stated, "{file:?}");
    }
}
