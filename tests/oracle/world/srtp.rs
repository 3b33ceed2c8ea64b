//! Protects packets with AEAD_AES_128_GCM (RFC 3711 4.3, RFC 7714, RFC 4771).

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use ring::aead;

use super::Key;

fn aes(key: &[u8; 16], mut block: [u8; 16]) -> [u8; 16] {
    Aes128::new(key.into()).encrypt_block((&mut block).into());
    block
}

/// The ciphertext and its tag.
fn aes_gcm(key: &[u8; 16], nonce: [u8; 12], associated: &[u8], plain: &[u8]) -> Vec<u8> {
    let key = aead::LessSafeKey::new(aead::UnboundKey::new(&aead::AES_128_GCM, key).unwrap());
    let (nonce, mut sealed) = (aead::Nonce::assume_unique_for_key(nonce), plain.to_vec());
    key.seal_in_place_append_tag(nonce, aead::Aad::from(associated), &mut sealed).unwrap();
    sealed
}

pub struct Sealer {
    id: [u8; 4],
    /// By label.
    derived: [[u8; 16]; 6],
}

impl Sealer {
    pub fn new(key: &Key) -> Self {
        let derive = |label| {
            let mut block = [0; 16];
            block[..12].copy_from_slice(&key.salt);
            block[7] ^= label as u8;
            aes(&key.master, block)
        };
        Self { id: key.id.to_be_bytes(), derived: std::array::from_fn(derive) }
    }

    pub fn rtp(&self, packet: &[u8], index: u64) -> Vec<u8> {
        let (header, body) = packet.split_at(12);
        let sealed = aes_gcm(&self.derived[0], self.nonce(2, &header[8..], index), header, body);
        [header, &sealed, &self.id, &((index >> 16) as u32).to_be_bytes()].concat()
    }

    pub fn rtcp(&self, packet: &[u8], index: u32) -> Vec<u8> {
        let ((header, body), word) = (packet.split_at(8), (1 << 31 | index).to_be_bytes());
        let nonce = self.nonce(5, &header[4..], index.into());
        let sealed = aes_gcm(&self.derived[3], nonce, &[header, &word].concat(), body);
        [header, &sealed, &word, &self.id].concat()
    }

    fn nonce(&self, salt_label: usize, ssrc: &[u8], index: u64) -> [u8; 12] {
        let plain = [&[0, 0], ssrc, &index.to_be_bytes()[2..]].concat();
        std::array::from_fn(|at| plain[at] ^ self.derived[salt_label][at])
    }
}
