//! `mbsrelay demo`: a server, the gateway and listeners in one process, on loopback.

mod show;
mod sockets;

use std::io;
use std::time::{Duration, Instant};

use self::sockets::Listener;
use super::Failure;
use super::interrupt::Interrupt;
use crate::config::{Config, Http};
use crate::control::{Bearer, Group, InterfaceName};
use crate::gateway::{EventError, Events, Gateway, StartError};
use crate::simulate::{Datagram, Ledger, Pacer, Scenario, Server, Step, Transmitter, Undelivered};

const NOT_SUBSCRIBED: [&str; 2] = ["sip:road-crew@example.org", "sip:patrol-5@example.org"];
/// Within the stock `rmem_max`, so that the gateway has nothing to warn of.
const RECEIVE_BUFFER: usize = 200_000;
/// How long the gateway may take over a Map on a busy machine.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Go on until Ctrl-C, and serve the API
    #[arg(long)]
    keep_running: bool,
}

impl From<Undelivered> for Failure {
    fn from(why: Undelivered) -> Self {
        Self::Failed(format!("the demo failed: {why}"))
    }
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let interrupt = Interrupt::catch()?;
    let loopback: InterfaceName = "lo".parse().map_err(Failure::failed)?;
    let mut scenario = Scenario::parse(include_str!("scenario.toml"))?;
    let _reserved_ports = sockets::relocate(&mut scenario)
        .map_err(|error| Failure::Failed(format!("cannot listen on 127.0.0.1: {error}")))?;
    let transmitter = Transmitter::open(&scenario.bearers, loopback, 0)?;
    let listeners = scenario.groups.iter().map(|group| {
        let is_subscribed = !NOT_SUBSCRIBED.contains(&group.id.as_str());
        is_subscribed.then(|| Listener::open(group.service)).transpose()
    });
    let listeners = listeners.collect::<io::Result<Vec<_>>>()?;
    let gateway = start_gateway(&scenario, &listeners, loopback, args.keep_running)?;
    gateway.readiness().map_err(Failure::Failed)?;
    show::introduction(&scenario, &listeners, gateway.http_address())?;

    let ledger = Ledger::new(listeners.iter().map(Option::is_some));
    let mut audience = Audience { listeners, events: gateway.events(), ledger };
    let mut server = Server::new(&scenario).map_err(Failure::failed)?;
    let mut pacer = Pacer::start((!args.keep_running).then_some(scenario.seconds));
    let mut follows_control = vec![false; scenario.groups.len()];
    loop {
        if interrupt.take() {
            pacer.stop();
        }
        match pacer.step(&mut server) {
            Step::Send(datagram) => {
                let is_control = datagram.flow.is_none();
                if std::mem::replace(&mut follows_control[datagram.group], is_control)
                    && !is_control
                {
                    await_map(&gateway, &scenario, &datagram)?;
                }
                transmitter.send(&datagram)?;
                if let Some(flow) = datagram.flow {
                    audience.ledger.sent(datagram.group, flow, datagram.payload);
                }
            }
            Step::Waited => {}
            Step::Finished => break,
        }
        audience.attend(pacer.elapsed())?;
    }
    // Stopping delivers what has arrived, so nothing is on its way after this.
    drop(gateway);
    audience.attend(pacer.elapsed())?;
    let shown = show::results(&scenario, &audience.ledger);
    audience.ledger.verdict()?;
    Ok(shown?)
}

fn start_gateway(
    scenario: &Scenario,
    listeners: &[Option<Listener>],
    interface: InterfaceName,
    with_api: bool,
) -> Result<Gateway, StartError> {
    let mut config = Config::default();
    config.receive.interface = Some(interface);
    config.receive.buffer = RECEIVE_BUFFER;
    for bearer in &scenario.bearers {
        config.bearers.push(Bearer::new(bearer.id.clone(), Some(bearer.general_purpose)));
    }
    for (group, listener) in scenario.groups.iter().zip(listeners) {
        let subscription = |its: &Listener| Group::new(group.id.clone(), [its.sink.clone()]);
        config.groups.extend(listener.as_ref().map(subscription));
    }
    config.http = with_api.then(Http::default);
    // The usual port lets `mbsrelay status` find the demo, but any will do.
    match (Gateway::start(config.clone()), &mut config.http) {
        (Err(StartError::Host { .. }), Some(http)) => {
            http.listen.set_port(0);
            Gateway::start(config)
        }
        (started, _) => started,
    }
}

/// Holds a packet back until the gateway has acted on its Map, as a real server waits to be told
/// that a device is listening. The set-up time makes this immediate unless the host has stalled.
fn await_map(gateway: &Gateway, scenario: &Scenario, datagram: &Datagram) -> Result<(), Failure> {
    let (group, since) = (&scenario.groups[datagram.group].id, Instant::now());
    while gateway.conversation(group).is_none_or(|it| it.media.ip() != datagram.destination.ip()) {
        if since.elapsed() > PATIENCE {
            return Err(Failure::Failed(format!(
                "the demo failed: the gateway did not hear the Map for {group}; \
                 a firewall may be dropping multicast on the loopback interface"
            )));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// Everything that comes out of the gateway.
struct Audience {
    /// By group; `None` for one that is not subscribed.
    listeners: Vec<Option<Listener>>,
    events: Events,
    ledger: Ledger,
}

impl Audience {
    fn attend(&mut self, time: Duration) -> io::Result<()> {
        for (group, listener) in self.listeners.iter().enumerate() {
            listener.iter().try_for_each(|listener| listener.drain(group, &mut self.ledger))?;
        }
        loop {
            match self.events.try_recv() {
                Ok(event) => show::event(time, &event)?,
                Err(EventError::Missed(_)) => {}
                Err(EventError::Empty | EventError::Closed) => return Ok(()),
            }
        }
    }
}
