//! Radio input: the route, and a stand-in for rt-mbms-modem.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::*;
use crate::harness::wait_until;

#[test]
fn radio_input_is_kept_and_a_wrong_one_names_its_field() {
    let relay = Relay::start(DEAF);
    let mut events = relay.events();
    put_radio(&relay, &json!({"service_areas": [257], "bearers": {A1: {"quality": 1}}})).ok();
    assert_eq!(events.next("service_areas")["areas"], json!([257]));
    assert_eq!(events.next("reception")["impairment"], "radio");
    put_radio(&relay, &json!({"bearers": {A1: {"suspending": true}}})).ok();
    let wrong = put_radio(&relay, &json!({"service_areas": [], "bearers": {A1: {"quality": 6}}}));
    assert_eq!(
        (wrong.status, &wrong.json()["field"]),
        (400, &json!(format!("bearers.{A1}.quality")))
    );
    let kept = json!({"service_areas": [257], "bearers": {A1: {"quality": 1, "suspending": true}}});
    assert_eq!(relay.get("/v1/radio").json(), kept);
}

/// The counters of one of the modem's channels.
#[derive(Clone, Copy)]
struct Blocks {
    errors: u32,
    received: u32,
}

impl Blocks {
    const NONE: Self = Self { errors: 0, received: 0 };

    /// The modem counts from 1.
    fn rate(self) -> f64 {
        f64::from(self.errors) / f64::from(1 + self.received)
    }
}

/// What a stand-in for the modem knows. Whatever its state, it goes on listing the last channels.
struct Modem {
    /// `None` while it has crashed.
    state: Option<&'static str>,
    tmgi: &'static str,
    mcch: Blocks,
    /// The readings of the second MCH, which are given in turn.
    mch: Vec<Blocks>,
    /// Whether a subframe of that MCH has ever been decoded.
    present: bool,
    /// Other builds count from 0.
    has_no_number: bool,
    polls: usize,
}

impl Modem {
    fn good() -> Self {
        Self {
            state: Some("synchronized"),
            tmgi: A1,
            mcch: Blocks { errors: 0, received: 1 },
            mch: vec![Blocks { errors: 2, received: 99 }],
            present: true,
            has_no_number: false,
            polls: 0,
        }
    }

    fn answer(&mut self, route: &str) -> Option<String> {
        let state = self.state?;
        let channel = |blocks: Blocks, present: Value| json!({"bler": blocks.rate(), "ber": 0.0, "mcs": 9, "present": present});
        let answer = match route.strip_prefix("/modem-api/")? {
            "status" => {
                self.polls += 1;
                json!({"state": state, "cell_id": 1, "nof_prb": 25, "cfo": 3.5, "cinr_db": 21.5})
            }
            "mch_info" => json!([{"mcs": 2, "mtchs": []},
                {"mcs": 9, "mtchs": [{"tmgi": self.tmgi, "lcid": 1, "dest": GPMS}]}]),
            "mcch_status" => channel(self.mcch, json!(1)),
            "mch_status/0" => channel(Blocks { errors: 90, received: 99 }, json!(true)),
            "mch_status/1" if self.has_no_number => {
                return Some(r#"{"ber":0,"bler":-nan,"mcs":9,"present":true}"#.into());
            }
            "mch_status/1" => channel(self.mch[self.polls % self.mch.len()], json!(self.present)),
            _ => return None,
        };
        Some(answer.to_string())
    }
}

/// A gateway with two bearers, and the modem that it polls.
struct Receiver {
    relay: Relay,
    modem: Arc<Mutex<Modem>>,
}

impl Receiver {
    fn start(modem: Modem) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let modem = Arc::new(Mutex::new(modem));
        let served = modem.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let route = head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or("");
                let (status, body) = match served.lock().unwrap().answer(route) {
                    None => continue,
                    Some(body) if head.contains(&"authorization: Bearer key".into()) => (200, body),
                    Some(_) => (401, String::new()),
                };
                let length = body.len();
                let _ =
                    write!(stream, "HTTP/1.1 {status} -\r\nContent-Length: {length}\r\n\r\n{body}");
            }
        });
        let bearers = format!("[[bearer]]\nid = '{A1}'\n[[bearer]]\nid = '{A2}'\n");
        let radio = format!("[radio]\nmodem = '{address}'\ntoken = 'key'\ninterval_ms = 100\n");
        Self { relay: Relay::start(&[DEAF, &bearers, &radio].concat()), modem }
    }

    #[track_caller]
    fn await_quality(&self, quality: u8) {
        wait_until(&format!("quality {quality}"), || bearer(&self.relay, A1)["quality"] == quality);
    }

    /// The quality is good, and then becomes `quality` as the modem changes.
    #[track_caller]
    fn check_change_to(modem: Modem, quality: u8) {
        let receiver = Self::start(Modem::good());
        receiver.await_quality(4);
        *receiver.modem.lock().unwrap() = modem;
        receiver.await_quality(quality);
    }
}

#[test]
fn the_modem_gives_each_bearer_its_quality() {
    let receiver = Receiver::start(Modem::good());
    receiver.await_quality(4);
    // The modem does not list it.
    assert_eq!(bearer(&receiver.relay, A2)["quality"], 0);
    receiver.modem.lock().unwrap().mch = vec![Blocks { errors: 20, received: 99 }];
    receiver.await_quality(1);
    receiver.modem.lock().unwrap().mch = vec![Blocks { errors: 0, received: 99 }];
    receiver.await_quality(5);
}

#[test]
fn a_modem_that_has_lost_the_cell_or_crashed_receives_nothing() {
    for state in [Some("searching"), Some("syncing"), None] {
        Receiver::check_change_to(Modem { state, ..Modem::good() }, 0);
    }
}

#[test]
fn a_channel_that_is_not_decoded_has_no_errors_but_is_not_good() {
    Receiver::check_change_to(
        Modem { mch: vec![Blocks::NONE], present: false, ..Modem::good() },
        0,
    );
    Receiver::check_change_to(Modem { has_no_number: true, ..Modem::good() }, 0);
}

#[test]
fn old_channels_do_not_count_while_the_mcch_is_lost() {
    let mcch = Blocks { errors: 1, received: 1 };
    Receiver::check_change_to(Modem { mcch, mch: vec![Blocks::NONE], ..Modem::good() }, 0);
}

#[test]
fn a_tmgi_with_a_plmn_index_is_matched_on_its_service_id() {
    let receiver = Receiver::start(Modem { tmgi: "00a001020000", ..Modem::good() });
    receiver.await_quality(4);
    assert_eq!(bearer(&receiver.relay, A2)["quality"], 0);
    // The same service ID in another network is another bearer.
    receiver.modem.lock().unwrap().tmgi = "00a00100f220";
    receiver.await_quality(0);
}

#[test]
fn one_bad_block_just_after_a_reset_does_not_turn_a_bearer_bad() {
    let (unlucky, usual) = (Blocks { errors: 1, received: 1 }, Blocks { errors: 2, received: 99 });
    // The very first poll is unlucky too.
    let receiver =
        Receiver::start(Modem { mch: vec![usual, unlucky, usual, usual], ..Modem::good() });
    wait_until("many polls", || {
        let status = bearer(&receiver.relay, A1);
        assert!(status["quality"].is_null() || status["quality"] == 4, "{status}");
        receiver.modem.lock().unwrap().polls > 30
    });
    assert_eq!(bearer(&receiver.relay, A1)["quality"], 4);
}
