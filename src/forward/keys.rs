//! One worker's keys, and what it knows of who sends under which.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwapOption;
use arrayvec::ArrayVec;
use foldhash::quality::RandomState;

use super::{Policy, Table};
use crate::model::{Arrival, StreamId};
use crate::srtp::{self, Error, KeyId, Keyring, Opener, Purpose};
use crate::wire::Ssrc;
use crate::wire::floor::{self, Change, MAX_TALKERS};

/// How many missing keys one worker reports until the keys change: MSCCKs, and as many others.
const MOST_MISSING: usize = 32;

pub(super) struct WorkerKeys {
    pub policy: Arc<Policy>,
    serial: u32,
    opener: Opener,
    scopes: RandomState,
    /// Where packets are opened. It is lent out meanwhile.
    pub buffer: Vec<u8>,
    /// Each subchannel under such a key is reported, since each is then unheard.
    missing_mscck: ArrayVec<(KeyId, StreamId), MOST_MISSING>,
    missing_other: ArrayVec<KeyId, MOST_MISSING>,
    /// Unknown IDs that one packet has had.
    suspects: [Option<KeyId>; 16],
}

impl WorkerKeys {
    pub(super) fn new() -> Self {
        Self {
            policy: Arc::default(),
            serial: 0,
            opener: Opener::new(Keyring::default()),
            scopes: RandomState::default(),
            buffer: Vec::with_capacity(1 << 16),
            missing_mscck: ArrayVec::new(),
            missing_other: ArrayVec::new(),
            suspects: [None; _],
        }
    }

    /// Takes up the table's keys, and lets go of the old ones.
    #[inline]
    pub(super) fn follow<S>(&mut self, table: &Table<S>) {
        let serial = table.policy_serial();
        if serial != self.serial {
            self.replace(serial, table.policy());
        }
    }

    #[cold]
    fn replace(&mut self, serial: u32, policy: Arc<Policy>) {
        self.opener.set_keyring(policy.keyring.clone());
        (self.serial, self.policy) = (serial, policy);
        self.missing_mscck.clear();
        self.missing_other.clear();
    }

    /// Whether a datagram is SRTCP, as opposed to clear RTCP with something after it.
    pub(super) fn is_srtcp(&self, datagram: &[u8]) -> bool {
        srtp::srtcp_key_id(datagram).is_some_and(|id| {
            matches!(id.purpose(), Purpose::Mscck | Purpose::Musik | Purpose::Mkfc) || self.has(id)
        })
    }

    pub(super) fn has(&self, id: KeyId) -> bool {
        self.policy.keyring.get(id).is_some()
    }

    pub(super) fn open_rtcp(
        &mut self,
        arrival: &Arrival,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<KeyId, Error> {
        self.opener.open_rtcp(self.scope(arrival), packet, out)
    }

    pub(super) fn open_rtp(
        &mut self,
        arrival: &Arrival,
        packet: &[u8],
        (senders, ssrc): (&Senders, Ssrc),
        out: &mut Vec<u8>,
    ) -> Result<KeyId, Error> {
        let scope = self.scope(arrival);
        match self.opener.open_rtp(scope, packet, None, out) {
            Err(Error::UnknownTalker(_)) => {
                let talkers = senders.talkers.load();
                let talkers = talkers.as_deref().map_or(&[][..], Vec::as_slice);
                let named = talkers.iter().rfind(|(named, _)| *named == Some(ssrc));
                let uri = named.or(talkers.last()).map(|(_, uri)| &**uri);
                self.opener.open_rtp(scope, packet, uri, out)
            }
            result => result,
        }
    }

    /// The same packet may rightly arrive on two channels. Its source proves nothing.
    fn scope(&self, arrival: &Arrival) -> u64 {
        self.scopes.hash_one((arrival.stream, arrival.interface))
    }

    /// Whether to report that a key is missing. The end of clear or cut RTP reads as an ID too, so
    /// one that is not `is_certain` must be a GMK's and come twice.
    pub(super) fn is_news(&mut self, id: KeyId, is_certain: bool, stream: StreamId) -> bool {
        let suspect = &mut self.suspects[id.0 as usize % 16];
        if !is_certain && (id.purpose() != Purpose::Gmk || suspect.replace(id) != Some(id)) {
            return false;
        }
        match id.purpose() {
            Purpose::Mscck => add_if_new(&mut self.missing_mscck, (id, stream)),
            _ => add_if_new(&mut self.missing_other, id),
        }
    }
}

fn add_if_new<T: PartialEq>(reported: &mut ArrayVec<T, MOST_MISSING>, item: T) -> bool {
    !reported.contains(&item) && reported.try_push(item).is_ok()
}

/// What a conversation's floor control has shown that opening its packets depends on.
#[derive(Default)]
pub(super) struct Senders {
    /// One more than the ID of the key that its floor control last came under; 0 for none.
    floor_key: AtomicU64,
    /// The latest talkers, oldest first. Under a GMK each one's key derives from the URI.
    talkers: ArcSwapOption<Vec<(Option<Ssrc>, Arc<str>)>>,
}

impl Senders {
    pub(super) fn note_floor_key(&self, id: KeyId) {
        self.floor_key.store(u64::from(id.0) + 1, Relaxed);
    }

    pub(super) fn floor_key(&self) -> Option<KeyId> {
        self.floor_key.load(Relaxed).checked_sub(1).map(|id| KeyId(id as u32))
    }

    /// It allocates when a talker is new, so call it only for a conversation that is decrypted.
    pub(super) fn note_talkers(&self, message: &floor::Message<'_>) {
        if message.change != Change::Taken {
            return;
        }
        let granted = message.granted_users.iter().enumerate();
        let granted = granted.map(|(n, &uri)| (message.granted_ssrcs.get(n).copied(), uri));
        let own = [message.video_ssrc, message.audio_ssrc].into_iter();
        let own = own.filter(|ssrc| ssrc.is_some() || message.ssrcs().next().is_none());
        for (ssrc, uri) in granted.chain(own.filter_map(|ssrc| Some((ssrc, message.user?)))) {
            let known = self.talkers.load();
            let known = known.as_deref().map_or(&[][..], Vec::as_slice);
            if known.last().is_none_or(|last| (last.0, &*last.1) != (ssrc, uri)) {
                let kept = &known[known.len().saturating_sub(2 * MAX_TALKERS)..];
                let all = kept.iter().cloned().chain([(ssrc, uri.into())]);
                self.talkers.store(Some(Arc::new(all.collect())));
            }
        }
    }
}
