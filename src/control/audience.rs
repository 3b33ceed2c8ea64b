//! Which of a conversation's sinks get its packets as sent, and which decrypted.
//!
//! Beside ordinary sinks, those that decrypt have a meter and a merge of their own, which only
//! authentic packets reach. So a forgery on one leg cannot pass for the first copy of a packet.

use std::sync::Arc;

use super::conversation::Live;
use super::{Plane, Sink};
use crate::forward::{self, Audience, Binding, Call, Concern, Merge, MeterSlot};
use crate::wire::GroupId;

pub(super) enum Sinks<S> {
    AsSent(S),
    Decrypted(S),
    Both(S, Box<Copy<S>>),
}

pub(super) struct Copy<S> {
    sinks: S,
    call: Arc<Call>,
    merge: Arc<Merge>,
}

impl<S: Clone> Sinks<S> {
    pub(super) fn open(plane: &mut impl Plane<Sinks = S>, id: &GroupId, all: Vec<Sink>) -> Self {
        let (decrypting, ordinary): (Vec<_>, Vec<_>) = all.into_iter().partition(|s| s.decrypt);
        if decrypting.is_empty() {
            return Self::AsSent(plane.open_sinks(&ordinary));
        }
        let sinks = plane.open_sinks(&decrypting);
        if ordinary.is_empty() {
            return Self::Decrypted(sinks);
        }
        let copy = Copy { sinks, call: Call::new(id, MeterSlot::default()), merge: Arc::default() };
        Self::Both(plane.open_sinks(&ordinary), Box::new(copy))
    }

    /// Aims a binding that has no sinks yet.
    pub(super) fn fill(&self, binding: Binding<S>) -> Binding<S> {
        let (sinks, audience, decrypted) = match self {
            Self::AsSent(sinks) => (sinks, Audience::AsSent, None),
            Self::Decrypted(sinks) => (sinks, Audience::Decrypted, None),
            Self::Both(sinks, copy) => (sinks, Audience::Both, Some(copy.binding(&binding))),
        };
        Binding { sinks: Some(sinks.clone()), audience, decrypted, ..binding }
    }
}

impl<S: Clone> Copy<S> {
    fn binding(&self, ordinary: &Binding<S>) -> Arc<Binding<S>> {
        Arc::new(Binding {
            sinks: Some(self.sinks.clone()),
            audience: Audience::Copy,
            meter: self.call.meter.clone(),
            call: self.call.clone(),
            merge: Some(self.merge.clone()),
            reorder_ms: if ordinary.merge.is_some() { ordinary.reorder_ms } else { 0 },
            leg: Arc::new(forward::Leg::new(ordinary.leg.number, None)),
            ..ordinary.clone()
        })
    }
}

impl<S> Live<S> {
    fn copy(&self) -> Option<&Copy<S>> {
        match &self.subscribed.as_ref()?.sinks {
            Sinks::Both(_, copy) => Some(copy),
            _ => None,
        }
    }

    /// Acts on a concern if it is about the decrypted copy. That keeps to one leg only when its own
    /// packets and those as sent both say that the legs differ.
    pub(super) fn look_into_copy(&self, call: &Arc<Call>, concern: Concern, now: forward::Time) {
        match self.copy().filter(|copy| Arc::ptr_eq(&copy.call, call)) {
            Some(copy) if concern == Concern::Rate => copy.merge.grow(now),
            Some(copy) => copy.merge.keep(self.merge.as_ref().and_then(|merge| merge.kept()), now),
            None => {}
        }
    }

    pub(super) fn merge_every_leg_of_copy(&self, now: forward::Time) {
        self.copy().inspect(|copy| copy.merge.keep(None, now));
    }
}
