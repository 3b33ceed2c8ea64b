//! The demo's listeners, and multicast addresses that are its alone.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use crate::model::{Flow, Sink};
use crate::simulate::{Ledger, Scenario};
use crate::wire::Service;

/// Four for a subchannel and one for the Maps, every other one from the first.
const PORTS: u16 = 5;
const ATTEMPTS: usize = 100;

fn bind(port: u16) -> io::Result<UdpSocket> {
    UdpSocket::bind((Ipv4Addr::LOCALHOST, port))
}

/// Moves a scenario to free ports, and to addresses made from them. While the returned sockets
/// are open no other demo can choose the same, and no program can take those ports for itself.
pub(super) fn relocate(scenario: &mut Scenario) -> io::Result<Vec<UdpSocket>> {
    for _ in 0..ATTEMPTS {
        let first = bind(0)?;
        let port = first.local_addr()?.port();
        let others = (1..PORTS).map(|n| bind(port.checked_add(2 * n)?).ok());
        let Some(held) = others.chain([Some(first)]).collect() else { continue };
        let [high, low] = port.to_be_bytes();
        for (bearer, host) in scenario.bearers.iter_mut().zip([1, 101]) {
            bearer.general_purpose = ([239, high, low, host], port + 2 * (PORTS - 1)).into();
            bearer.pool = ([239, high, low, host + 9], port).into();
            bearer.source = Some(Ipv4Addr::LOCALHOST.into());
        }
        return Ok(held);
    }
    Err(io::Error::other("no UDP ports are free"))
}

/// Stands for one group's media mixer and floor participant, with a port for each flow.
pub(super) struct Listener {
    pub sink: Sink,
    sockets: Vec<(Flow, UdpSocket)>,
}

impl Listener {
    pub(super) fn open(service: Service) -> io::Result<Self> {
        let mut sockets = Vec::new();
        let mut listen = |flow| -> io::Result<SocketAddr> {
            let socket = bind(0)?;
            socket.set_nonblocking(true)?;
            socket.local_addr().inspect(|_| sockets.push((flow, socket)))
        };
        let sink = if service == Service::Mcdata {
            Sink::new(listen(Flow::Data)?)
        } else {
            let mut sink = Sink::new(listen(Flow::Media)?).with_floor(listen(Flow::Floor)?);
            if service == Service::Mcvideo {
                sink.audio = Some(listen(Flow::Audio)?.into());
            }
            sink
        };
        Ok(Self { sink, sockets })
    }

    /// Enters what has arrived under `group`.
    pub(super) fn drain(&self, group: usize, ledger: &mut Ledger) -> io::Result<()> {
        let mut buffer = [0; 2048];
        for (flow, socket) in &self.sockets {
            loop {
                match socket.recv(&mut buffer) {
                    Ok(length) => ledger.received(group, *flow, &buffer[..length]),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }
}
