//! Storing, saving and restoring announcements.

use mbsrelay::__internal::signalling::*;
use mbsrelay::__internal::wire::signalling::*;

use crate::support::*;

#[test]
fn a_plan_can_be_saved_before_it_takes_effect_and_restored() {
    let mut device = Device::after(&["01", "04", "05", "07", "08", "09"]);
    let before = device.ids();
    let plan = device.client.prepare(&announcements(fixture("06"))).unwrap();
    let after = device.client.announcements().chain(plan.changes().filter_map(|(_, new)| new));
    let saved = serde_json::to_string(&after.collect::<Vec<_>>()).unwrap();
    assert_eq!((device.ids(), device.events()), (before, vec![]));
    assert!(!saved.contains("ARoFAVoX") && saved.contains(&0x5a17_c3e1.to_string()));
    device.client.commit(device.now, plan).unwrap();

    let mut restarted = Device::default();
    restarted.client.restore(restarted.now, serde_json::from_str(&saved).unwrap()).unwrap();
    assert!(restarted.client.announcements().eq(device.client.announcements()));
    assert_eq!(restarted.events().len(), 9);
}

#[test]
fn after_a_restart_the_server_is_told_of_a_bearer_that_is_no_longer_received() {
    let saved = vec![Device::after(&["01"]).stored(A1)];
    let mut device = Device::default();
    device.quality(A1, 0).client.restore(Default::default(), saved).unwrap();
    says!(device, "not-listening {A1}");
}

#[test]
fn a_saved_subchannel_that_is_not_multicast_is_refused() {
    let mut saved = Device::after(&["01"]).stored(A1);
    saved.gpms.as_mut().unwrap().address = "192.0.2.1:5".parse().unwrap();
    assert!(Client::default().restore(Default::default(), vec![saved]).is_err());
}

#[test]
fn a_repeat_changes_nothing_and_a_stale_plan_is_refused() {
    let mut device = Device::after(&["01"]);
    assert_eq!(device.client.prepare(&announcements(fixture("01"))).unwrap().changes().count(), 0);
    let stale = device.client.prepare(&announcements(fixture("02"))).unwrap();
    device.receive(fixture("03"));
    assert_eq!(device.client.commit(device.now, stale), Err(Refusal::Overtaken));
}

#[test]
fn a_message_that_would_pass_the_limit_is_refused_whole() {
    let bearer = |n: usize, areas| lte(&format!("{n:06x}"), areas, None);
    let mut device = Device::default();
    device.apply(&message((0..MAX_BEARERS).map(|n| bearer(n, Some(&[1])))));
    let too_many = message([bearer(0, None), bearer(5000, Some(&[1])), bearer(5001, Some(&[1]))]);
    assert_eq!(device.client.prepare(&too_many).unwrap_err(), Refusal::Full("bearers", 4096));
    device.apply(&message([bearer(5000, Some(&[1])), bearer(0, None)]));
    assert_eq!(device.ids().len(), MAX_BEARERS);
}

#[test]
fn services_and_systems_are_kept_apart() {
    let mut device = Device::after(&["01"]);
    device
        .receive(edited("07", &[("00D00100F110", A1)]))
        .receive(edited("04", &[("00B00100F110", A1)]));
    assert_eq!(device.client.announcements_of(&id(A1)).count(), 3);
    assert_eq!(device.receive(fixture("03")).ids(), [A1, A1]);
}

#[test]
fn an_update_without_sdp_or_psi_keeps_the_old_ones() {
    let mut device = Device::after(&["01"]);
    let old = device.stored(A1);
    let update = message([lte(A1, Some(&[5]), Some(3))]);
    let bare = Announcements { media_descriptions: None, parties: Parties::default(), ..update };
    says!(device.apply(&bare), "listening {A1}");
    let new = device.stored(A1);
    assert_eq!(
        (new.gpms, new.media_descriptions, new.psi),
        (old.gpms, old.media_descriptions, old.psi)
    );
    assert_eq!(new.bearer.frequency, None);
}

#[test]
fn a_subchannel_that_moves_goes_or_changes_server_is_reported() {
    let mut device = Device::after(&["01"]);
    says!(device.receive(edited("01", &[("40100", "40102")])), "listening {A1}");
    let media_only = [("<GPMS>3</GPMS>", ""), ("40100", "9")];
    says!(device.receive(edited("01", &media_only)), "not-listening {A1}");
    device.receive(fixture("01")).start("g", A2).reports();
    let reports = device.receive(edited("01", &[("sip:mbms@", "sip:other@")])).reports();
    assert_eq!(reports.len(), 2);
    assert!(reports.iter().all(|r| r.psi == Some(uri("sip:other@mcptt.example.org"))));
}

#[test]
fn the_mbs_half_alone_replaces_or_cancels_both_halves() {
    let (session, bearer) = ("00b00200f110", "00a00300f110");
    let after = |element| Device::after(&["05"]).apply(&message([element])).ids();
    assert_eq!(after(multicast(session, Some(&[1]), None)), [session]);
    assert!(after(multicast(session, None, None)).is_empty());
    assert_eq!(after(lte(bearer, None, None)), [session]);
    let lte_stays =
        Element { lte: lte(bearer, Some(&[1]), None).lte, ..multicast(session, None, None) };
    assert_eq!(after(lte_stays), [bearer]);
}

#[test]
fn a_tmgi_without_plmn_matches_and_is_echoed_as_announced() {
    let mut device = Device::after(&["09"]);
    says!(device.map("g", "00a00500f110"), "listening 00a005 sip:g");
    assert!(device.apply(&message([lte("00a00500f110", None, None)])).ids().is_empty());
}

#[test]
fn a_source_specific_session_id_supplies_the_source() {
    let session = "c0000214efc00a01";
    let mut device = Device::default();
    device.apply(&message([multicast(session, Some(&[1]), Some(3))]));
    assert_eq!(device.stored(session).source(), "192.0.2.20".parse().ok());
}

#[test]
fn oddities_are_noted_and_accepted() {
    let mut odd = message([lte(A1, Some(&[1]), Some(9)), lte(A2, None, Some(3))]);
    odd.media_descriptions = None;
    let plan = Client::default().prepare(&odd).unwrap();
    assert_eq!(plan.notes, [Note::NoSubchannel(id(A1)), Note::NoAreas(id(A2))]);
    assert_eq!(plan.changes().count(), 1);
}
