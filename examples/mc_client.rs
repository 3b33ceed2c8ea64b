//! An MC client that embeds the gateway: `cargo run --example mc_client`.
//!
//! A thread plays the server for one talk burst. The call is unicast on loopback, so nothing
//! leaves this host. On a device, name the modem's interface in `config.receive`, and let
//! announcements or `config.bearers` supply the bearers, whose Maps start the conversations.

use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;
use std::{io, thread};

use mbsrelay::{Config, Conversation, Event, Flow, Gateway, Group, GroupId, PathChoice};

const FRAMES: u16 = 50;
const SSRC: [u8; 4] = *b"7777";

fn main() -> Result<(), Box<dyn Error>> {
    let mut config = Config::default();
    config.receive.path = PathChoice::Socket;
    let gateway = Gateway::start(config)?;

    // The user interface follows events. They end when the gateway is dropped.
    let mut events = gateway.events();
    let display = thread::spawn(move || {
        while let Ok(event) = events.blocking_recv() {
            show(&event);
        }
    });

    // Packets come through a bounded channel, so a slow client loses only its own.
    let group: GroupId = "sip:engine-7@example.org".parse()?;
    let (sink, mut packets) = gateway.channel(256)?;
    gateway.subscribe(Group::new(group.clone(), [sink]))?;

    // Call set-up would give this address.
    let media = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    gateway.start_conversation(&Conversation::new(group.clone(), None, media))?;
    let server = thread::spawn(move || talk(media));

    let (mut to_mixer, mut to_floor_participant) = (0, 0);
    while let Ok(packet) = packets.recv_timeout(Duration::from_secs(1)) {
        // `packet.data` is the datagram as it was sent.
        match packet.flow {
            Flow::Floor => to_floor_participant += 1,
            _ => to_mixer += 1,
        }
    }
    server.join().expect("the server does not panic")?;

    gateway.end_conversation(&group, None)?;
    drop(gateway);
    display.join().expect("the display does not panic");
    println!("{to_mixer} packets for the mixer, {to_floor_participant} for the floor participant");
    if to_mixer == FRAMES { Ok(()) } else { Err("some speech was lost".into()) }
}

fn show(event: &Event) {
    match event {
        Event::ConversationStarted { group, .. } => println!("{group}: call started"),
        Event::ConversationEnded { group, .. } => println!("{group}: call ended"),
        Event::Talker { group, talkers, .. } => match talkers.first() {
            // The name comes from the network, so it is printed escaped.
            Some(talker) => println!("{group}: {:?} talks", talker.user.as_deref().unwrap_or("?")),
            None => println!("{group}: floor idle"),
        },
        _ => {}
    }
}

/// Floor Taken, a second of RTP, and Floor Idle.
fn talk(to: SocketAddr) -> io::Result<()> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let user = b"sip:dispatcher@example.org";
    let granted_party = [&[4, user.len() as u8], &user[..]].concat();
    socket.send_to(&floor_control(2, &granted_party), to)?;
    for sequence in 0..FRAMES {
        let timestamp = (u32::from(sequence) * 320).to_be_bytes();
        let rtp = [&[0x80, 96][..], &sequence.to_be_bytes(), &timestamp, &SSRC, &[0; 33]].concat();
        socket.send_to(&rtp, to)?;
        thread::sleep(Duration::from_millis(20));
    }
    socket.send_to(&floor_control(5, &[]), to).map(drop)
}

/// An RTCP APP packet as in TS 24.380 clause 8.1. `fields` is a whole number of 32-bit words.
fn floor_control(subtype: u8, fields: &[u8]) -> Vec<u8> {
    let words = 2 + fields.len() as u8 / 4;
    [&[0x80 | subtype, 204, 0, words][..], &SSRC, b"MCPT", fields].concat()
}
