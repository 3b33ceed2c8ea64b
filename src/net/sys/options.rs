//! Socket options.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, c_int};
use socket2::Socket;

use super::address::RawAddress;
use super::{Plain, check};

fn set<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (pointer, length) = (std::ptr::from_ref(value).cast(), size_of::<T>() as _);
    // SAFETY: the kernel only reads `length` octets, which is the size of `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) }).map(drop)
}

/// Has each datagram come with its destination address, interface and time of arrival.
pub fn enable_arrival_details(socket: &Socket, is_ipv4: bool) -> io::Result<()> {
    let (level, name) = if is_ipv4 {
        (IPPROTO_IP, libc::IP_PKTINFO)
    } else {
        (IPPROTO_IPV6, libc::IPV6_RECVPKTINFO)
    };
    set(socket, level, name, &1)?;
    set(socket, SOL_SOCKET, libc::SO_TIMESTAMPNS, &1)
}

/// Asks for a receive buffer, past `rmem_max` if the process may. Returns the size granted.
pub fn set_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<usize> {
    let forced = set(
        socket,
        SOL_SOCKET,
        libc::SO_RCVBUFFORCE,
        &c_int::try_from(bytes).unwrap_or(c_int::MAX),
    );
    forced.or_else(|_| socket.set_recv_buffer_size(bytes))?;
    // The kernel reports twice what it was asked, to cover its own overhead.
    Ok(socket.recv_buffer_size()? / 2)
}

/// The socket's running count of datagrams that the kernel dropped. It wraps.
pub fn dropped_packets(socket: &Socket) -> io::Result<u32> {
    Ok(memory(socket)?[libc::SK_MEMINFO_DROPS as usize])
}

/// How much of the receive buffer is in use, and its size.
pub fn receive_queue(socket: &Socket) -> io::Result<(u32, u32)> {
    let info = memory(socket)?;
    Ok((info[libc::SK_MEMINFO_RMEM_ALLOC as usize], info[libc::SK_MEMINFO_RCVBUF as usize]))
}

fn memory(socket: &Socket) -> io::Result<[u32; libc::SK_MEMINFO_DROPS as usize + 1]> {
    let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` octets, which is the size of `info`.
    check(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            SOL_SOCKET,
            libc::SO_MEMINFO,
            info.as_mut_ptr().cast(),
            &mut length,
        )
    })?;
    Ok(info)
}

/// Joins or leaves by interface index (RFC 3678), which works on a link without an address.
pub fn membership(
    socket: &Socket,
    join: bool,
    index: u32,
    group: IpAddr,
    source: Option<IpAddr>,
) -> io::Result<()> {
    let level = if group.is_ipv4() { IPPROTO_IP } else { IPPROTO_IPV6 };
    let raw = |address| RawAddress::new(&SocketAddr::new(address, 0)).0;
    if let Some(source) = source {
        let mut request = libc::group_source_req::zeroed();
        request.gsr_interface = index;
        raw(group).store(&mut request.gsr_group);
        raw(source).store(&mut request.gsr_source);
        let name =
            if join { libc::MCAST_JOIN_SOURCE_GROUP } else { libc::MCAST_LEAVE_SOURCE_GROUP };
        set(socket, level, name, &request)
    } else {
        let mut request = libc::group_req::zeroed();
        request.gr_interface = index;
        raw(group).store(&mut request.gr_group);
        set(
            socket,
            level,
            if join { libc::MCAST_JOIN_GROUP } else { libc::MCAST_LEAVE_GROUP },
            &request,
        )
    }
}

/// Sends multicast on the interface with this index.
pub fn set_multicast_interface(socket: &Socket, is_ipv4: bool, index: u32) -> io::Result<()> {
    if !is_ipv4 {
        return socket.set_multicast_if_v6(index);
    }
    let any = libc::in_addr { s_addr: 0 };
    let request =
        libc::ip_mreqn { imr_multiaddr: any, imr_address: any, imr_ifindex: index as c_int };
    set(socket, IPPROTO_IP, libc::IP_MULTICAST_IF, &request)
}

/// Sends unicast on the interface with this index. Unlike `SO_BINDTODEVICE` it can be changed
/// without privilege when the device is re-created.
pub fn set_unicast_interface(socket: &Socket, is_ipv4: bool, index: u32) -> io::Result<()> {
    let (level, name) = if is_ipv4 {
        (IPPROTO_IP, libc::IP_UNICAST_IF)
    } else {
        (IPPROTO_IPV6, libc::IPV6_UNICAST_IF)
    };
    set(socket, level, name, &index.to_be())
}
