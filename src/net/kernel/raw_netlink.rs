//! Netlink requests whose answers are read as plain attributes. The typed parsers know neither
//! nftables nor IPsec, and fail on a tc filter of a kind that is new to them.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};

const HEADER_LENGTH: usize = 16;

pub(super) struct RawNetlink {
    socket: netlink_sys::Socket,
    sequence: u32,
}

impl RawNetlink {
    pub(super) fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = netlink_sys::Socket::new(protocol)?;
        socket.bind_auto()?;
        // The kernel has queued its answer by the time a request has been sent.
        socket.set_non_blocking(true)?;
        Ok(Self { socket, sequence: 0 })
    }

    /// A socket that becomes readable when the kernel announces something to one of `groups`.
    pub(super) fn subscribe(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        let netlink = Self::open(protocol)?;
        groups.iter().try_for_each(|&group| netlink.socket.add_membership(group))?;
        Ok(netlink)
    }

    /// Discards the announcements, and returns whether there were any.
    pub(super) fn take_announcements(&self) -> bool {
        let mut any = false;
        loop {
            match self.socket.recv(&mut &mut [0; HEADER_LENGTH][..], 0) {
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return any,
                _ => any = true,
            }
        }
    }

    /// Gives `each` the payload of every message of a listing.
    pub(super) fn dump(
        &mut self,
        kind: u16,
        payload: &[u8],
        each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.exchange(kind, NLM_F_DUMP, payload, each)
    }

    /// Gives `each` the payload of the answer, if the request has one.
    pub(super) fn request(
        &mut self,
        kind: u16,
        payload: &[u8],
        each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.exchange(kind, NLM_F_ACK, payload, each)
    }

    fn exchange(
        &mut self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut bytes = [&[0; HEADER_LENGTH], payload].concat();
        let mut header = NetlinkBuffer::new(&mut bytes);
        header.set_length((HEADER_LENGTH + payload.len()) as u32);
        header.set_message_type(kind);
        header.set_flags(NLM_F_REQUEST | flags);
        header.set_sequence_number(self.sequence);
        self.socket.send(&bytes, 0)?;
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            let mut rest = &datagram[..];
            while let Ok(message) = NetlinkBuffer::new_checked(rest) {
                let length = (message.length() as usize).next_multiple_of(4);
                rest = rest.get(length..).unwrap_or_default();
                match message.message_type() {
                    _ if message.sequence_number() != self.sequence => {}
                    NLMSG_DONE | NLMSG_ERROR => {
                        return match u32_at(message.payload(), 0).unwrap_or(0).cast_signed() {
                            code @ ..0 => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                            _ => Ok(()),
                        };
                    }
                    _ => each(message.payload()),
                }
            }
        }
    }
}

impl AsRawFd for RawNetlink {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// A run of netlink attributes.
#[derive(Clone, Copy, Default)]
pub(super) struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// Those that follow a header of this length.
    pub(super) fn after(header_length: usize, payload: &'a [u8]) -> Self {
        Self(payload.get(header_length..).unwrap_or_default())
    }

    pub(super) fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0).map_while(Result::ok).map(|attribute| {
            let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
            (kind, &attribute.into_inner()[4..length])
        })
    }

    pub(super) fn get(self, wanted: u16) -> Option<&'a [u8]> {
        self.iter().find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
    }

    /// Empty if it is absent.
    pub(super) fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    /// A number in network byte order, as nftables has them all.
    pub(super) fn be32(self, kind: u16) -> Option<u32> {
        array_at(self.get(kind)?, 0).map(u32::from_be_bytes)
    }

    pub(super) fn text(self, kind: u16) -> Option<String> {
        self.get(kind).map(text)
    }
}

/// Appends an attribute that holds text.
pub(super) fn push_text(payload: &mut Vec<u8>, kind: u16, value: &str) {
    payload.extend((value.len() as u16 + 5).to_ne_bytes());
    payload.extend(kind.to_ne_bytes());
    payload.extend(value.bytes().chain([0]));
    payload.resize(payload.len().next_multiple_of(4), 0);
}

/// The text before the first zero.
pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

pub(super) fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// A field of a C structure.
pub(super) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    array_at(bytes, offset).map(u16::from_ne_bytes)
}

/// A field of a C structure.
pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    array_at(bytes, offset).map(u32::from_ne_bytes)
}
