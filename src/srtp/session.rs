//! The packet keys under one master key, and the transform itself (RFC 3711 4.3, RFC 7714 8, 9).

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::Error;
use super::trailer::{E_BIT, RTCP_HEADER, TAG};

const RTP_KEY_LABEL: u8 = 0;
const RTP_SALT_LABEL: u8 = 2;
const RTCP_KEY_LABEL: u8 = 3;
const RTCP_SALT_LABEL: u8 = 5;
/// A label that no standard uses, so its output says nothing about any packet key.
const FINGERPRINT_LABEL: u8 = 0xff;

pub struct Session {
    pub rtp: Cipher,
    pub rtcp: Cipher,
    /// The same for the same master key and salt, however they were named or derived.
    pub fingerprint: u64,
}

impl Session {
    pub fn new(master_key: &[u8; 16], master_salt: &[u8; 12]) -> Self {
        // `ring` offers no bare block cipher.
        let aes = Aes128::new(master_key.into());
        // No output is longer than a block, so counter mode comes down to its first block.
        let derive = |label: u8| {
            let mut block = Zeroizing::new([0; 16]);
            block[..12].copy_from_slice(master_salt);
            block[7] ^= label;
            aes.encrypt_block((&mut *block).into());
            block
        };
        let cipher = |key, salt| Cipher::new(&derive(key), &derive(salt)[..12]);
        Self {
            rtp: cipher(RTP_KEY_LABEL, RTP_SALT_LABEL),
            rtcp: cipher(RTCP_KEY_LABEL, RTCP_SALT_LABEL),
            fingerprint: u128::from_be_bytes(*derive(FINGERPRINT_LABEL)) as u64,
        }
    }
}

/// A session key and salt. Each packet is given without its MKI, ROC or index.
pub struct Cipher {
    key: LessSafeKey,
    salt: Zeroizing<u128>,
}

fn gcm_key(key: &[u8; 16]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_128_GCM, key).expect("the key has the length of AES-128"))
}

impl Drop for Cipher {
    fn drop(&mut self) {
        // `ring` does not wipe its keys, but holds them inline.
        self.key = gcm_key(&[0; 16]);
        std::hint::black_box(&mut self.key);
    }
}

impl Cipher {
    fn new(key: &[u8; 16], salt: &[u8]) -> Self {
        let salt = salt.iter().fold(0, |salt, &octet| salt << 8 | u128::from(octet));
        Self { key: gcm_key(key), salt: Zeroizing::new(salt) }
    }

    #[inline]
    fn nonce(&self, ssrc: u32, index: u64) -> Nonce {
        let [_, _, _, _, nonce @ ..] =
            (*self.salt ^ (u128::from(ssrc) << 48 | u128::from(index))).to_be_bytes();
        Nonce::assume_unique_for_key(nonce)
    }

    /// Appends `header` and the plaintext of `sealed` to `out`.
    #[inline]
    fn open(
        &self,
        nonce: Nonce,
        associated: &[u8],
        header: &[u8],
        sealed: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let (ciphertext, tag) = sealed.split_last_chunk::<TAG>().ok_or(Error::Cut)?;
        out.extend_from_slice(header);
        let start = out.len();
        out.extend_from_slice(ciphertext);
        let opened = self.key.open_in_place_separate_tag(
            nonce,
            Aad::from(associated),
            (*tag).into(),
            &mut out[start..],
            0..,
        );
        opened.map(drop).map_err(|_| Error::Forged)
    }

    /// Appends `header`, the ciphertext of `body` and the tag to `out`.
    fn seal(&self, nonce: Nonce, associated: &[u8], header: &[u8], body: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(header);
        let start = out.len();
        out.extend_from_slice(body);
        let tag =
            self.key.seal_in_place_separate_tag(nonce, Aad::from(associated), &mut out[start..]);
        out.extend_from_slice(tag.expect("a packet is far below GCM's limit").as_ref());
    }

    /// `index` is the ROC, then the sequence number.
    #[inline]
    pub fn open_rtp(
        &self,
        ssrc: u32,
        index: u64,
        (header, sealed): (&[u8], &[u8]),
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        self.open(self.nonce(ssrc, index), header, header, sealed, out)
    }

    pub fn seal_rtp(
        &self,
        ssrc: u32,
        index: u64,
        (header, body): (&[u8], &[u8]),
        out: &mut Vec<u8>,
    ) {
        self.seal(self.nonce(ssrc, index), header, header, body, out);
    }

    /// `word` is the E bit and the index.
    pub fn open_rtcp(&self, word: u32, packet: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
        let (header, sealed) = packet.split_first_chunk().ok_or(Error::Cut)?;
        let nonce = self.nonce(rtcp_ssrc(header), (word & !E_BIT).into());
        if word & E_BIT != 0 {
            return self.open(nonce, &associated(header, word), header, sealed, out);
        }
        // Not encrypted: the whole packet and the word are associated data (RFC 7714 9.3).
        let (body, tag) = sealed.split_last_chunk::<TAG>().ok_or(Error::Cut)?;
        let start = out.len();
        [header, body, &word.to_be_bytes()].iter().for_each(|part| out.extend_from_slice(part));
        let associated = Aad::from(&out[start..]);
        let result = self
            .key
            .open_in_place_separate_tag(nonce, associated, (*tag).into(), &mut [], 0..)
            .map(drop);
        out.truncate(start + RTCP_HEADER + body.len());
        result.map_err(|_| Error::Forged)
    }

    pub fn seal_rtcp(
        &self,
        index: u32,
        header: &[u8; RTCP_HEADER],
        body: &[u8],
        out: &mut Vec<u8>,
    ) {
        let nonce = self.nonce(rtcp_ssrc(header), index.into());
        self.seal(nonce, &associated(header, E_BIT | index), header, body, out);
    }
}

pub fn rtcp_ssrc(&[_, _, _, _, ssrc @ ..]: &[u8; RTCP_HEADER]) -> u32 {
    u32::from_be_bytes(ssrc)
}

fn associated(header: &[u8; RTCP_HEADER], word: u32) -> [u8; 12] {
    let mut both = [0; 12];
    both[..RTCP_HEADER].copy_from_slice(header);
    both[RTCP_HEADER..].copy_from_slice(&word.to_be_bytes());
    both
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(text: &str) -> Vec<u8> {
        crate::wire::hex::decode(text).unwrap()
    }

    /// The RFC gives session keys, so its vectors cannot come in through a `Key`.
    fn rfc_7714() -> Cipher {
        Cipher::new(&std::array::from_fn(|n| n as u8), b"Quid pro quo")
    }

    #[test]
    fn matches_the_srtp_vectors_of_rfc_7714() {
        let header = hex("8040f17b 8041f8d3 5501a0b2");
        let body = b"Gallia est omnis divisa in partes tres";
        let sealed = hex("f24de3a3 fb34de6c acba861c 9d7e4bca be633bd5 0d294e6f 42a5f47a \
                          51c7d19b 36de3adf 8833899d 7f27beb1 6a9152cf 765ee439 0cce");
        let (mut sent, mut opened) = (Vec::new(), Vec::new());
        rfc_7714().seal_rtp(0x5501_a0b2, 0xf17b, (&header, body), &mut sent);
        assert_eq!(sent, [&header[..], &sealed].concat());
        rfc_7714().open_rtp(0x5501_a0b2, 0xf17b, (&header, &sealed), &mut opened).unwrap();
        assert_eq!(opened, [&header[..], body].concat());
    }

    #[test]
    fn matches_the_srtcp_vectors_of_rfc_7714() {
        let plain = hex("81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 \
                         4c756e61 deadbeef deadbeef deadbeef deadbeef deadbeef");
        let sealed = hex("81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 \
                          6c06f32d c676a5f1 730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 \
                          96cf4d2f c5abf872 45d9eade");
        let tagged = [plain.clone(), hex("841dd968 3dd78ec9 2ae58790 125f62b3")].concat();
        let ((header, body), mut sent) = (plain.split_first_chunk().unwrap(), Vec::new());
        rfc_7714().seal_rtcp(0x5d4, header, body, &mut sent);
        assert_eq!(sent, sealed);
        for (word, packet) in [(E_BIT | 0x5d4, sealed), (0x5d4, tagged)] {
            let mut opened = Vec::new();
            rfc_7714().open_rtcp(word, &packet, &mut opened).unwrap();
            assert_eq!(opened, plain);
        }
    }

    #[test]
    fn derives_the_session_keys_of_the_model_written_vectors() {
        let vectors: Vec<serde_json::Value> =
            serde_json::from_str(include_str!("../../tests/fixtures/vectors.json")).unwrap();
        let protected = vectors.iter().map(|v| &v["meaning"]).filter(|m| m["mki"].is_string());
        assert_eq!(protected.clone().count(), 3);
        for meaning in protected {
            let field = |name: &str| hex(meaning[name].as_str().unwrap());
            let master = (field("master_key").try_into(), field("master_salt").try_into());
            let session = Session::new(&master.0.unwrap(), &master.1.unwrap());
            let derived = if meaning["kind"] == "srtp" { session.rtp } else { session.rtcp };
            let stated =
                Cipher::new(&field("session_key").try_into().unwrap(), &field("session_salt"));
            // A key cannot be read back, so compare what the two make.
            let [one, other] = [derived, stated].map(|cipher| {
                let mut sent = Vec::new();
                cipher.seal_rtp(1, 2, (b"header", b"body"), &mut sent);
                (*cipher.salt, sent)
            });
            assert_eq!(one, other);
        }
    }
}
