//! Seeded chance (SplitMix64), and the features that it can draw.

use std::collections::BTreeSet;
use std::ops::Range;

macro_rules! features {
    ($($name:ident)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Feature { $($name),* }

        impl Feature {
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

features! {
    SsrcPerTalker SameNumber LowerNumber HigherNumber SameTimestamp LowerTimestamp HigherTimestamp
    AtOnce MuchLater LongBurst ComfortNoise Emergency SlowMaps FloorCountedApart
    Unicast UnicastApart Feedback PausedMulticast BurstByUnicast
    TwoBearers OneAddress Handover Loss Fade Skew Batches Repeats
    FiveG SharedPort LostMaps LostTaken LateTaken
    ProtectedMaps ProtectedFloor ProtectedMedia LateKey MissingKey
    Reorder TwoWorkers DecryptingSink OnlyDecryptingSink Recorder Video GatewayRestart
}

pub struct Dice {
    state: u64,
    without: Vec<Feature>,
    pub drawn: BTreeSet<Feature>,
}

impl Dice {
    pub fn new(seed: u64, without: &[Feature]) -> Self {
        Self { state: seed, without: without.into(), drawn: BTreeSet::new() }
    }

    pub fn any(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ self.state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn within(&mut self, range: Range<u64>) -> u64 {
        range.start + self.any() % (range.end - range.start)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.any() as usize % choices.len()]
    }

    pub fn chance(&mut self, percent: u64) -> bool {
        self.any() % 100 < percent
    }

    pub fn draws(&mut self, feature: Feature, percent: u64) -> bool {
        let is_drawn = self.chance(percent) && !self.without.contains(&feature);
        self.drawn.extend(is_drawn.then_some(feature));
        is_drawn
    }
}
