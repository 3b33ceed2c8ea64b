//! When each report is sent, in virtual time.

use mbsrelay::__internal::model::ConversationKey;
use mbsrelay::__internal::signalling::*;
use mbsrelay::__internal::wire::Service;

use crate::support::*;

fn in_call(sample: &str, bearer: &str) -> Device {
    let mut device = Device::after(&[sample]);
    device.start("g", bearer).reports();
    device
}

fn cancel_session(device: &mut Device) -> &mut Device {
    device.apply(&message([multicast(B1, None, None)]))
}

#[test]
fn listening_waits_for_the_last_of_announcement_area_and_quality() {
    let mut device = Device::default();
    says!(device.radio(r#"{"service_areas": [9]}"#).quality(A1, 0).receive(fixture("01")));
    says!(device.radio(r#"{"service_areas": [258]}"#));
    says!(device.quality(A1, 4).wait(2000), "listening {A1}");
    says!(
        device.receive(fixture("01")).quality(A1, 3).radio(r#"{"service_areas": [257]}"#),
        "listening {A1}"
    );
}

#[test]
fn a_map_is_reported_once_and_only_with_a_call_uri() {
    let mut device = Device::after(&["01"]);
    says!(device.map("g", A2), "listening {A2} sip:g");
    says!(device.wait(500).map("g", A2));
    device.client.mapped(device.now, CallMapping { call: None, ..mapping("h", A2) });
    says!(device);
    says!(device.start("h", A2), "listening {A2} sip:h");
}

#[test]
fn a_map_that_comes_before_its_announcement_is_reported_after_it() {
    let mut device = Device::default();
    says!(device.map("g", A2));
    says!(device.receive(fixture("01")), "listening {A1}", "listening {A2} sip:g");
}

#[test]
fn a_call_only_on_a_bearer_that_is_not_received_is_reported_not_listening() {
    let mut device = Device::after(&["01"]);
    says!(device.quality(A2, 0).start("g", A2), "not-listening {A2} sip:g");
    says!(device.start("g", A2));
    says!(device.start("h", A1).start("h", A2), "listening {A1} sip:h");
    says!(device.quality(A2, 5).wait(2000), "listening {A2} sip:g", "listening {A2} sip:h");
}

#[test]
fn a_bearer_announcement_is_acknowledged_with_the_present_status() {
    let mut device = Device::after(&["01"]);
    for bearer in [A1, A2, "ffffff"] {
        device.client.bearer_announcement_heard(&id(bearer));
    }
    says!(device, "listening {A1}");
    device.quality(A1, 0).reports();
    device.client.bearer_announcement_heard(&id(A1));
    says!(device, "not-listening {A1}");
}

#[test]
fn a_cancellation_reports_the_call_then_the_subchannel_and_ends_the_leg() {
    let mut device = in_call("01", A1);
    says!(device.receive(fixture("03")), "not-listening {A1} sip:g", "not-listening {A1}");
    says!(device.receive(fixture("03")));
    says!(device.receive(fixture("01")), "listening {A1}");
}

#[test]
fn a_cancellation_is_not_reported_if_listening_never_was() {
    let mut device = Device::default();
    says!(device.quality(A1, 0).receive(fixture("01")).receive(fixture("03")));
}

#[test]
fn bad_reception_reports_the_subchannel_alone_if_there_is_one() {
    let mut device = in_call("01", A1);
    says!(device.quality(A1, 1), "not-listening {A1}");
    says!(device.quality(A1, 0));
    says!(device.quality(A1, 5).wait(2000), "listening {A1}", "listening {A1} sip:g");
}

#[test]
fn bad_reception_of_a_media_only_bearer_reports_each_call() {
    let mut device = in_call("01", A2);
    device.start("h", A2).reports();
    says!(device.quality(A2, 1), "not-listening {A2} sip:g", "not-listening {A2} sip:h");
}

#[test]
fn leaving_the_area_or_an_update_that_removes_it_is_reported() {
    let mut device = Device::after(&["01"]);
    says!(device.radio(r#"{"service_areas": []}"#), "not-listening {A1}");
    says!(device.radio(r#"{"service_areas": [258]}"#), "listening {A1}");
    says!(device.receive(fixture("02")), "not-listening {A1}");
}

#[test]
fn an_unmap_is_reported_only_for_a_call_that_was_listened_to() {
    let mut device = in_call("01", A2);
    says!(device.unmap("g", A2), "not-listening {A2} sip:g");
    says!(device.unmap("g", A2).start("h", A2).unmap("h", A2));
}

#[test]
fn a_new_call_uri_withdraws_the_old_one() {
    let mut device = in_call("01", A2);
    device
        .client
        .mapped(device.now, CallMapping { call: Some(uri("sip:next")), ..mapping("g", A2) });
    says!(device, "not-listening {A2} sip:g", "listening {A2} sip:next");
}

#[test]
fn suspension_is_warned_of_and_withdrawn() {
    let mut device = Device::after(&["01"]);
    says!(device.suspending(A1, true), "suspending {A1}");
    says!(device.suspending(A1, true).quality(A1, 4));
    says!(device.suspending(A1, false), "not-suspending {A1}");
}

#[test]
fn suspension_needs_listening_and_an_absent_flag_means_report() {
    let mut device = Device::after(&["01"]);
    says!(device.suspending(A2, true));
    says!(device.start("g", A2), "listening {A2} sip:g", "suspending {A2}");
    says!(device.unmap("g", A2), "not-listening {A2} sip:g");
    says!(device.suspending(A2, false), "not-suspending {A2}");
}

#[test]
fn a_suspension_that_happens_ends_with_listening_alone() {
    let mut device = Device::after(&["01"]);
    device.suspending(A1, true).reports();
    says!(device.quality(A1, 0), "not-listening {A1}");
    says!(device.wait(5000).quality(A1, 4).wait(2000), "listening {A1}");
    says!(device.suspending(A1, false));
}

#[test]
fn devices_told_not_to_warn_spread_their_reports_of_the_loss() {
    let delays: std::collections::BTreeSet<_> = (0..8)
        .map(|seed| {
            let client = Client::new(Settings { seed });
            let mut device = Device { client, ..Device::default() };
            device.receive(fixture("02")).reports();
            says!(device.suspending(A1, true));
            says!(device.quality(A1, 0));
            let delay = device.client.next_deadline();
            says!(device.wait(400), "not-listening {A1}");
            delay
        })
        .collect();
    assert!(delays.len() > 4);
}

#[test]
fn a_cancelled_session_is_deleted_then_not_listened_to_then_left() {
    says!(
        cancel_session(&mut in_call("04", B1)),
        "deleting {B1}",
        "not-listening {B1} sip:g",
        "not-listening {B1}",
        "ue-session-leave {B1} sip:g",
        "ue-session-leave {B1}",
    );
}

#[test]
fn a_coming_release_is_warned_of_and_called_off() {
    let mut device = Device::after(&["04"]);
    says!(device.suspending(B1, true), "deleting {B1}");
    says!(device.suspending(B1, false), "not-deleting {B1}");
}

#[test]
fn false_flags_silence_joins_and_deletions_but_absent_ones_do_not() {
    let mut device = Device::default();
    says!(device.receive(edited("04", &[(">true<", ">false<")])), "listening {B1}");
    says!(device.suspending(B1, true));
    says!(cancel_session(&mut device), "not-listening {B1}");
    let bare = message([multicast(B1, Some(&[1]), Some(3))]);
    says!(device.apply(&bare), "ue-session-join {B1}", "listening {B1}", "deleting {B1}");
}

#[test]
fn a_call_is_joined_once_however_often_it_is_mapped() {
    let mut device = Device::after(&["04"]);
    says!(device.start("g", B1), "ue-session-join {B1} sip:g", "listening {B1} sip:g");
    says!(device.unmap("g", B1), "not-listening {B1} sip:g");
    says!(device.start("g", B1), "listening {B1} sip:g");
}

#[test]
fn losing_a_session_leaves_it_and_regaining_it_joins_again() {
    let mut device = in_call("04", B1);
    says!(
        device.radio(r#"{"service_areas": [1]}"#),
        "not-listening {B1}",
        "ue-session-leave {B1} sip:g",
        "ue-session-leave {B1}",
    );
    says!(
        device.radio(r#"{"service_areas": [513]}"#),
        "ue-session-join {B1}",
        "listening {B1}",
        "ue-session-join {B1} sip:g",
        "listening {B1} sip:g",
    );
}

#[test]
fn moving_reports_the_new_bearer_then_the_old_then_the_calls_again() {
    let mut device = Device::default();
    let bearers = [
        lte("000001", Some(&[1]), Some(3)),
        lte("000002", Some(&[2]), Some(3)),
        lte("000003", Some(&[1, 2]), None),
    ];
    device.radio(r#"{"service_areas": [1]}"#).apply(&message(bearers));
    device.start("stays", "000003").start("lost", "000001").reports();
    says!(
        device.radio(r#"{"service_areas": [2]}"#),
        "listening 000002",
        "not-listening 000001",
        "not-listening 000001 sip:lost",
        "listening 000003 sip:stays",
    );
}

#[test]
fn calls_stay_withdrawn_until_a_subchannel_is_back() {
    let mut device = in_call("01", A2);
    says!(device.quality(A1, 0), "not-listening {A1}");
    says!(device.quality(A1, 5).wait(2000), "listening {A1}", "listening {A2} sip:g");
}

#[test]
fn losing_one_leg_repeats_the_other() {
    let mut device = in_call("01", A2);
    device.start("g", A1).reports();
    says!(device.unmap("g", A2), "not-listening {A2} sip:g", "listening {A1} sip:g");
}

#[test]
fn one_report_is_in_flight_for_each_psi() {
    let mut device = Device::default();
    device.receive(fixture("04")).receive(fixture("09"));
    let (first, second) =
        (device.client.poll_report().unwrap(), device.client.poll_report().unwrap());
    assert_ne!(first.1.psi, second.1.psi);
    assert!(device.client.poll_report().is_none());
    for (ticket, _) in [first, second] {
        device.client.report_finished(device.now, ticket, Outcome::Accepted);
    }
    says!(device, "listening {B1}");
}

#[test]
fn an_unanswered_report_backs_off_and_is_rebuilt_from_the_present() {
    let mut device = Device::default();
    device.receive(fixture("01"));
    for seconds in [1, 2, 4, 8, 16, 32, 32] {
        let report = device.answer(Outcome::of_status(408)).unwrap();
        assert_eq!(describe(&report), format!("listening {A1}"));
        says!(device.wait(seconds * 1000 - 1));
        device.wait(1);
    }
    // "Listening" may have arrived, so it must be taken back.
    says!(device.quality(A1, 0), "not-listening {A1}");
}

#[test]
fn a_refused_report_holds_up_no_other_and_is_tried_while_the_call_lasts() {
    let mut device = Device::after(&["01"]);
    device.start("g", A2).answer(Outcome::of_status(403)).unwrap();
    says!(device.start("h", A2), "listening {A2} sip:h");
    for seconds in [1, 2, 4, 8, 16, 32, 32] {
        says!(device.wait(seconds * 1000 - 1));
        let again = device.wait(1).answer(Outcome::Refused).unwrap();
        assert_eq!(describe(&again), format!("listening {A2} sip:g"));
    }
    says!(device.unmap("g", A2));
    assert_eq!(device.client.next_deadline(), None);
}

#[test]
fn a_refused_report_is_not_taken_as_accepted_and_goes_again_when_asked() {
    let mut device = Device::default();
    device.receive(fixture("01")).start("g", A2);
    for _ in 0..8 {
        while device.answer(Outcome::Refused).is_some() {}
        assert_eq!(device.client.reported(&device.stored(A1)), None);
        device.wait(20_000);
    }
    while device.answer(Outcome::Refused).is_some() {}
    device.client.retry_refused(&voice("g").group);
    says!(device, "listening {A2} sip:g");
    says!(device.wait(32_000), "listening {A1}");
}

#[test]
fn a_refused_join_gives_way_to_listening_and_then_goes_again() {
    let mut device = Device::after(&["04"]);
    device.start("g", B1);
    (0..4).for_each(|_| _ = device.wait(4000).answer(Outcome::Refused).unwrap());
    says!(device, "listening {B1} sip:g", "ue-session-join {B1} sip:g");
}

#[test]
fn a_refused_report_on_a_call_that_has_ended_is_given_up() {
    let mut device = in_call("01", A2);
    device.unmap("g", A2);
    assert_eq!((0..100).filter_map(|_| device.wait(32_000).answer(Outcome::Refused)).count(), 4);
}

#[test]
fn each_services_call_is_reported_to_its_own_server() {
    let mut device = Device::after(&["01"]);
    device.receive(edited("07", &[("00D00100F110", "00A00100F110")])).reports();
    let video = ConversationKey { service: Service::Mcvideo, ..voice("g") };
    let servers = |device: &mut Device| -> Vec<_> {
        let reports = device.reports().into_iter();
        reports.map(|report| (report.dialect.service, describe(&report))).collect()
    };
    let [listening, deaf] = ["listening", "not-listening"].map(|it| format!("{it} {A1} sip:g"));
    assert_eq!(servers(device.map("g", A1)), [(Service::Mcptt, listening.clone())]);
    device.client.mapped(device.now, CallMapping { key: video.clone(), ..mapping("g", A1) });
    assert_eq!(servers(&mut device), [(Service::Mcvideo, listening)]);
    device.client.unmapped(device.now, &video, &id(A1));
    assert_eq!(servers(&mut device), [(Service::Mcvideo, deaf)]);
}

#[test]
fn many_calls_follow_their_bearer_a_few_at_a_time_and_reports_wait_for_them() {
    let mut device = Device::after(&["01"]);
    (0..3200).for_each(|n| _ = device.start(&format!("g{n}"), A1));
    device.reports();
    let turns = |device: &mut Device| {
        assert!(!device.client.has_report());
        (0..).take_while(|_| device.client.continue_change(device.now)).count()
    };
    assert!(turns(device.quality(A1, 0)) >= 99);
    device.answer(Outcome::Accepted).unwrap();
    assert!(turns(&mut device) >= 99);
    says!(device);
    assert_eq!(device.quality(A1, 5).wait(2000).reports().len(), 3201);
    assert!(turns(device.receive(fixture("03"))) >= 99);
    assert_eq!(device.reports().len(), 3201);
}

#[test]
fn a_last_report_to_a_dead_server_is_given_up() {
    let mut device = Device::after(&["01"]);
    device.receive(fixture("03"));
    let attempts = (0..100).filter_map(|_| device.wait(32_000).answer(Outcome::Unanswered));
    assert_eq!(attempts.count(), 10);
}

#[test]
fn current_reports_include_a_missed_cancellation() {
    let mut device = Device::after(&["01", "04", "03"]);
    device.start("g", B1).suspending(B1, true).reports();
    let current: Vec<_> = device.client.current_reports().iter().map(describe).collect();
    let expected = [
        format!("ue-session-join {B1}"),
        format!("listening {B1}"),
        format!("not-listening {A1}"),
        format!("ue-session-join {B1} sip:g"),
        format!("listening {B1} sip:g"),
        format!("deleting {B1}"),
    ];
    assert_eq!(current, expected);
    says!(device);
}

#[test]
fn among_ten_thousand_calls_an_input_touches_only_its_own() {
    let name = |n: u32| format!("{:06x}", n % 1000);
    let mut device = Device::default();
    device.apply(&message((0..1000).map(|n| lte(&name(n), Some(&[1]), (n == 0).then_some(3)))));
    (0..10_000).for_each(|n| _ = device.map(&format!("g{n}"), &name(n)));
    assert_eq!(device.reports().len(), 10_001);
    says!(device.unmap("g5", "000005"), "not-listening 000005 sip:g5");
    assert_eq!(device.quality("000007", 0).reports().len(), 10);
    assert_eq!(device.wait(2000).reports().len(), 10_000 - 11);
}
