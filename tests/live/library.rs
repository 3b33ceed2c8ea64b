//! The gateway in the caller's own process.

use mbsrelay::{
    Config, Conversation, Event, EventError, Flow, Gateway, Group, PathChoice, RecvError,
    RefusalKind, Sink, StartError,
};

use crate::air::*;
use crate::harness::*;

fn forwarding_to(gateway: &Gateway, sinks: impl IntoIterator<Item = Sink>) -> std::net::SocketAddr {
    let input = unused_address();
    gateway.subscribe(Group::new(ENGINE.parse().unwrap(), sinks)).unwrap();
    gateway.start_conversation(&Conversation::new(ENGINE.parse().unwrap(), None, input)).unwrap();
    input
}

fn start() -> Gateway {
    let mut config = Config::default();
    config.receive.path = PathChoice::Socket;
    Gateway::start(config).unwrap()
}

#[test]
fn a_channel_gets_packets_with_their_group_and_flow() {
    let gateway = start();
    let (sink, mut packets) = gateway.channel(16).unwrap();
    let input = forwarding_to(&gateway, [sink]);
    let large = rtp_of_size(7, 1, 9000);
    for (flow, data) in
        [(Flow::Floor, idle(SERVER)), (Flow::Media, rtp(7, 0)), (Flow::Media, large)]
    {
        Sender::loopback().send(input, &data);
        let packet = packets.recv_timeout(PATIENCE).unwrap();
        assert_eq!((packet.group.as_str(), packet.flow, &*packet.data), (ENGINE, flow, &*data));
    }
    assert_eq!(packets.try_recv(), Err(RecvError::Empty));
}

#[test]
fn a_full_or_dropped_channel_costs_only_its_own_packets() {
    let gateway = start();
    let [(slow, mut few), (gone, _), (healthy, mut all)] =
        [4, 4, 64].map(|n| gateway.channel(n).unwrap());
    let input = forwarding_to(&gateway, [slow, gone, healthy]);
    Sender::loopback().burst(input, &speech(7, 0..50));
    for expected in speech(7, 0..50) {
        assert_eq!(all.recv_timeout(PATIENCE).unwrap().data, expected);
    }
    let kept: Vec<_> = std::iter::from_fn(|| few.try_recv().ok()).map(|p| p.data).collect();
    assert_eq!(kept, speech(7, 0..4));
}

#[test]
fn a_full_channel_still_takes_floor_control() {
    let gateway = start();
    let [(slow, mut few), (healthy, mut all)] = [4, 64].map(|n| gateway.channel(n).unwrap());
    let input = forwarding_to(&gateway, [slow, healthy]);
    Sender::loopback().burst(input, &[speech(7, 0..50), vec![idle(SERVER)]].concat());
    while all.recv_timeout(PATIENCE).unwrap().flow != Flow::Floor {}
    let kept: Vec<_> = std::iter::from_fn(|| few.try_recv().ok()).map(|p| p.data).collect();
    assert_eq!(kept, [speech(7, 0..4), vec![idle(SERVER)]].concat());
}

#[test]
fn dropping_the_gateway_delivers_what_arrived_and_closes_everything() {
    let gateway = start();
    let (handle, mut events) = (gateway.handle(), gateway.events());
    let (sink, mut packets) = gateway.channel(64).unwrap();
    let input = forwarding_to(&gateway, [sink]);
    Sender::loopback().burst(input, &speech(7, 0..50));
    drop(gateway);

    let delivered: Vec<_> =
        std::iter::from_fn(|| packets.try_recv().ok()).map(|p| p.data).collect();
    assert_eq!(delivered, speech(7, 0..50));
    assert_eq!(packets.recv_timeout(PATIENCE), Err(RecvError::Closed));
    assert!(matches!(events.try_recv(), Ok(Event::ConversationStarted { wanted: true, .. })));
    assert!(matches!(events.try_recv(), Ok(Event::LegStarted { .. })));
    assert_eq!(events.try_recv(), Err(EventError::Closed));
    assert!(!handle.is_healthy());
    let refusal = handle.unsubscribe(&ENGINE.parse().unwrap()).unwrap_err();
    assert_eq!(refusal.kind, RefusalKind::Unavailable);
}

#[test]
fn a_configuration_built_in_code_is_checked_too() {
    let mut config = Config::default();
    config.receive.workers = 0;
    let error = Gateway::start(config).err().unwrap();
    assert!(matches!(error, StartError::Config(refusal) if refusal.field == "receive.workers"));
}
