//! Noticing bad reception, and recovery.

use mbsrelay::__internal::signalling::*;
use mbsrelay::__internal::wire::signalling::Area;

use crate::support::*;

/// A call of 100 packets a second, sampled four times a second.
struct Talk {
    device: Device,
    bearer: &'static str,
    /// Received and lost.
    totals: (u64, u64),
    tally: Tally,
}

impl Talk {
    fn on(bearer: &'static str) -> Self {
        let mut device = Device::after(&["01"]);
        device.start("g", bearer).reports();
        Self { device, bearer, totals: (0, 0), tally: Tally::default() }
    }

    fn run(&mut self, seconds: u64, per_cent_lost: u64) -> &mut Device {
        for tick in 0..seconds * 4 {
            let lost = (per_cent_lost + tick % 4) / 4;
            self.totals = (self.totals.0 + 25 - lost, self.totals.1 + lost);
            let (received, lost) = self.tally.advance(self.totals.0, self.totals.1);
            self.device
                .sample("g", self.bearer, Sample { received, lost, ..Sample::default() })
                .wait(250);
        }
        &mut self.device
    }
}

fn verdicts(device: &mut Device) -> Vec<Option<Impairment>> {
    let verdict = |event| match event {
        ClientEvent::Reception { reception, .. } => Some(reception.impairment),
        _ => None,
    };
    device.events().into_iter().filter_map(verdict).collect()
}

fn media_now(device: &mut Device) -> &mut Device {
    let sample = Sample { heard: Some(device.now), ..Sample::default() };
    device.sample("g", A2, sample)
}

#[test]
fn loss_maps_to_quality() {
    for (per_cent, quality) in [(0, 5), (1, 5), (3, 4), (6, 3), (10, 2), (20, 1), (30, 0)] {
        assert_eq!(Talk::on(A2).run(1, per_cent).client.reception(&id(A2)).quality, Some(quality));
    }
}

#[test]
fn one_burst_of_loss_is_borne_but_lasting_loss_is_not() {
    let mut talk = Talk::on(A2);
    says!(talk.run(1, 20));
    says!(talk.run(5, 8));
    says!(talk.run(2, 20), "not-listening {A2} sip:g");
    // What was borne before is not enough to come back.
    says!(talk.run(20, 8));
    says!(talk.run(3, 0));
    says!(talk.run(1, 0), "listening {A2} sip:g");
    assert_eq!(verdicts(&mut talk.device), [Some(Impairment::Loss), None]);
}

#[test]
fn a_bearer_that_falls_idle_after_loss_is_tried_again_ever_more_slowly() {
    let mut talk = Talk::on(A1);
    for hold_down in [4000, 8000, 16_000] {
        says!(talk.run(1, 60), "not-listening {A1}");
        says!(talk.device.wait(hold_down - 1));
        says!(talk.device.wait(1), "listening {A1}", "listening {A1} sip:g");
    }
}

#[test]
fn an_idle_bearer_is_good_and_needs_no_timer() {
    let mut talk = Talk::on(A1);
    says!(talk.run(2, 0).wait(3_600_000));
    assert_eq!(talk.device.client.next_deadline(), None);
    assert_eq!(talk.device.client.reception(&id(A1)), Reception::default());
}

#[test]
fn counters_that_restart_or_fall_are_not_loss() {
    let mut talk = Talk::on(A2);
    talk.run(30, 5);
    talk.totals.1 -= 20;
    says!(talk.run(3, 0));
    talk.totals = (0, 0);
    says!(talk.run(3, 0));
}

#[test]
fn two_seconds_without_maps_or_media_lose_the_call_until_it_is_heard_again() {
    let mut device = Device::after(&["01"]);
    device.map("g", A2).reports();
    says!(device.wait(1900).map("g", A2).wait(1900));
    says!(media_now(&mut device).wait(1999));
    says!(device.wait(1), "not-listening {A2} sip:g");
    // One stray packet is no recovery.
    says!(media_now(device.wait(1000)).wait(3000));
    says!(device.map("g", A2).wait(500).map("g", A2));
    says!(device.wait(500).map("g", A2), "listening {A2} sip:g");
    assert_eq!(verdicts(&mut device), [Some(Impairment::Silence), None]);
}

#[test]
fn silence_leaves_the_subchannel_listening() {
    let mut device = Device::after(&["01"]);
    device.map("g", A1).reports();
    says!(device.wait(60_000), "not-listening {A1} sip:g");
    says!(device.unmap("g", A1));
    says!(device.map("g", A1), "listening {A1} sip:g");
}

#[test]
fn radio_quality_has_hysteresis_and_a_hold_down() {
    let mut device = Device::after(&["01"]);
    says!(device.quality(A1, 2));
    says!(device.quality(A1, 1), "not-listening {A1}");
    (0..10).for_each(|_| says!(device.quality(A1, 5).wait(1500).quality(A1, 1).wait(100)));
    says!(device.quality(A1, 2).wait(9999));
    says!(device.wait(1), "listening {A1}");
}

#[test]
fn bearers_without_an_announcement_give_events_and_no_reports() {
    let mut talk = Talk::on("c0ffee");
    says!(talk.run(1, 50).wait(4000));
    let device = &mut talk.device;
    device.quality("c0ffee", 0).quality("c0ffee", 5).wait(2000);
    device.client.set_receivable(device.now, &id("c0ffee"), false);
    device.client.set_receivable(device.now, &id("c0ffee"), true);
    use Impairment::{Loss, Radio, Unreceivable};
    assert_eq!(verdicts(device), [Some(Loss), None, Some(Radio), None, Some(Unreceivable), None]);
    says!(device);
}

#[test]
fn news_under_another_spelling_reaches_the_bearer_of_a_leg() {
    let mut device = Device::default();
    let events = device.start("g", "c0ffee").quality("c0ffee00f110", 0).events();
    let reception = Reception { impairment: Some(Impairment::Radio), quality: Some(0) };
    assert!(events.contains(&ClientEvent::Reception { bearer: id("c0ffee"), reception }));
}

#[test]
fn a_good_alias_outweighs_a_bad_home_tmgi() {
    let mut device = Device::after(&["05"]);
    says!(device.quality("00c00399f907", 4).quality("00a00300f110", 0));
    says!(device.map("g", "00c00399f907"), "listening 00a00300f110 sip:g");
    says!(
        device.quality("00c00399f907", 0),
        "not-listening 00a00300f110",
        "not-listening 00a00300f110 sip:g"
    );
}

#[test]
fn a_change_of_area_is_an_event_and_area_zero_is_everywhere() {
    let mut device = Device::default();
    device.apply(&message([lte(A1, Some(&[0]), Some(3))])).events();
    device.radio(r#"{"service_areas": [2, 1]}"#).radio(r#"{"service_areas": [1, 2]}"#).radio("{}");
    assert_eq!(
        device.events(),
        [ClientEvent::ServiceAreas(vec![Area::Number(1), Area::Number(2)])]
    );
    says!(device, "listening {A1}");
}

#[test]
fn a_bad_radio_update_changes_nothing() {
    let mut device = Device::after(&["01"]);
    let json = format!(r#"{{"service_areas": [], "bearers": {{"{A1}": {{"quality": 6}}}}}}"#);
    let result = device.client.radio(device.now, &serde_json::from_str(&json).unwrap());
    assert_eq!(result.unwrap_err().field, format!("bearers.{A1}.quality"));
    let mut update = RadioUpdate::default();
    update.bearers = (0..20_000).map(|n| (id(&format!("{n:06x}")), Default::default())).collect();
    let result = device.client.radio(device.now, &update);
    assert_eq!(result.unwrap_err().kind, mbsrelay::RefusalKind::Limit);
    assert_eq!(device.client.radio_input(), RadioUpdate::default());
    assert_eq!(device.client.next_deadline(), None);
    assert_eq!(device.events(), []);
    assert!(serde_json::from_str::<RadioUpdate>(r#"{"service_areas": [65536]}"#).is_err());
}
