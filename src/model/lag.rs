//! How far apart a conversation's legs may be.

use std::time::Duration;

/// One leg may bring a packet this long after another. Everything that merging remembers or waits
/// for is derived from it.
pub const LONGEST_LAG: Duration = Duration::from_secs(2);
/// The same, with room for each leg's own jitter.
pub const LATEST_REPAIR: Duration = LONGEST_LAG.saturating_add(Duration::from_millis(500));
