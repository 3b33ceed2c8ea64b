//! The user's ID in each service, and logging off.

use super::headers::refusal;
use super::restart::Folder;
use super::*;

fn users(video: &str) -> String {
    format!("{DEAF}[signalling]\nuser = {{ mcptt = 'sip:voice@a', mcvideo = '{video}' }}\n")
}

/// A sample whose info part does not count.
fn without_user(sample: &str) -> Vec<u8> {
    edited(sample, &[("-request-uri", "-other")])
}

#[test]
fn each_service_reports_under_its_own_id_and_keeps_its_announcements_while_that_stays() {
    let folder = Folder::new();
    let relay = folder.relay(&users("sip:video@a"));
    ["01", "07"].into_iter().for_each(|sample| _ = post(&relay, without_user(sample)).ok());
    drop(relay);

    let relay = folder.relay(&users("sip:video@a"));
    let bodies = column(&relay, "reports", "body");
    assert!(bodies[0].contains("<mcpttURI>sip:voice@a<"), "{bodies:?}");
    assert!(bodies[1].contains("<mcvideoURI>sip:video@a<"), "{bodies:?}");
    drop(relay);
    assert_eq!(column(&folder.relay(&users("sip:other@a")), "bearers", "id"), [A1, A2]);
}

#[test]
fn a_wrong_user_is_refused_by_its_key() {
    for (keys, cause) in [
        ("user.mcdata = 'nobody'", "signalling.user.mcdata"),
        ("user.voice = 'sip:a'", "mcptt"),
        ("user = 7", "a URI"),
    ] {
        assert!(refusal(keys).contains(cause), "{}", refusal(keys));
    }
}

#[test]
fn forgotten_announcements_stay_forgotten_over_a_restart_and_the_files_bearer_stays() {
    let (folder, file) = (Folder::new(), format!("{DEAF}[[bearer]]\nid = '{A2}'\n"));
    let relay = folder.relay(&file);
    ["01", "05", "07"].into_iter().for_each(|sample| _ = post(&relay, fixture(sample)).ok());
    assert_eq!(relay.delete(&format!("/v1/announcements?bearer={A1}")).status, 400);
    let mut events = relay.events();
    (0..2).for_each(|_| assert_eq!(relay.delete("/v1/announcements").status, 204));
    assert_eq!(events.next("cancelled")["bearer"], A1);
    assert_eq!(column(&relay, "bearers", "id"), [A2]);
    drop(relay);

    let relay = folder.relay(&file);
    assert_eq!(column(&relay, "bearers", "id"), [A2]);
    assert_eq!(bearer(&relay, A2)["announcements"], serde_json::json!([]));
}
