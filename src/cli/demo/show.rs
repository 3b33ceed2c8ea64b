//! What the demo prints.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use super::sockets::Listener;
use crate::cli::simulate::{service_name, system_name};
use crate::cli::table;
use crate::control::Event;
use crate::simulate::{Account, Ledger, Scenario};
use crate::wire::text::printable;

/// `sip:engine-7@example.org` as `engine-7`.
fn short(uri: &str) -> String {
    printable(uri.trim_start_matches("sip:").split('@').next().unwrap_or(uri))
}

pub(super) fn introduction(
    scenario: &Scenario,
    listeners: &[Option<Listener>],
    api: Option<SocketAddr>,
) -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "A simulated server multicasts {} groups on an LTE bearer and a 5G session. The\n\
         gateway hands each subscribed group to its own listener and ignores the rest.\n\
         Everything stays on this machine's loopback interface.\n",
        scenario.groups.len()
    )?;
    let rows = scenario.groups.iter().zip(listeners).map(|(group, listener)| {
        let bearer = scenario.bearers.iter().find(|bearer| bearer.id == group.bearer);
        [
            short(group.id.as_str()),
            service_name(group.service).into(),
            format!("{:3} {}", bearer.map_or("", |its| system_name(its.system)), group.bearer),
            listener.as_ref().map_or("not subscribed".into(), |its| its.sink.media.to_string()),
        ]
    });
    table::write(&mut out, ["GROUP", "SERVICE", "BEARER", "LISTENER"], rows)?;
    if let Some(address) = api {
        writeln!(out, "\nThe API is at http://{address}; try /v1/conversations or /metrics.")?;
        writeln!(out, "Press Ctrl-C to stop.")?;
    }
    writeln!(out, "\n{:>7}  {:9}  THE GATEWAY REPORTS", "TIME", "GROUP")
}

pub(super) fn event(time: Duration, event: &Event) -> io::Result<()> {
    let (group, what) = match event {
        Event::ConversationStarted { group, service, wanted: true } => {
            (group, format!("{} call started", service_name(*service)))
        }
        Event::ConversationStarted { group, wanted: false, .. } => {
            (group, "on the air, but not subscribed: ignored".into())
        }
        Event::ConversationEnded { group, .. } => (group, "call ended".into()),
        Event::Talker { group, talkers, emergency, .. } => {
            // The next talker or the end of the call says enough about an idle floor.
            let Some(talker) = talkers.first() else { return Ok(()) };
            let name = talker.user.as_deref().map_or("someone".into(), short);
            (group, format!("{name} is talking{}", if *emergency { " (EMERGENCY)" } else { "" }))
        }
        Event::MapRefused { group, reason, .. } => {
            (group, format!("Map refused: {}", printable(reason)))
        }
        _ => return Ok(()),
    };
    writeln!(io::stdout(), "{:5.1} s  {:9}  {what}", time.as_secs_f64(), short(group.as_str()))
}

pub(super) fn results(scenario: &Scenario, ledger: &Ledger) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let rows = scenario.groups.iter().zip(ledger.accounts()).map(|(group, account)| {
        let Account { sent, delivered, ignored, missing, reordered, astray } = account;
        let faults = [(missing, "missing"), (reordered, "out of order"), (astray, "astray")];
        let faults = faults.iter().filter(|(count, _)| *count > 0);
        let faults: Vec<String> = faults.map(|(count, what)| format!("{count} {what}")).collect();
        let check = if faults.is_empty() { "ok".into() } else { faults.join(", ") };
        let [sent, delivered, ignored] = [sent, delivered, ignored].map(|count| count.to_string());
        [short(group.id.as_str()), sent, delivered, ignored, check]
    });
    writeln!(out)?;
    table::write(&mut out, ["GROUP", "SENT", "DELIVERED", "IGNORED", "CHECK"], rows)?;
    writeln!(out)?;
    if ledger.verdict().is_ok() {
        writeln!(
            out,
            "Passed: all {} packets of the subscribed groups arrived byte for byte and in\n\
             order, {} of the other groups were ignored, and none went astray.",
            ledger.total(|account| account.delivered),
            ledger.total(|account| account.ignored)
        )?;
    }
    Ok(())
}
