//! Tells a person of a fault: the seed, what was drawn, and the packet among its neighbours.

use super::super::*;
use super::evidence::Evidence;

pub fn explain(plan: &Plan, history: &History, fault: &Fault, neighbours: usize) -> String {
    let Fault { property, kind, packet, detail } = fault;
    let Plan { seed, features, map_spacing, unicast_delay, reorder_ms, restart, .. } = plan;
    let keys = plan.keys.each_ref().map(|key| key.as_ref().map(|key| key.given));
    let mut lines = vec![
        format!("seed {seed}: {property:?}: {kind}: {detail}"),
        format!("  {features:?}"),
        format!(
            "  Maps every {map_spacing}, unicast delay {unicast_delay}, reorder {reorder_ms:?}, \
             restart {restart:?}, keys given {keys:?}"
        ),
    ];
    lines.extend(plan.bearers.iter().map(|bearer| format!("  {bearer:?}")));
    if let Some(wrong) = *packet {
        let (evidence, call) = (Evidence::gather(plan, history), history.packets[wrong].call);
        lines.extend(plan.calls[call].bursts.iter().map(|burst| format!("  {burst:?}")));
        let own: Vec<_> = evidence.packets().filter(|(_, packet)| packet.call == call).collect();
        let place = own.partition_point(|(serial, _)| *serial < wrong);
        for (_, (serial, _)) in
            own.iter().enumerate().filter(|(at, _)| at.abs_diff(place) <= neighbours)
        {
            let mark = if *serial == wrong { '>' } else { ' ' };
            lines.push(format!("{mark} {}", life(&evidence, *serial)));
        }
    }
    let said = |report: &Report| {
        let not = if report.is_listening { "" } else { "not " };
        let service = if report.is_video { "video" } else { "voice" };
        format!(
            "{} bearer {} {service} {:?} {not}listening",
            report.at, report.bearer, report.group
        )
    };
    lines.push(format!(
        "  reports: {}",
        history.reports.iter().map(said).collect::<Vec<_>>().join("; ")
    ));
    lines.push(format!("  legs diverged: {:?}", history.divergences));
    lines.join("\n")
}

fn life(evidence: &Evidence, serial: usize) -> String {
    let packet = &evidence.history.packets[serial];
    let Packet { sent, call, burst, content, .. } = packet;
    let mut line = format!("#{serial} call {call} burst {burst} {content:?} sent {sent}");
    for leg in &packet.lost_on {
        line += &format!(", lost on leg {leg}");
    }
    for heard in &evidence.heard[serial] {
        line += &format!(", leg {} at {} {:?}", heard.leg, heard.at, heard.standing);
        let clear = &evidence.history.forms[heard.form].clear;
        if packet.is_media() || packet.is_floor() {
            let at = if packet.is_media() { 2 } else { 14 };
            line += &format!(" as {}", u16::from_be_bytes([clear[at], clear[at + 1]]));
        }
    }
    for delivery in &evidence.delivered[serial] {
        line += &format!(" -> {:?} {} at {}", delivery.sink, delivery.group, delivery.at);
    }
    line
}
