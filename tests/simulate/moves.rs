//! Unicast and multicast following the reports, in the middle of a talk burst.

use std::time::Duration;

use mbsrelay::__internal::simulate::scenario::{Action, Step};
use mbsrelay::__internal::simulate::{Datagram, News};
use mbsrelay::__internal::wire::signalling::Status;
use mbsrelay::Flow;

use crate::rig::*;
use crate::support::step;

/// The group is on a second bearer too, which is 300 ms behind.
fn two_bearers() -> String {
    let second = format!(
        "[[bearer]]\nid = '{SECOND}'\ngeneral_purpose = '239.78.0.1:46100'\n\
         pool = '239.78.1.10:46000'\ndelay = 0.3"
    );
    one_burst(&second)
        .replace(&format!("bearer = \"{FIRST}\""), &format!("bearer = ['{SECOND}', '{FIRST}']"))
}

fn voice<'a>(rig: &'a Rig, way: &'a str) -> impl Iterator<Item = &'a Datagram> {
    rig.sent.iter().filter(move |it| it.flow == Some(Flow::Media) && kind(it) == way)
}

#[test]
fn a_bearer_is_used_from_the_first_listening_report_and_unicast_goes_on() {
    let mut rig = Rig::new(&one_burst(""));
    assert_eq!(rig.run(1010), ["ann", "bob"]);
    rig.report("ann", hears(FIRST, true));
    assert_eq!(rig.run(0), ["map 0"]);
    assert_eq!(rig.run(20), ["ann", "bob", "voice 0"]);
}

#[test]
fn not_listening_pages_and_brings_unicast_back_with_the_next_packet() {
    for status in [hears_call(FIRST, "call", false), hears(FIRST, false)] {
        let mut rig = Rig::on_multicast(&one_burst(""));
        rig.report("ann", status);
        assert_eq!(rig.run(0), ["paging 0"]);
        assert_eq!(rig.sent.last().unwrap().destination.to_string(), "239.77.1.10:46002");
        assert_eq!(rig.run(20), ["ann", "bob", "voice 0"]);
        let moves = std::iter::from_fn(|| rig.server.take_news()).filter_map(|news| match news {
            News::Moved { user, to_multicast, .. } => Some((user, to_multicast)),
            _ => None,
        });
        assert_eq!(moves.collect::<Vec<_>>(), [(uri("ann"), true), (uri("ann"), false)]);
    }
}

#[test]
fn suspending_and_deleting_move_everyone_and_unmap_until_they_are_withdrawn() {
    for system in ["", "system = '5g'"] {
        let mut rig = Rig::on_multicast(&one_burst(system));
        rig.report("bob", warning(true));
        assert_eq!(rig.run(0), ["paging 0", "unmap 0"]);
        assert_eq!(kind(rig.sent.last().unwrap()), "unmap 0");
        assert_eq!(rig.run(400), ["ann", "bob", "unmap 0"]);
        rig.report("ann", hears(FIRST, true));
        assert_eq!(rig.run(2000), ["ann", "bob"]);
        rig.report("bob", warning(false));
        assert_eq!(rig.run(20), ["ann", "bob", "map 0", "voice 0"]);
    }
}

#[test]
fn a_suspension_that_took_effect_ends_with_listening() {
    let mut rig = Rig::on_multicast(&one_burst(""));
    rig.report("ann", warning(true));
    rig.report("ann", hears(FIRST, false));
    rig.run(1000);
    assert_eq!(rig.run(1000), ["ann", "bob"]);
    rig.report("ann", hears(FIRST, true));
    assert_eq!(rig.run(0), ["map 0"]);
}

#[test]
fn leaving_a_call_brings_unicast_back_and_no_other_notification_moves_anyone() {
    let mut rig = Rig::on_multicast(&one_burst("system = '5g'\nmode = 'multicast'"));
    let join = |joined, call: Option<&str>| Status::Join {
        joined,
        bearer: FIRST.parse().unwrap(),
        call: call.map(uri),
    };
    assert_eq!(rig.report("bob", join(true, Some("call"))), 200);
    assert_eq!(rig.report("ann", join(false, None)), 200);
    assert_eq!(rig.run(20), ["bob", "voice 0"]);
    rig.report("ann", join(false, Some("call")));
    assert_eq!(rig.run(20), ["ann", "bob", "paging 0", "voice 0"]);
}

#[test]
fn a_cancellation_pages_and_unmaps() {
    let mut rig = Rig::on_multicast(&(one_burst("") + &step(1.01, "cancel")));
    assert_eq!(rig.run(20), ["ann", "bob", "paging 0", "unmap 0"]);
    assert_eq!(rig.report("ann", hears(FIRST, true)), 403);
}

#[test]
fn each_conversation_starts_on_unicast_and_its_end_pages_nobody() {
    let text = one_burst("").replace("talk = 60", "talk = 1\npause = 2") + "[timers]\nt15 = 1";
    let mut rig = Rig::on_multicast(&text);
    assert_eq!(rig.run(2000), ["bob", "map 0", "unmap 0", "voice 0"]);
    assert_eq!(rig.run(1000), ["ann", "bob", "map 0", "voice 0"]);
}

#[test]
fn two_bearers_carry_the_same_packets_the_delay_apart() {
    let mut rig = Rig::new(&two_bearers());
    rig.report("ann", hears(FIRST, true));
    rig.report("bob", hears(SECOND, true));
    rig.server.release(Duration::from_secs(2));
    rig.run(9000);
    assert_eq!([0, 1].map(|n| voice(&rig, &format!("voice {n}")).count()), [85, 85]);
    for (first, second) in voice(&rig, "voice 0").zip(voice(&rig, "voice 1")) {
        assert_eq!((&first.payload, (second.at - first.at).as_millis()), (&second.payload, 300));
    }
    assert!(rig.sent.is_sorted_by_key(|datagram| datagram.at));
    assert_eq!(
        rig.sent.iter().filter(|it| it.flow == Some(Flow::Media) && !it.is_copy).count(),
        85
    );
}

#[test]
fn one_bearer_is_enough_for_a_call_but_leaving_a_general_purpose_subchannel_withdraws_all() {
    let mut rig = Rig::on_multicast(&two_bearers());
    rig.report("ann", hears(SECOND, true));
    rig.report("ann", hears_call(SECOND, "call", true));
    rig.report("ann", hears_call(FIRST, "call", false));
    assert_eq!(rig.run(20), ["bob", "voice 0"]);
    rig.report("ann", hears(FIRST, false));
    assert_eq!(rig.run(20), ["ann", "bob", "paging 0", "voice 0"]);
}

#[test]
fn a_cut_bearer_is_silent_and_moves_nobody_until_it_is_restored_at_run_time() {
    let mut rig = Rig::on_multicast(&(one_burst("") + &step(1.01, "cut")));
    assert_eq!(rig.run(1000), ["bob"]);
    let bearer = FIRST.parse().unwrap();
    let step = Step {
        at: Duration::ZERO,
        action: Action::Restore,
        bearer,
        user: None,
        areas: None,
        via: None,
        monitoring: None,
    };
    assert!(rig.server.schedule(Step { bearer: SECOND.parse().unwrap(), ..step.clone() }).is_err());
    rig.server.schedule(step).unwrap();
    assert_eq!(rig.run(20), ["bob", "voice 0"]);
    assert_eq!(rig.server.groups().next().unwrap().1.lost, 50 + 2);
}

#[test]
fn floor_taken_is_repeated_for_a_user_who_comes_to_a_shared_port_in_mid_burst() {
    let rig = Rig::on_multicast(&one_burst("system = '5g'\ngroups_per_port = 2"));
    assert_eq!(floor_times(&rig), [300, 500]);
}

/// In milliseconds, when floor control went on a bearer.
fn floor_times(rig: &Rig) -> Vec<u128> {
    let floor = rig.sent.iter().filter(|it| it.flow == Some(Flow::Floor) && it.bearer.is_some());
    floor.map(|it| it.at.as_millis()).collect()
}

#[test]
fn the_first_talker_waits_for_the_set_up_time_after_a_map_that_a_report_has_caused() {
    let mut rig = Rig::new(&one_burst(""));
    assert!(rig.run(100).is_empty());
    rig.report("ann", hears(FIRST, true));
    assert_eq!(rig.run(299), ["map 0"]);
    rig.run(1);
    assert_eq!(floor_times(&rig), [400]);
}

#[test]
fn a_user_without_unicast_who_reports_too_late_for_floor_taken_gets_it_then() {
    let mut rig = Rig::new(&one_burst("").replace(", unicast = '127.0.0.1:47000'", ""));
    rig.run(1000);
    rig.report("ann", hears(FIRST, true));
    rig.run(100);
    rig.report("ann", hears_call(FIRST, "call", true));
    rig.run(100);
    assert_eq!(floor_times(&rig), [1100]);
}
