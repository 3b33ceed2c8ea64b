//! The client side as users meet it: the real binary, and the library's handle.

mod activation;
mod announcements;
mod continuity;
mod headers;
mod keys;
mod location;
mod modem;
mod player;
mod reception;
mod replay;
mod restart;
mod servers;
mod users;

use std::net::{SocketAddr, UdpSocket};

use mbsrelay::__internal::wire::signalling::{Head, StartLine};
use serde_json::Value;

use crate::harness::{Client, PATIENCE, Relay, Response};
use crate::support::*;

/// The general purpose subchannel of sample 01.
const GPMS: &str = "239.192.10.1:40100";
const CALL: &str = "sip:call-31@example.org";
/// With no such interface nothing is joined, so a test needs no namespace.
const DEAF: &str = "[receive]\ninterface = 'absent0'\npath = 'socket'\n";

fn post(api: &Client, message: impl AsRef<[u8]>) -> Response {
    api.with("Content-Type", "message/sip").request("POST", "/v1/announcements", message.as_ref())
}

fn put_radio(api: &Client, update: &Value) -> Response {
    api.request("PUT", "/v1/radio", update.to_string().as_bytes())
}

fn bearer(api: &Client, id: &str) -> Value {
    api.list("bearers").into_iter().find(|bearer| bearer["id"] == id).unwrap_or_default()
}

/// One key of each entry of a list.
fn column(api: &Client, list: &str, key: &str) -> Vec<String> {
    api.list(list).iter().map(|entry| entry[key].as_str().unwrap().into()).collect()
}

/// A report in JSON, as `support::describe` has it.
fn said(report: &Value) -> String {
    let words = ["status", "bearer", "call"].map(|key| report[key].as_str());
    words.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

/// Sample 01 for other bearers, with the subchannel on another port.
fn numbered_announcement(number: u16) -> Vec<u8> {
    let [first, second] = ["C", "D"].map(|stem| format!("{stem}0{number:04X}00F110"));
    let group = format!("239.193.{}.{}", number >> 8, number & 255);
    let branch = format!("branch=z9hG4bK{number}-");
    let edits = [
        ("00A00100F110", &*first),
        ("00A00200F110", &*second),
        ("239.192.10.1", &*group),
        ("branch=z9hG4bK", &*branch),
    ];
    edited("01", &edits)
}

fn sip_address(relay: &Relay) -> SocketAddr {
    relay.log().split_once("SIP is at ").unwrap().1.lines().next().unwrap().parse().unwrap()
}

fn signalling(proxy: SocketAddr) -> String {
    format!(
        "[signalling]\nlisten = '127.0.0.1:0'\nproxy = '{proxy}'\n\
         user = 'sip:engine12@mcptt.example.org'\npublic_identity = 'sip:unit4711@ims.example.org'\n"
    )
}

/// A server's UDP socket, which keeps all that the gateway sends it.
struct Peer {
    socket: UdpSocket,
    received: Vec<Vec<u8>>,
}

impl Peer {
    fn at(host: &str) -> Self {
        let socket = UdpSocket::bind((host, 0)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket, received: Vec::new() }
    }

    fn config(&self) -> String {
        signalling(self.socket.local_addr().unwrap()) + "transport = 'udp'\n"
    }

    fn send(&self, relay: &Relay, message: impl AsRef<[u8]>) {
        self.socket.send_to(message.as_ref(), sip_address(relay)).unwrap();
    }

    fn recv(&mut self) -> (Head, SocketAddr) {
        let mut buffer = vec![0; 1 << 16];
        let (length, from) = loop {
            // A read with a timeout is not restarted after a signal.
            match self.socket.recv_from(&mut buffer) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                received => break received.unwrap(),
            }
        };
        self.received.push(buffer[..length].to_vec());
        (Head::parse(&buffer[..length]).unwrap(), from)
    }

    /// The next datagram must be a response.
    fn status(&mut self) -> u16 {
        match self.recv().0.start {
            StartLine::Response { status } => status,
            request => panic!("{request:?} came before the response"),
        }
    }

    fn ask(&mut self, relay: &Relay, message: impl AsRef<[u8]>) -> u16 {
        self.send(relay, message);
        self.status()
    }

    /// Answers the next request, and returns it.
    fn answer(&mut self, status: u16) -> String {
        let (head, from) = self.recv();
        let copy = |name| format!("{name}: {}\r\n", head.headers.get(name).unwrap());
        let headers = ["via", "from", "to", "call-id", "cseq"].map(copy).concat();
        let response = format!("SIP/2.0 {status} -\r\n{headers}Content-Length: 0\r\n\r\n");
        self.socket.send_to(response.as_bytes(), from).unwrap();
        String::from_utf8(self.received.last().unwrap().clone()).unwrap()
    }
}
