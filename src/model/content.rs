//! Hashes that the kernel path's program computes too; see `bpf/job.h`. It has no wide multiplication.

#[inline(always)]
pub fn mix(hash: u64, word: u64) -> u64 {
    let hash = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    hash ^ hash >> 32
}

/// Of a whole datagram.
#[inline]
pub fn content_hash(datagram: &[u8]) -> u64 {
    hash_masked(datagram, !0)
}

/// Of an RTP packet without its first word, since a server may give each leg its own payload type.
#[inline]
pub fn rtp_content_hash(packet: &[u8]) -> u64 {
    hash_masked(packet, !0 << 32)
}

/// Two lanes run side by side, over blocks of 16 octets of which the last is padded with zeros.
#[inline(always)]
fn hash_masked(octets: &[u8], mut mask: u128) -> u64 {
    let (blocks, rest) = octets.as_chunks::<16>();
    let (mut even, mut odd) = (octets.len() as u64, 0);
    let mut add = |block: u128| {
        let block = block & std::mem::replace(&mut mask, !0);
        (even, odd) = (mix(even, block as u64), mix(odd, (block >> 64) as u64));
    };
    blocks.iter().for_each(|&block| add(u128::from_le_bytes(block)));
    match octets.last_chunk() {
        _ if rest.is_empty() => {}
        Some(&last) => add(u128::from_le_bytes(last) >> (8 * (16 - rest.len()))),
        None => add(rest.iter().rfold(0, |block, &octet| block << 8 | u128::from(octet))),
    }
    mix(mix(0, even), odd)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_octet_and_the_length_count_but_the_first_word_of_rtp() {
        for length in 12..70 {
            let packet = vec![0; length];
            assert_ne!(content_hash(&packet), content_hash(&packet[1..]));
            for index in 0..length {
                let mut other = packet.clone();
                other[index] = 0x80;
                assert_ne!(content_hash(&packet), content_hash(&other));
                assert_eq!(rtp_content_hash(&packet) == rtp_content_hash(&other), index < 4);
            }
        }
    }
}
