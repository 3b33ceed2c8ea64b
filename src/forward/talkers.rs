//! Whose RTP it is on a port that 5G groups share (TS 24.380 8.4.8): floor control names each talker's SSRC.
//!
//! Speech at the wrong sink is worse than none, so an SSRC is a group's only until its floor says
//! otherwise. The same talker may speak in another group next.

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::Binding;
use super::claims::Claimant;
use crate::model::{Arrival, LONGEST_LAG, Time};
use crate::wire::Ssrc;
use crate::wire::amr::FRAME;
use crate::wire::floor::{self, Change, Indicator, MAX_TALKERS};

/// How long speech may trail the floor message that ends it.
const TRAIL: Duration = Duration::from_millis(300);
/// The same where that message came on another leg.
const TRAIL_ACROSS_LEGS: Duration = LONGEST_LAG.saturating_add(TRAIL);
/// A talker who is silent for longer may have gone on to another group.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Speech that comes so soon after a Map had most likely begun before it.
const JOINING: Duration = Duration::from_millis(100);
/// Set beside the number of a leg if the message was that of a group which is not mapped.
const UNMAPPED: u8 = 0x80;

/// What one floor message on one leg has said of one SSRC.
#[derive(Default)]
struct Naming {
    talker: AtomicU32,
    /// The SSRC of that message, if its group was not mapped.
    control: AtomicU32,
    leg: AtomicU8,
    /// 0 marks an unused entry.
    at: AtomicU64,
    /// 0 while the talker has the floor.
    released: AtomicU64,
}

/// The leg that a floor message came on, and its SSRC if that is not the conversation's own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct FloorSource {
    pub leg: u8,
    pub unmapped: Option<Ssrc>,
}

impl Naming {
    fn source(&self) -> FloorSource {
        let leg = self.leg.load(Relaxed);
        FloorSource {
            leg: leg & !UNMAPPED,
            unmapped: (leg & UNMAPPED != 0).then(|| Ssrc(self.control.load(Relaxed))),
        }
    }

    fn talker(&self) -> Ssrc {
        Ssrc(self.talker.load(Relaxed))
    }

    fn at(&self) -> Time {
        Time(self.at.load(Relaxed))
    }

    fn released(&self) -> Time {
        Some(Time(self.released.load(Relaxed)))
            .filter(|&at| at != Time::START)
            .unwrap_or(Time::NEVER)
    }

    fn set(&self, talker: Ssrc, source: FloorSource, at: Time) {
        self.at.store(0, Relaxed);
        self.talker.store(talker.0, Relaxed);
        self.control.store(source.unmapped.map_or(0, |ssrc| ssrc.0), Relaxed);
        self.leg.store(source.leg | source.unmapped.map_or(0, |_| UNMAPPED), Relaxed);
        self.released.store(0, Relaxed);
        self.at.store(at.0.max(1), Relaxed);
    }
}

/// The talkers that have been named on a conversation's legs.
#[derive(Default)]
pub(super) struct Talkers([Naming; 2 * MAX_TALKERS]);

impl Talkers {
    fn iter(&self) -> impl Iterator<Item = &Naming> {
        self.0.iter().filter(|naming| naming.at() != Time::START)
    }

    pub(super) fn copy_from(&self, other: &Self) {
        for (own, theirs) in self.0.iter().zip(other.iter()) {
            own.set(theirs.talker(), theirs.source(), theirs.at());
            own.released.store(theirs.released.load(Relaxed), Relaxed);
        }
    }

    pub(super) fn note(
        &self,
        message: &floor::Message<'_>,
        source: FloorSource,
        at: Time,
        claimant: &Claimant<'_>,
    ) {
        let allows_several = |indicator: Indicator| {
            indicator.has(Indicator::MULTI_TALKER) || indicator.has(Indicator::DUAL_FLOOR)
        };
        let adds_one = message.granted_ssrcs.is_empty()
            && (message.video || message.indicator.is_some_and(allows_several));
        let talking = self
            .iter()
            .filter(|naming| naming.source() == source && naming.released() == Time::NEVER);
        for naming in talking {
            let ends = match message.change {
                Change::Idle => true,
                // One that names no SSRC says nothing of them: a server may give every talker the same.
                Change::Taken => !adds_one && message.ssrcs().next().is_some(),
                Change::Released => message.ssrcs().any(|ssrc| ssrc == naming.talker()),
            };
            if ends {
                naming.released.store(at.0.max(1), Relaxed);
                claimant.release(naming.talker());
            }
        }
        for talker in message.ssrcs().filter(|_| message.change == Change::Taken) {
            self.name(talker, source, at, claimant);
        }
    }

    /// It takes the place of the talker's earlier mention, or else of the one that matters least.
    pub(super) fn name(
        &self,
        talker: Ssrc,
        source: FloorSource,
        at: Time,
        claimant: &Claimant<'_>,
    ) {
        let worth = |naming: &&Naming| {
            let is_other = naming.talker() != talker || naming.source() != source;
            (is_other, naming.at() != Time::START, naming.released(), naming.at())
        };
        if let Some(naming) = self.0.iter().min_by_key(worth) {
            if naming.released() == Time::NEVER {
                claimant.release(naming.talker());
            }
            naming.set(talker, source, at);
            claimant.claim(talker);
        }
    }
}

/// Whose packet it is.
pub(super) enum Owner<'a, S> {
    Known(&'a Binding<S>),
    /// The burst was under way when this group joined, so it may as well be another's.
    Presumed(&'a Binding<S>),
    /// This group has left the port, and yet its talker goes on.
    Departed(&'a Binding<S>),
    Nobody,
    /// Floor control has yet to say.
    Undecided,
}

/// Why an SSRC may be a group's, from the weakest reason up.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    NamedOnAnotherLeg(Time),
    NamedHere(Time),
}

/// `bindings` are all that the packet's stream has.
pub(super) fn owner_on_shared_port<'a, S>(
    bindings: &'a [Binding<S>],
    arrival: &Arrival,
    ssrc: Option<Ssrc>,
) -> Owner<'a, S> {
    let live = || bindings.iter().filter(|binding| binding.covers(arrival));
    let Some(first) = live().next() else { return Owner::Nobody };
    // A group that shared the port until a moment ago keeps its talker's last packets.
    let sharing = bindings
        .iter()
        .filter(|b| b.covers(arrival) || b.filter.admits(arrival) && b.shared_port_with(first));
    let claims = sharing.flat_map(|binding| {
        let namings =
            binding.call.history.get().into_iter().flat_map(|history| history.talkers.iter());
        namings.filter(|naming| Some(naming.talker()) == ssrc).filter_map(move |naming| {
            let owner = match naming.source().unmapped {
                None => Some(binding),
                control => live().find(|other| other.control_ssrc == control),
            };
            Some((evidence(naming, binding, owner, arrival.at)?, owner))
        })
    });
    if let Some((_, owner)) = claims.max_by_key(|&(evidence, _)| evidence) {
        if let Some(departed) = owner.filter(|owner| arrival.at > owner.until + TRAIL) {
            return Owner::Departed(departed);
        }
        // Of a call's two bearers on one address, it is always the first that counts the packets.
        let owner = owner.filter(|owner| owner.covers(arrival));
        let owner = owner.and_then(|owner| live().find(|other| other.is_of_same_call(owner)));
        return owner.map_or(Owner::Nobody, Owner::Known);
    }
    if !first.shares_port && live().all(|other| other.is_of_same_call(first)) {
        return Owner::Known(first);
    }
    let mut hearing =
        live().filter(|binding| ssrc.is_some_and(|ssrc| is_hearing(binding, ssrc, arrival.at)));
    match hearing.next() {
        Some(binding) if hearing.all(|other| other.is_of_same_call(binding)) => {
            match ssrc.is_some_and(|ssrc| was_under_way_at_join(binding, ssrc)) {
                true => Owner::Presumed(binding),
                false => Owner::Known(binding),
            }
        }
        _ => Owner::Undecided,
    }
}

/// `naming` is one of the conversation of `binding`, and gives the SSRC to `owner`.
fn evidence<S>(
    naming: &Naming,
    binding: &Binding<S>,
    owner: Option<&Binding<S>>,
    at: Time,
) -> Option<Evidence> {
    let source = naming.source();
    let is_here = source.leg == binding.leg.number;
    // Later floor control on the owner's own leg ends what was heard elsewhere or before its Map.
    let is_outdated = (!is_here || source.unmapped.is_some())
        && owner.is_some_and(|owner| {
            owner.leg.floor_changed() > naming.at() && at > owner.leg.floor_changed() + TRAIL
        });
    match is_here {
        _ if is_outdated => None,
        true => (at < naming.released() + TRAIL).then_some(Evidence::NamedHere(naming.at())),
        false => (at < naming.released() + TRAIL_ACROSS_LEGS)
            .then_some(Evidence::NamedOnAnotherLeg(naming.at())),
    }
}

/// Whether a call is in the middle of a burst that nobody has named: it had the port to itself when
/// that began, or has it by unicast too.
fn is_hearing<S>(binding: &Binding<S>, ssrc: Ssrc, at: Time) -> bool {
    let trackers = binding.meter.trackers().iter().filter(|tracker| tracker.span() != 0);
    let own = trackers.clone().filter(|tracker| tracker.sender() == ssrc.0);
    let Some(heard) = own.map(|tracker| tracker.arrived()).max() else { return false };
    // Of two that talked at once, one was most likely another group's.
    let was_alone = trackers
        .filter(|other| other.sender() != ssrc.0)
        .all(|other| other.arrived() + TRAIL < heard);
    let mut namings =
        binding.call.history.get().into_iter().flat_map(|history| history.talkers.iter());
    let floor_says_otherwise = namings.any(|naming| match naming.talker() == ssrc {
        true => heard < naming.released() + TRAIL_ACROSS_LEGS,
        false => naming.source().unmapped.is_none() && naming.released() == Time::NEVER,
    });
    at < heard + LONGEST_PAUSE && was_alone && !floor_says_otherwise
}

/// Whether a lone leg has had a sender's packets from its very start.
fn was_under_way_at_join<S>(binding: &Binding<S>, ssrc: Ssrc) -> bool {
    binding.merge.is_none()
        && binding.meter.numberings(ssrc.0).any(|(_, tracker)| {
            tracker.arrived() < binding.from + JOINING + FRAME * tracker.span().into()
        })
}
