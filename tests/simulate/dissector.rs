//! What the simulator writes, as tshark reads it by itself and with `tools/mbsrelay.lua`.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;

use crate::support::{BEARER, Folder, counts, every_kind_with_a_user, group, succeeded};

const NOBODY: u32 = 65_534;

/// A line for each frame of `a.pcap` that matches, with `|` between the fields.
fn fields(folder: &Folder, filter: &str, names: &str) -> Vec<String> {
    fs::write(folder.path("mbsrelay.lua"), include_str!("../../tools/mbsrelay.lua")).unwrap();
    let options = "-n -r a.pcap -X lua_script:mbsrelay.lua -T fields -E separator=| -Y";
    let mut tshark = folder.command("tshark", options);
    tshark.arg(filter).args(names.split(' ').flat_map(|name| ["-e", name]));
    // Wireshark may be set to run no scripts for root.
    if folder.path("a.pcap").metadata().unwrap().uid() == 0 {
        chown(folder.path(""), Some(NOBODY), None).unwrap();
        tshark.uid(NOBODY);
    }
    succeeded(tshark.env("HOME", folder.path("")).output().unwrap())
        .lines()
        .map(String::from)
        .collect()
}

#[test]
#[ignore = "needs tshark"]
fn fec_msrp_and_their_sdp_are_read_on_each_system_and_ip_version() {
    let text = every_kind_with_a_user().replace("[[bearer]]\n", "[[bearer]]\nfec = {}\n");
    let folder = Folder::with_scenario(format!("seconds = 1.4\n{text}"));
    let sent = counts(&folder.simulate());
    let total = |prefix: &str, column: usize| {
        sent.iter()
            .filter(|(id, _)| id.starts_with(prefix))
            .map(|(_, row)| row[column])
            .sum::<u64>() as usize
    };
    let faults = "_ws.lua.error || mcsub.malformed || (msrp || sdp) && _ws.malformed";
    assert_eq!(fields(&folder, faults, "frame.number"), [""; 0]);

    let fec = fields(&folder, "mcfec", "mcfec.flow mcfec.block mcfec.symbol mcfec.block_length");
    let count = |line: &str| fec.iter().filter(|it| it.starts_with(line)).count();
    assert_eq!(count("video") + count("audio"), total("sip:mcvideo", 1));
    assert_eq!(count("repair"), total("sip:mcvideo", 3));
    assert_eq!(["audio|0|0|", "video|0|1|", "repair|0|180|180"].map(count), [4; 3]);

    let msrp = fields(&folder, "msrp", "msrp.method msrp.content.type msrp.cnt.flg");
    assert_eq!(msrp, vec!["SEND|text/plain|$"; total("sip:mcdata", 3)]);

    let sdp = fields(&folder, "sdp", "sdp.media sdp.session_attr");
    let count = |text: &str| sdp.iter().filter(|it| it.contains(text)).count();
    let declared = "FEC-declaration:0 encoding-id=1,FEC-OTI-extension:0 AEAEAA==,mbms-repair: 0 min-buffer-time=400";
    assert_eq!([count("message 9 RTP/AVP 99"), count(declared)], [4, 4], "{sdp:?}");
}

#[test]
#[ignore = "needs tshark"]
fn rohc_of_version_1_has_the_right_addresses() {
    let text =
        format!("seconds = 1\n{BEARER}rohc = {{ max_cid = 15, version = 1 }}\n{}", group("a"));
    let folder = Folder::with_scenario(text);
    folder.simulate();
    let irs =
        fields(&folder, "rohc.ir_packet && rohc.profile == 1", "rohc.ipv4_dst rohc.udp_dst_port");
    assert!(!irs.is_empty() && irs.iter().all(|it| it == "239.77.1.10|46000"), "{irs:?}");
}
