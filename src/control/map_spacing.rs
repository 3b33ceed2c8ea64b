//! How far apart a server sends a call's Maps. That is its timer T16, which is configurable
//! (TS 24.380 11.1.4).

use std::time::Duration;

use crate::model::Time;

#[derive(Default)]
pub(super) struct MapSpacing {
    last_map: Time,
    /// The latest gaps in milliseconds, newest first; 0 for none yet.
    gaps: [u16; 4],
}

impl MapSpacing {
    /// Takes the time of the latest Map, and returns whether that is a new one.
    pub(super) fn note(&mut self, at: Time) -> bool {
        if at <= self.last_map {
            return false;
        }
        let before = std::mem::replace(&mut self.last_map, at);
        if before != Time::START {
            self.gaps.rotate_right(1);
            self.gaps[0] = (at - before).as_millis().try_into().unwrap_or(u16::MAX);
        }
        true
    }

    /// One long gap is a fade, and a short one is a Map out of turn.
    pub(super) fn usual(&self) -> Option<Duration> {
        let mut gaps = self.gaps;
        gaps.sort_unstable();
        let [_, third, second, longest] = gaps;
        let usual = if third == 0 { longest } else { second };
        (usual != 0).then(|| Duration::from_millis(usual.into()))
    }
}
