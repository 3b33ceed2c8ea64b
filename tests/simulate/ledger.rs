//! The demo's check, which must be able to fail.

use mbsrelay::__internal::simulate::{Ledger, Undelivered};
use mbsrelay::Flow::{self, Floor, Media};

type Packet = (usize, Flow, &'static str);

/// The third group is not subscribed.
const SENT: [Packet; 5] =
    [(0, Floor, "taken"), (0, Media, "a"), (0, Media, "b"), (1, Media, "c"), (2, Media, "d")];

fn ledger(received: &[Packet]) -> Ledger {
    let mut ledger = Ledger::new([true, true, false]);
    SENT.iter().for_each(|&(group, flow, text)| ledger.sent(group, flow, text.into()));
    received.iter().for_each(|&(group, flow, text)| ledger.received(group, flow, text.as_bytes()));
    ledger
}

#[test]
fn whole_delivery_passes_whatever_the_order_between_flows() {
    let [taken, a, b, c, _] = SENT;
    let ledger = ledger(&[c, a, taken, b]);
    assert_eq!(ledger.verdict(), Ok(()));
    let rows: Vec<_> = ledger.accounts().map(|it| (it.sent, it.delivered, it.ignored)).collect();
    assert_eq!(rows, [(3, 3, 0), (1, 1, 0), (1, 0, 1)]);
}

#[test]
fn every_kind_of_fault_fails() {
    let [taken, a, b, c, _] = SENT;
    let cases: [(&str, &[Packet], _); 7] = [
        ("lost", &[taken, a, c], (1, 0, 0)),
        ("swapped", &[taken, b, a, c], (0, 1, 0)),
        ("changed", &[taken, a, (0, Media, "B"), c], (1, 0, 1)),
        ("repeated", &[taken, a, a, b, c], (0, 0, 1)),
        ("wrong group", &[taken, a, b, (0, Media, "c")], (0, 0, 1)),
        ("wrong port", &[(0, Media, "taken"), a, b, c], (0, 0, 1)),
        ("not subscribed", &[taken, a, b, c, (1, Media, "d")], (0, 0, 1)),
    ];
    for (name, received, (missing, reordered, astray)) in cases {
        let expected = Undelivered::Faults { missing, reordered, astray };
        assert_eq!(ledger(received).verdict(), Err(expected), "{name}");
    }
    assert_eq!(ledger(&[(1, Media, "d")]).total(|account| account.ignored), 0);
    assert_eq!(Ledger::new([true]).verdict(), Err(Undelivered::Nothing));
}

#[test]
fn a_packet_that_has_been_forgotten_still_counts_as_missing() {
    let mut ledger = Ledger::new([true]);
    (0..5000u32).for_each(|n| ledger.sent(0, Media, n.to_be_bytes().into()));
    ledger.received(0, Media, &0u32.to_be_bytes());
    assert_eq!(
        ledger.verdict(),
        Err(Undelivered::Faults { missing: 5000, reordered: 0, astray: 1 })
    );
}

#[test]
fn own_speech_must_not_arrive_and_a_lost_packet_must_though_late() {
    let mut ledger = Ledger::new([true]);
    ledger.sent_own(0);
    ledger.lost(0, Media, "a".into());
    ledger.sent(0, Media, "b".into());
    ledger.received(0, Media, b"b");
    assert!(ledger.awaits_repair(0) && ledger.verdict().is_err());
    ledger.received(0, Media, b"a");
    assert_eq!(
        (ledger.verdict(), ledger.total(|it| it.own), ledger.total(|it| it.repaired)),
        (Ok(()), 1, 1)
    );
    ledger.received(0, Media, b"own");
    assert_eq!(ledger.verdict(), Err(Undelivered::Faults { missing: 0, reordered: 0, astray: 1 }));
}
