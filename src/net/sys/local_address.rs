//! Datagrams on a wildcard socket, with the local address that each arrives at or leaves from.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};

use super::address::RawAddress;
use super::receive::{Ancillary, Details};
use super::{Plain, check};

/// The two ends of a datagram.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub remote: SocketAddr,
    /// Known once [`enable_arrival_details`](super::enable_arrival_details) has been called.
    pub local: Option<IpAddr>,
}

fn header(name: &mut RawAddress, part: &mut libc::iovec, control: &mut Ancillary) -> libc::msghdr {
    let mut header = libc::mmsghdr::zeroed().msg_hdr;
    header.msg_name = std::ptr::from_mut(name).cast();
    header.msg_namelen = size_of::<RawAddress>() as _;
    (header.msg_iov, header.msg_iovlen) = (part, 1);
    header.msg_control = control.as_mut_ptr().cast();
    header.msg_controllen = size_of::<Ancillary>() as _;
    header
}

/// Takes one datagram without blocking, and gives its length.
pub fn receive_with_ends(socket: BorrowedFd<'_>, buffer: &mut [u8]) -> io::Result<(usize, Ends)> {
    let (mut name, mut control) = (RawAddress::zeroed(), Ancillary::default());
    let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let mut header = header(&mut name, &mut part, &mut control);
    // SAFETY: the header points at buffers of the sizes that it states, which outlive the call.
    let length =
        check(unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header, libc::MSG_DONTWAIT) })?;
    // SAFETY: the kernel has just written the header's chain, in room for all that is enabled.
    let local = unsafe { Details::read(&header) }.destination;
    Ok((length as usize, Ends { remote: name.socket_address(), local }))
}

/// Sends one datagram without blocking. `local` is of the socket's own family.
pub fn send_from(
    socket: BorrowedFd<'_>,
    datagram: &[u8],
    local: IpAddr,
    remote: SocketAddr,
) -> io::Result<()> {
    let ((mut name, name_length), mut control) = (RawAddress::new(&remote), Ancillary::default());
    let mut part =
        libc::iovec { iov_base: datagram.as_ptr().cast_mut().cast(), iov_len: datagram.len() };
    let mut header = header(&mut name, &mut part, &mut control);
    header.msg_namelen = name_length;
    // SAFETY: `control` is aligned for `cmsghdr`, and has room for one with either structure. The
    // header points at buffers that outlive the call, and the kernel only reads them.
    unsafe {
        let message = libc::CMSG_FIRSTHDR(&header);
        let data = libc::CMSG_DATA(message);
        let (level, kind, size) = match local {
            IpAddr::V4(local) => {
                let mut info = libc::in_pktinfo::zeroed();
                info.ipi_spec_dst.s_addr = u32::from_ne_bytes(local.octets());
                data.cast::<libc::in_pktinfo>().write_unaligned(info);
                (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of_val(&info))
            }
            IpAddr::V6(local) => {
                let mut info = libc::in6_pktinfo::zeroed();
                info.ipi6_addr.s6_addr = local.octets();
                data.cast::<libc::in6_pktinfo>().write_unaligned(info);
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, size_of_val(&info))
            }
        };
        ((*message).cmsg_level, (*message).cmsg_type) = (level, kind);
        (*message).cmsg_len = libc::CMSG_LEN(size as _) as _;
        header.msg_controllen = libc::CMSG_SPACE(size as _) as _;
        check(libc::sendmsg(socket.as_raw_fd(), &header, libc::MSG_DONTWAIT)).map(drop)
    }
}
