mod by_hand;
mod clauses;
mod corpus;
mod hostile;
mod loss;
mod packets;
mod round_trip;
mod script;
mod v2;

use std::time::Duration;

use mbsrelay::__internal::rohc::{Decompressor, Error, Version};

/// The time between voice packets.
const TICK: Duration = Duration::from_millis(20);

const VERSIONS: [Version; 2] = [Version::One, Version::Two];

fn decompress(channel: &mut Decompressor, frame: &[u8], now: Duration) -> Result<Vec<u8>, Error> {
    let mut out = vec![0xaa];
    let result = channel.decompress(frame, now, &mut out);
    assert_eq!(result.is_err(), out.is_empty());
    result.map(|()| out)
}
