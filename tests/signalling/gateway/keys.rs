//! Key material goes to the MC client, which decides the answer.

use serde_json::json;

use super::*;

const MIKEY: &[u8] = b"\x01\x1a\x05\x01\x60\x00\x00\x2a\xff\x00\r\n";

fn download(branch: &str) -> Vec<u8> {
    let part = "\r\n--mc-343d83a0e1\r\nContent-Type: ";
    let text = format!("{part}{MBMS}\r\n\r\n{}{part}application/mikey\r\n\r\n", fixture("musik"));
    let body = [text.as_bytes(), MIKEY, b"\r\n--mc-343d83a0e1--\r\n"].concat();
    with_body(&fixture("01").replace("407a1c", branch), &body)
}

#[test]
fn a_key_download_gets_200_only_from_the_mc_client() {
    let mut server = Peer::at("127.0.0.1");
    let relay = Relay::start(&format!("{DEAF}{}", server.config()));
    assert_eq!(server.ask(&relay, download("nobody")), 480);
    assert_eq!(post(&relay, download("nobody")).status, 503);

    let mut events = relay.events();
    for status in [200, 488] {
        server.send(&relay, download(&status.to_string()));
        let event = events.next("key_material");
        assert_eq!(event["keys"], json!([{"key_id": "6000002a", "mikey": "ARoFAWAAACr/AA0K"}]));
        assert_eq!(event["scopes"][0]["groups"][0], "sip:fire-north@mcptt.example.org");
        let route = format!("/v1/key-downloads/{}", event["id"]);
        assert_eq!(relay.post(&route, &json!({"status": 100})).status, 400);
        relay.post(&route, &json!({"status": status, "warning": "136 authentication failed"})).ok();
        assert_eq!(server.status(), status);
    }
    assert!(String::from_utf8_lossy(server.received.last().unwrap()).contains("\"136 authent"));

    assert_eq!(server.ask(&relay, download("ignored")), 504);
    let late = format!("/v1/key-downloads/{}", events.next("key_material")["id"]);
    assert_eq!(relay.post(&late, &json!({"status": 200})).status, 404);
    assert!(relay.list("bearers").is_empty());
}

#[test]
fn the_key_of_a_subchannel_is_passed_on_and_needs_no_answer() {
    let relay = Relay::start(DEAF);
    let mut events = relay.events();
    post(&relay, fixture("06")).ok();
    let event = events.next("key_material");
    assert_eq!([&event["id"], &event["keys"][0]["key_id"]], [&json!(null), &json!("5a17c3e1")]);
    assert!(
        fixture("06").contains(&format!("mikey {}\r", event["keys"][0]["mikey"].as_str().unwrap()))
    );
}

#[test]
fn an_encrypted_announcement_goes_to_the_mc_client_which_answers_it() {
    let mut server = Peer::at("127.0.0.1");
    let relay = Relay::start(&format!("{DEAF}{}", server.config()));
    let mut events = relay.events();
    server.send(&relay, edited("01", &[("00A00100F110", crate::encrypted::SEALED)]));
    let event = events.next("key_material");
    assert_eq!(event["encrypted_body"][0]["content_type"], "application/sdp");
    assert!(event["encrypted_body"][1]["content"].as_str().unwrap().contains("QUJDQUJD"));
    assert!(relay.list("bearers").is_empty());
    post(&relay, fixture("01")).ok();
    relay.post(&format!("/v1/key-downloads/{}", event["id"]), &json!({"status": 200})).ok();
    assert_eq!(server.status(), 200);
}
