//! `tools/mbsrelay.lua` in tshark, against the vectors.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use mbsrelay::__internal::capture::{Format, Writer};
use mbsrelay::__internal::wire::{hex, ip};
use serde_json::Value;

const NOBODY: u32 = 65_534;

/// Each field's values, sorted.
type Fields = BTreeMap<String, Vec<String>>;

fn add(fields: &mut Fields, key: &str, value: String) {
    let values = fields.entry(key.into()).or_default();
    values.push(value);
    values.sort();
}

/// What the dissector should show for one key of a vector.
fn expect(fields: &mut Fields, key: &str, value: &Value) {
    match (key, value) {
        (_, Value::Null) => {}
        (_, Value::Array(list)) => {
            list.iter().for_each(|one| expect(fields, key.trim_end_matches('s'), one))
        }
        (_, Value::Object(parts)) => {
            parts.iter().for_each(|(k, v)| expect(fields, if k == "hex" { key } else { k }, v))
        }
        ("message", Value::String(text)) if text.starts_with("unknown") => {}
        ("app_name", _) => expect(fields, "name", value),
        ("address", Value::String(text)) if text.contains(':') => {
            add(fields, "address6", text.clone())
        }
        (_, Value::String(text)) => add(fields, key, text.clone()),
        _ => add(fields, key, value.to_string()),
    }
}

/// The fields of each datagram.
fn dissect(datagrams: &[Vec<u8>]) -> Vec<Fields> {
    let folder = tempfile::tempdir().unwrap();
    let mut capture = Writer::new(Vec::new(), Format::Pcap).unwrap();
    let [from, to] = ["192.0.2.44:46101", "239.77.0.1:46100"].map(|a| a.parse().unwrap());
    for datagram in datagrams {
        let mut packet = Vec::new();
        ip::write_udp(from, to, datagram, &mut packet).unwrap();
        capture.write(Duration::ZERO, &packet).unwrap();
    }
    fs::write(folder.path().join("in.pcap"), capture.finish().unwrap()).unwrap();
    fs::write(folder.path().join("mbsrelay.lua"), include_str!("../../tools/mbsrelay.lua"))
        .unwrap();
    let mut tshark = Command::new("tshark");
    tshark.args(["-r", "in.pcap", "-X", "lua_script:mbsrelay.lua", "-T", "pdml"]);
    // Wireshark may be set to run no scripts for root.
    if folder.path().metadata().unwrap().uid() == 0 {
        std::os::unix::fs::chown(folder.path(), Some(NOBODY), None).unwrap();
        tshark.uid(NOBODY);
    }
    let output = tshark.current_dir(&folder).env("HOME", folder.path()).output().unwrap();
    let pdml = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && !pdml.contains("_ws.lua.error"), "{output:?}");
    let fields_of = |packet: &str| {
        let mut fields = Fields::new();
        for line in packet.lines() {
            let attribute = |start| Some(line.split_once(start)?.1.split_once('"')?.0);
            match attribute("<field name=\"mcsub.").zip(attribute(" show=\"")) {
                None | Some(("subchannel", _)) => {}
                Some((key, octets)) if key.ends_with("tmgi") || key.ends_with("_id") => {
                    add(&mut fields, key, octets.replace(':', ""))
                }
                Some((key, text)) => add(&mut fields, key, text.into()),
            }
        }
        fields
    };
    pdml.split("<packet>").skip(1).map(fields_of).collect()
}

#[test]
#[ignore = "needs tshark"]
fn the_dissector_shows_every_vector_and_survives_damage() {
    let vectors: Vec<Value> =
        serde_json::from_str(include_str!("../fixtures/vectors.json")).unwrap();
    let octets = |vector: &Value| hex::decode(vector["hex"].as_str().unwrap()).unwrap();
    let mut datagrams: Vec<Vec<u8>> = vectors.iter().map(octets).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..1000 {
        let mut damaged = datagrams[number % vectors.len()].clone();
        let at = random.usize(..damaged.len());
        if random.u8(..4) == 0 {
            damaged.truncate(at)
        } else {
            damaged[at] = random.u8(..)
        }
        datagrams.push(damaged);
    }
    let shown = dissect(&datagrams);
    assert_eq!(shown.len(), datagrams.len());
    for (vector, shown) in vectors.iter().zip(shown) {
        if vector["meaning"]["kind"] == "invalid" {
            assert!(shown.contains_key("malformed"), "{}", vector["name"]);
            continue;
        }
        let mut expected = Fields::new();
        let clear = vector["meaning"]["messages"]
            .as_array()
            .filter(|_| vector["meaning"]["kind"] == "control");
        let is_ours =
            |message: &&Value| message["app_name"] != "MCPT" && message["app_name"] != "MCV1";
        clear.into_iter().flatten().filter(is_ours).for_each(|m| expect(&mut expected, "", m));
        assert_eq!(shown, expected, "{}", vector["name"]);
    }
}

#[test]
#[ignore = "needs tshark"]
fn the_dissector_reads_the_forms_of_release_18_and_their_variants() {
    const GROUP: &str = "02077369 703a6740 78000000";
    const TYPED: &str = "01080106 a1b2c300 f1100000";
    const TMGI: &str = "0106a1b2 c300f110";
    let alias = GROUP.replacen("02", "03", 1);
    let cases = [
        (
            format!("80cc000b 5e7a0c01 4d434453 {GROUP} {TYPED} 000a1000 0000b3b0 ef4d010a"),
            "name=MCDS session_type=1 service_id=a1b2c3 mnc=01 media_port=46000 address=239.77.1.10",
        ),
        (
            format!(
                "80cc000b 5e7a0c01 4d435343 {GROUP} {TMGI} 000e1200 0000b3b2 0000b3b0 ef4d010a"
            ),
            "floor_port=46002 media_port=46000 address=239.77.1.10 control_ssrc=",
        ),
        (
            format!("83cc0004 4d434d43 {TMGI} 03010100"),
            "tmgi=a1b2c300f110 monitoring_state=1 ssrc=",
        ),
        (
            format!("83cc0005 5e7a0c01 4d434d43 {TMGI} 03010000"),
            "monitoring_state=0 ssrc=0x5e7a0c01",
        ),
        (
            format!("83cc0006 4d435343 {TYPED} {TMGI}"),
            "mbs_session_id=0106a1b2c300f110 tmgi=a1b2c300f110",
        ),
        (
            "83cc0004 4d435343 010902c0 00022ce8 4d051600".into(),
            "source=192.0.2.44 destination=232.77.5.22",
        ),
        (format!("80cc0005 5e7a0c01 4d434e43 {alias}"), "group=sip:g@x broadcast_alias="),
        (
            format!("80cc0006 5e7a0c01 4d434e43 {alias} 0502683a"),
            "group=h: broadcast_alias=sip:g@x",
        ),
    ];
    let datagrams = cases.each_ref().map(|(text, _)| hex::decode(&text.replace(' ', "")).unwrap());
    for ((_, expected), shown) in cases.iter().zip(dissect(&datagrams)) {
        for (key, value) in expected.split(' ').filter_map(|it| it.split_once('=')) {
            assert_eq!(
                shown.get(key).map(|all| all.concat()).unwrap_or_default(),
                value,
                "{shown:?}"
            );
        }
        assert!(!shown.contains_key("malformed"), "{shown:?}");
    }
}
