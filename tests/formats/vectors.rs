//! The model-written packets of `vectors.json`, against their stated meanings.

use mbsrelay::__internal::wire::app::{self, App};
use mbsrelay::__internal::wire::floor::{self, Change};
use mbsrelay::__internal::wire::hex::Hex;
use mbsrelay::__internal::wire::rtp::{self, Kind};
use mbsrelay::__internal::wire::subchannel::Subchannel;
use mbsrelay::__internal::wire::subchannel_control::{Body, Message};
use mbsrelay::__internal::wire::{BearerId, Malformed, Service, Ssrc, System};
use serde_json::{Value, json};

use crate::support::octets;

/// Name, datagram and meaning.
pub fn vectors() -> Vec<(String, Vec<u8>, Value)> {
    let entries: Vec<Value> =
        serde_json::from_str(include_str!("../fixtures/vectors.json")).unwrap();
    let parts = |e: Value| {
        (
            e["name"].as_str().unwrap().into(),
            octets(e["hex"].as_str().unwrap()),
            e["meaning"].clone(),
        )
    };
    entries.into_iter().map(parts).collect()
}

pub fn vector(name: &str) -> Vec<u8> {
    vectors().into_iter().find(|entry| entry.0 == name).unwrap().1
}

fn ssrc(ssrc: Ssrc) -> String {
    format!("{:#010x}", ssrc.0)
}

fn bearer(id: &BearerId) -> Value {
    let (mcc, mnc) = id.tmgi().and_then(|tmgi| tmgi.mcc_mnc()).unzip();
    let (source, destination) = id.source_specific().unzip();
    json!({"hex": id, "service_id": id.tmgi().map(|tmgi| Hex(&tmgi.service_id).to_string()), "mcc": mcc, "mnc": mnc,
        "source": source, "destination": destination})
}

fn subchannel(s: &Subchannel, service: Service) -> Value {
    let own = match service {
        Service::Mcptt => json!({"audio_m_line": s.lines.media, "floor_m_line": s.lines.control,
            "floor_port": s.control_port, "media_port": s.media_port}),
        Service::Mcvideo => json!({"video_m_line": s.lines.media, "audio_m_line": s.lines.audio,
            "control_m_line": s.lines.control, "fec_m_line": s.lines.fec, "control_port": s.control_port,
            "video_port": s.media_port, "audio_port": s.audio_port, "fec_port": s.fec_port}),
        Service::Mcdata => json!({"application_m_line": s.lines.media, "media_port": s.media_port}),
    };
    let version = if s.address.is_ipv6() { 6 } else { 4 };
    merge(
        own,
        json!({"ip_version": version, "address": s.address, "control_ssrc": s.control_ssrc.map(ssrc)}),
    )
}

fn control(Message { service, system, body }: Message) -> Value {
    let (id, map, unmap) = match system {
        System::Lte => ("tmgi", "Map Group To Bearer", "Unmap Group To Bearer"),
        System::FiveG => {
            ("mbs_session_id", "MapGroupToSessionStream", "UnMapGroupFromSessionStream")
        }
    };
    match body {
        Body::Map { group, bearer: b, subchannel: s } => {
            json!({"message": map, "group": group, id: bearer(&b), "subchannel": subchannel(&s, service)})
        }
        Body::Unmap { group, bearer: b, subchannel: s } => json!({"message": unmap, "group": group,
            id: b.as_ref().map(bearer), "subchannel": s.map(|s| subchannel(&s, service))}),
        Body::Paging { group } => json!({"message": "Application Paging", "group": group}),
        Body::Announcement { bearer: b, alternatives, monitoring } => {
            json!({"message": "Bearer Announcement",
            id: bearer(&b), "alternative_tmgis": Vec::from_iter(alternatives.iter().map(bearer)),
            "monitoring_state": monitoring.map(u8::from)})
        }
        Body::Notification(n) => json!({"message": "Group Dynamic Data Notify", "status": n.status,
            "status_changed_by": n.changed_by, "group": n.group, "call_ongoing": n.call_ongoing.map(u8::from)}),
    }
}

fn floor_control(m: floor::Message, app: &App) -> Value {
    let (name, user) = match (m.video, m.change) {
        (false, Change::Taken) => ("Floor Taken", "granted_party"),
        (false, Change::Idle) => ("Floor Idle", "user_id"),
        (false, Change::Released) => ("Floor Release Multi Talker", "user_id"),
        (true, Change::Taken) => ("Media Transmission Notification", "transmitting_user"),
        other => panic!("no vector has {other:?}"),
    };
    let unknown =
        app.fields().unwrap().flatten().filter(|field| !matches!(field.id, 0..=25 | 102..=116));
    let unknown = unknown.map(|field| json!({"id": field.id, "hex": Hex(field.value).to_string()}));
    json!({"message": name, user: m.user, "ack_required": m.ack_required, "sequence_number": m.sequence,
        "permission_to_request": m.may_request.map(u8::from), "floor_indicator": m.indicator.map(|i| format!("{:#06x}", i.0)),
        "audio_ssrc": m.audio_ssrc.map(ssrc), "video_ssrc": m.video_ssrc.map(ssrc), "granted_users": m.granted_users[..],
        "ssrcs": Vec::from_iter(m.granted_ssrcs.iter().copied().map(ssrc)), "unknown_fields": Vec::from_iter(unknown)})
}

fn merge(mut first: Value, mut second: Value) -> Value {
    first.as_object_mut().unwrap().append(second.as_object_mut().unwrap());
    first
}

/// A datagram in the vocabulary of the vectors.
fn decode(datagram: &[u8]) -> Result<Value, Malformed> {
    let message = |piece| {
        let app = App::parse(piece).unwrap();
        let body = match (Message::parse(&app)?, floor::Message::parse(&app)) {
            (Some(message), None) => control(message),
            (None, Some(message)) => floor_control(message, &app),
            (None, None) => json!({"message": "unknown subtype, skip"}),
            both => panic!("read twice: {both:?}"),
        };
        let name = str::from_utf8(&app.name.0).unwrap();
        Ok(merge(
            body,
            json!({"app_name": name, "subtype": app.subtype, "ssrc": app.ssrc.map(ssrc)}),
        ))
    };
    Ok(match rtp::classify(datagram) {
        Kind::Rtp(h) => {
            json!({"kind": "rtp", "marker": u8::from(h.marker), "payload_type": h.payload_type,
            "sequence_number": h.sequence, "timestamp": h.timestamp, "ssrc": ssrc(h.ssrc),
            "payload": Hex(&datagram[rtp::header_length(datagram).unwrap()..]).to_string()})
        }
        Kind::Rtcp => {
            let messages =
                app::pieces(datagram).map(message).collect::<Result<Vec<_>, Malformed>>()?;
            json!({"kind": "control", "messages": messages})
        }
        Kind::Other => panic!("neither RTP nor RTCP"),
    })
}

/// Every stated part must be found, and whatever else is found must be empty.
fn assert_same(found: &Value, stated: &Value, path: &str) {
    match (found, stated) {
        (Value::Object(found), Value::Object(stated)) => {
            stated
                .iter()
                .for_each(|(key, value)| assert_same(&found[key], value, &format!("{path}.{key}")));
            for (key, value) in found.iter().filter(|(key, _)| !stated.contains_key(*key)) {
                assert!(
                    [json!(null), json!(false), json!([])].contains(value),
                    "{path}.{key} is {value}"
                );
            }
        }
        (Value::Array(found), Value::Array(stated)) if found.len() == stated.len() => {
            found.iter().zip(stated).for_each(|(found, stated)| assert_same(found, stated, path));
        }
        _ => assert_eq!(found, stated, "{path}"),
    }
}

#[test]
fn every_clear_vector_decodes_to_its_stated_meaning() {
    for (name, datagram, meaning) in vectors() {
        match meaning["kind"].as_str().unwrap() {
            "srtp" => assert!(matches!(rtp::classify(&datagram), Kind::Rtp(_)), "{name}"),
            "srtcp" => assert_eq!(rtp::classify(&datagram), Kind::Rtcp, "{name}"),
            "invalid" => assert!(decode(&datagram).is_err(), "{name}"),
            _ => assert_same(&decode(&datagram).unwrap(), &meaning, &name),
        }
    }
}

#[test]
fn invalid_vectors_fail_for_their_stated_reasons() {
    assert_eq!(
        decode(&vector("bad_map_floor_port_missing")),
        Err(Malformed::Invalid("subchannel"))
    );
    assert_eq!(decode(&vector("bad_map_truncated")), Err(Malformed::Truncated));
}

#[test]
fn writers_reproduce_the_canonical_vectors() {
    let mut different = Vec::new();
    for (name, datagram, meaning) in vectors() {
        let mut written = Vec::new();
        match (meaning["kind"].as_str().unwrap(), rtp::classify(&datagram)) {
            ("rtp", Kind::Rtp(header)) => {
                header.write(&mut written);
                written.extend(&datagram[rtp::FIXED_HEADER..]);
            }
            ("control", _) => {
                for app in app::pieces(&datagram).filter_map(App::parse) {
                    let ssrc = app.ssrc.unwrap_or(Ssrc(0));
                    Message::parse(&app)
                        .unwrap()
                        .inspect(|message| message.write(ssrc, &mut written));
                    floor::Message::parse(&app)
                        .inspect(|message| message.write(ssrc, &mut written));
                }
            }
            _ => continue,
        }
        different.extend((written != datagram).then_some(name));
    }
    let not_canonical = [
        "mcmc_map_ipv6_no_floor_port_short_tmgi_reordered",
        "mccp_map_legacy_group_field_3",
        "mcmc_bearer_announcement_with_ssrc",
        "three_messages_one_datagram",
        "mcpt_floor_idle_unknown_fields",
        "mcpt_floor_taken_legacy_field_ids",
    ];
    assert_eq!(different, not_canonical);
}
