//! Repeats a bearer's datagrams for remote devices (TS 23.280 10.7.3.7.3).

use super::{Output, Table};
use crate::model::{Arrival, Filter};

/// The source port of every repeated datagram, and so the mark of one that is not repeated again.
pub const RELAY_SOURCE_PORT: u16 = 9472;

/// Says that what arrives on a stream goes out on the relay interface too.
#[derive(Clone)]
pub struct RelayOutput<S> {
    pub filter: Filter,
    pub to: S,
}

/// It comes before all else, so that what this gateway wants or can read makes no difference.
#[inline(never)]
pub(super) fn repeat<S>(
    table: &Table<S>,
    arrival: &Arrival,
    datagram: &[u8],
    out: &mut impl Output<S>,
) {
    let lookup = table.lookup(arrival.stream);
    let Some(route) = lookup.route().filter(|_| arrival.source_port != RELAY_SOURCE_PORT) else {
        return;
    };
    if let Some(repeat) = route.repeats.iter().find(|repeat| repeat.filter.admits(arrival)) {
        out.repeat(&repeat.to, datagram);
        // Traffic keeps a leg from expiring, though only a remote device wants it.
        let unwanted = route.bindings.iter().filter(|b| b.sinks.is_none() && b.covers(arrival));
        unwanted.for_each(|binding| binding.meter.touch(arrival.at));
    }
}
