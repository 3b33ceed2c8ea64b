//! The wanted bearers: the route, the events, the library and the program.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use mbsrelay::{Config, Gateway, Origin};
use serde_json::json;
use tempfile::TempDir;

use super::*;
use crate::harness::{Namespace, eventually, ip, wait_until};

const FILED: &str = "[[bearer]]\nid = 'a1b2c300f110'\n";

/// A shell script, which runs in a folder of its own.
struct Script(TempDir);

impl Script {
    fn new(body: &str) -> Self {
        let script = Self(tempfile::tempdir().unwrap());
        let text = format!("cd '{}'\n{body}", script.0.path().display());
        fs::write(script.path("script"), text).unwrap();
        script
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// An `[activation]` table, to which keys can be appended.
    fn table(&self) -> String {
        let script = self.path("script");
        format!("[activation]\nprogram = '/bin/sh'\narguments = [{script:?}, 'a b; $HOME']\n")
    }

    fn lines(&self, name: &str) -> Vec<String> {
        let text = fs::read_to_string(self.path(name)).unwrap_or_default();
        text.split_inclusive('\n')
            .filter_map(|line| line.strip_suffix('\n'))
            .map(Into::into)
            .collect()
    }

    /// The input of each run, once there are so many in the file `runs`.
    fn await_runs(&self, count: usize) -> Vec<Value> {
        wait_until("the program to run", || self.lines("runs").len() >= count);
        self.lines("runs").iter().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn await_end_of(&self, name: &str) {
        let id = eventually("a process ID", || self.lines(name).first().cloned());
        wait_until("the process to end", || {
            fs::read_to_string(format!("/proc/{id}/stat")).map_or(true, |it| it.contains(") Z "))
        });
    }
}

fn runs(relay: &Relay, result: &str) -> u64 {
    relay.metric(&format!("activation_runs_total{{result=\"{result}\""))
}

#[test]
fn announced_bearers_are_wanted_with_their_details_until_cancelled() {
    // The file spells the first without its PLMN.
    let relay = Relay::start(&format!("{DEAF}[[bearer]]\nid = '00a001'\n"));
    let mut events = relay.events();
    assert_eq!(column(&relay, "wanted-bearers", "id"), ["00a001"]);
    post(&relay, fixture("01")).ok();
    let details = |id, origin, areas| {
        json!({"id": id, "aliases": [], "origin": origin, "system": "lte", "interface": "absent0",
            "areas": areas, "frequencies": [9260], "qci": 65})
    };
    let wanted =
        [details(A1, "file", json!([257, 258])), details(A2, "announcement", json!([257]))];
    assert_eq!(relay.list("wanted-bearers"), wanted);
    assert_eq!(events.next("bearer_unwanted")["bearer"], "00a001");
    for bearer in wanted {
        let event = json!({"type": "bearer_wanted", "bearer": bearer["id"], "details": bearer});
        assert_eq!(events.next("bearer_wanted"), event);
    }

    post(&relay, edited("01", &[("9260", "9270")])).ok();
    assert_eq!(events.next("bearer_wanted")["details"]["frequencies"], json!([9270]));
    post(&relay, fixture("03")).ok();
    assert_eq!(column(&relay, "wanted-bearers", "id"), ["00a001"]);
    assert_eq!(events.next("bearer_unwanted")["bearer"], A1);
    assert_eq!(events.next("bearer_unwanted")["bearer"], A2);
}

#[test]
fn the_library_joins_what_two_services_say_of_one_bearer() {
    let gateway = Gateway::start(Config::parse(DEAF).unwrap()).unwrap();
    let video = edited("07", &[("00D00100F110", "00A00100F110"), (">0101<", ">0103<")]);
    for message in [fixture("01").into_bytes(), video] {
        let _ = gateway.receive_message(&message).unwrap();
    }
    let wanted = gateway.wanted_bearers();
    assert_eq!((wanted.len(), wanted[0].origin), (2, Origin::Announcement));
    assert_eq!(json!(wanted[0].areas), json!([257, 258, 259]));
    assert_eq!(wanted[0].frequencies, [9260]);
}

#[test]
fn a_bearer_that_only_a_call_names_is_wanted_while_its_group_is_subscribed() {
    let relay = Relay::start(DEAF);
    let mut events = relay.events();
    let leg = json!({"group": "sip:a", "bearer": A1, "media": "239.78.0.1:46000"});
    let subscription = json!({"id": "sip:a", "sinks": [{"media": "unix:/nonexistent/mixer"}]});
    relay.post("/v1/conversations", &leg).ok();
    assert!(relay.list("wanted-bearers").is_empty());
    for end in ["/v1/groups?id=sip:a", "/v1/conversations?group=sip:a"] {
        relay.post("/v1/groups", &subscription).ok();
        let details = events.next("bearer_wanted")["details"].take();
        assert_eq!([&details["origin"], &details["interface"]], ["conversation", "absent0"]);
        relay.delete(end).ok();
        assert_eq!(events.next("bearer_unwanted")["bearer"], A1);
    }
    relay.post("/v1/conversations", &leg).ok();
    assert_eq!(events.next("bearer_wanted")["bearer"], A1);
}

#[test]
fn the_program_runs_at_the_start_and_on_a_change_and_inherits_no_socket() {
    let script =
        Script::new("echo \"$1|$MBSRELAY_API\" >given; ls -l /proc/$$/fd >descriptors; cat >>runs");
    let relay = Relay::start(&[DEAF, FILED, &script.table()].concat());
    assert_eq!(script.await_runs(1), [json!(relay.list("wanted-bearers"))]);
    assert_eq!(script.lines("given"), [format!("a b; $HOME|http://{}", relay.address)]);
    let descriptors = script.lines("descriptors").concat();
    assert!(!descriptors.contains("socket:") && !descriptors.contains("anon"), "{descriptors}");

    post(&relay, fixture("01")).ok();
    assert_eq!(script.await_runs(2)[1], json!(relay.list("wanted-bearers")));
    relay.await_metric("activation_runs_total{result=\"succeeded\"", 2);
    // A repeat is no change, so the next run is that of the cancellation.
    post(&relay, fixture("01")).ok();
    std::thread::sleep(std::time::Duration::from_millis(400));
    post(&relay, fixture("03")).ok();
    let inputs = script.await_runs(3);
    assert_eq!(inputs[2], inputs[0]);
}

#[test]
fn changes_during_a_run_go_ahead_and_give_one_more_run_with_the_last_set() {
    let script = Script::new("cat >>runs; until [ -e go ]; do sleep 0.02; done");
    let relay = Relay::start(&format!("{DEAF}{}timeout_seconds = 60", script.table()));
    let mut events = relay.events();
    assert_eq!(script.await_runs(1), [json!([])]);
    for number in 0..3 {
        post(&relay, numbered_announcement(number)).ok();
        events.next("bearer_wanted");
        events.next("bearer_wanted");
    }
    fs::write(script.path("go"), "").unwrap();
    assert_eq!(script.await_runs(2)[1], json!(relay.list("wanted-bearers")));
}

#[test]
fn a_failure_is_logged_counted_and_tried_again() {
    let script = Script::new("cat >>runs; [ -e tried ] && exit; touch tried; exit 3");
    let relay = Relay::start(&[DEAF, FILED, &script.table()].concat());
    wait_until("a run to succeed", || runs(&relay, "succeeded") == 1);
    assert_eq!(runs(&relay, "failed"), 1);
    assert!(relay.log().contains("has not activated the bearers: it ended with exit status: 3"));
    let inputs = script.await_runs(2);
    assert_eq!(inputs[0], inputs[1]);
}

#[test]
fn a_missing_program_does_not_stop_the_gateway() {
    let relay = Relay::start(&format!("{DEAF}[activation]\nprogram = 'sh'"));
    wait_until("a run to fail", || runs(&relay, "failed") > 0);
    let beside_the_file = relay.config_file().with_file_name("sh");
    let cause = "has not activated the bearers: it cannot be run: No such file";
    assert!(relay.log().contains(&format!("{} {cause}", beside_the_file.display())));
    relay.get("/healthz").ok();
}

#[test]
fn an_overdue_program_is_killed_with_its_children() {
    let script = Script::new("trap '' TERM; sleep 60 & echo $! >>child; echo $$ >>own; wait");
    let mut relay = Relay::start(&format!("{DEAF}{}timeout_seconds = 1", script.table()));
    script.await_end_of("own");
    script.await_end_of("child");
    wait_until("the warning", || relay.log().contains("killed at its limit of 1 s"));
    relay.signal(libc::SIGTERM);
    relay.await_exit();
}

#[test]
fn stopping_kills_the_program_and_does_not_wait_for_it() {
    let script = Script::new("sleep 60 & echo $! >>child; wait");
    let mut relay = Relay::start(&format!("{DEAF}{}timeout_seconds = 600", script.table()));
    wait_until("the program to run", || !script.lines("child").is_empty());
    relay.signal(libc::SIGTERM);
    assert!(relay.await_exit().success());
    script.await_end_of("child");
}

#[test]
fn a_reload_changes_the_set_but_not_the_program() {
    let script = Script::new("cat >>runs");
    let config = |text: String| Config::parse(&text).unwrap();
    let gateway = Gateway::start(config([DEAF, &script.table()].concat())).unwrap();
    script.await_runs(1);
    let reloaded = gateway.reload(config([DEAF, FILED].concat())).unwrap();
    assert_eq!(reloaded.needs_restart, ["activation"]);
    assert_eq!(script.await_runs(2)[1][0]["id"], "a1b2c300f110");
}

#[test]
fn a_wrong_table_names_its_key() {
    for (keys, key) in [
        ("program = ''", "program"),
        ("program = ['a', 'b']", "program"),
        ("program = 'a'\narguments = [\"\\u0000\"]", "arguments"),
        ("program = 'a'\ntimeout_seconds = 0", "timeout_seconds"),
    ] {
        let error = Config::parse(&format!("[activation]\n{keys}")).unwrap_err();
        assert_eq!(error.key, Some(format!("activation.{key}")));
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_program_runs_again_when_the_interface_comes_back() {
    let _namespace = Namespace::enter_new();
    let script = Script::new("cat >>runs");
    let bearer = format!("{FILED}general_purpose = '239.77.0.1:46100'\n");
    let relay = Relay::start(&[DEAF, &bearer, &script.table()].concat());
    relay.await_metric("activation_runs_total{result=\"succeeded\"", 1);
    ip("link add absent0 up type veth peer name peer0");
    ip("link set peer0 up");
    let inputs = script.await_runs(2);
    assert_eq!(inputs[0], inputs[1]);
}

#[test]
#[ignore = "needs jq and curl"]
fn the_example_drives_a_modem_and_reports_what_it_refuses() {
    let modem = Script::new(
        r#"touch active
        case $1 in
        list) cat active ;;
        activate) [ "$2" != "$(cat refused)" ] && echo "$2" >>active && echo "$*" >>calls ;;
        deactivate) sed -i "/$2/d" active ;;
        esac"#,
    );
    let command = modem.path("modem");
    fs::write(&command, format!("#!/bin/sh\nexec sh {:?} \"$@\"", modem.path("script"))).unwrap();
    fs::set_permissions(&command, fs::Permissions::from_mode(0o700)).unwrap();
    fs::write(modem.path("refused"), A2).unwrap();
    let deploy = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");
    let example = fs::read_to_string(format!("{deploy}/config/commercial-modem.toml")).unwrap();
    let example = example
        .replace("/var/lib/mbsrelay", "state")
        .replace("\"wwan0\"", "\"absent0\"\npath = 'socket'")
        .replace("/usr/local/libexec/modem", command.to_str().unwrap())
        .replace("/usr/local/libexec", deploy);
    let http = "[http]\nlisten = '127.0.0.1:0'\ntoken = 'open-sesame'\n";
    let relay = Relay::start_file(&[&example, FILED, http].concat());
    let api = relay.with("Authorization", "Bearer open-sesame");

    wait_until("the file's bearer", || modem.lines("calls") == ["activate a1b2c300f110   "]);
    post(&api, fixture("01")).ok();
    wait_until("the refusal", || bearer(&api, A2)["impairment"] == "radio");
    assert_eq!(modem.lines("calls")[1], format!("activate {A1} 257,258 9260 65"));
    fs::write(modem.path("refused"), "").unwrap();
    wait_until("the retry", || bearer(&api, A2)["quality"] == 5);
    post(&api, fixture("03")).ok();
    wait_until("the deactivation", || modem.lines("active") == ["a1b2c300f110"]);
}
