//! The one function from the state to a stream's route and joins.

use super::SinkSpec;
use super::joins::NeededJoin;
use super::occupancy::Occupant;
use super::relay::RelayServer;
use super::tables::Tables;
use super::upstream::UpstreamClient;
use crate::forward::Route;
use crate::model::{JoinSpec, StreamId};

pub(super) struct RouteSpec {
    pub route: Route<SinkSpec>,
    pub joins: Vec<NeededJoin>,
}

pub(super) fn route_spec(
    stream: StreamId,
    tables: &Tables,
    upstream: &UpstreamClient,
    relay: Option<&RelayServer>,
) -> RouteSpec {
    let mut route = Route::default();
    let general_purpose = general_purpose_at(stream, tables, upstream);
    let mut joins: Vec<_> = general_purpose.map(|spec| NeededJoin { spec, near: stream }).collect();
    route.general_purpose = joins.iter().map(|join| join.spec.filter()).collect();
    for occupant in tables.conversations.occupancy().at(stream) {
        if let Some(open) = tables.conversations.open_port(stream, occupant) {
            for port in open.leg.addresses.by_source(*open.port) {
                let mut binding = open.conversation.binding(open.leg, &port);
                binding.shares_port |=
                    tables.conversations.shares_another_port(open.conversation, open.leg);
                route.bindings.push(binding);
                if open.conversation.is_wanted() {
                    joins.push(NeededJoin {
                        spec: port.join,
                        near: open.conversation.near(open.leg),
                    });
                }
            }
        } else if let Occupant::Lingering(remains) = occupant {
            route.bindings.extend(remains.binding.clone());
            joins.extend(remains.join.map(|spec| NeededJoin { spec, near: stream }));
        }
    }
    if let Some(relay) = relay {
        let mut outputs = Vec::new();
        for (output, join) in
            relay.outputs(stream, &route.bindings, tables, upstream.interface_id())
        {
            outputs.push(output);
            joins.push(join);
        }
        route.repeats = outputs.into();
    }
    RouteSpec { route, joins }
}

/// What the gateway receives at a stream, or would if every group were wanted.
pub(super) fn inputs_at(
    stream: StreamId,
    tables: &Tables,
    upstream: &UpstreamClient,
) -> Vec<JoinSpec> {
    let legs = tables.conversations.open_at(stream).map(|open| open.port.join);
    legs.chain(general_purpose_at(stream, tables, upstream)).collect()
}

fn general_purpose_at(
    stream: StreamId,
    tables: &Tables,
    upstream: &UpstreamClient,
) -> impl Iterator<Item = JoinSpec> {
    let own = tables.bearers.general_purpose_at(stream).map(|(_, join)| join);
    own.chain(upstream.general_purpose_at(stream))
}
