//! The oracle. Each allowance for doubt is a comment that begins with "Doubt".

mod counters;
mod delivery;
mod evidence;
mod explain;
mod recordings;
mod reports;

use self::evidence::Evidence;
pub use self::explain::explain;
use super::{History, Plan};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    /// What came on a joined leg of a known call reaches that call's sinks once, and no other.
    Delivery,
    /// Speech that is not delivered for 2.5 s has been reported.
    Silence,
    /// A bearer without loss is never reported bad.
    GoodBearer,
    /// `lost` and `duplicates` are the oracle's.
    Counters,
    /// So are the recordings.
    Recordings,
}

#[derive(Clone, Debug)]
pub struct Fault {
    pub property: Property,
    /// The same words for every fault of one kind.
    pub kind: &'static str,
    /// The first packet that is wrong, if one can be named.
    pub packet: Option<usize>,
    pub detail: String,
}

/// The first fault of each property.
pub fn judge(plan: &Plan, history: &History) -> Vec<Fault> {
    let evidence = Evidence::gather(plan, history);
    let delivery = delivery::judge(&evidence).err();
    // Wrong deliveries would be counted and recorded too, and say nothing new.
    let is_clean = delivery.is_none() && !evidence.has_strays();
    let counters = is_clean.then(|| counters::judge(&evidence).err()).flatten();
    let recordings = is_clean.then(|| recordings::judge(&evidence).err()).flatten();
    let (silence, good) = (reports::judge_silence(&evidence), reports::judge_good(&evidence));
    [delivery, silence.err(), good.err(), counters, recordings].into_iter().flatten().collect()
}

impl Property {
    fn broken(
        self,
        kind: &'static str,
        packet: Option<usize>,
        detail: String,
    ) -> Result<(), Fault> {
        Err(Fault { property: self, kind, packet, detail })
    }
}
