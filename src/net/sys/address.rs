//! Socket addresses in the kernel's form, at a quarter the size of `sockaddr_storage`.

use std::net::{IpAddr, SocketAddr};

use super::Plain;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) union RawAddress {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl RawAddress {
    pub(super) fn zeroed() -> Self {
        Self { v6: libc::sockaddr_in6::zeroed() }
    }

    /// The address and its length.
    #[inline]
    pub(super) fn new(address: &SocketAddr) -> (Self, libc::socklen_t) {
        let mut raw = Self::zeroed();
        match address {
            SocketAddr::V4(address) => {
                raw.v4 = libc::sockaddr_in {
                    sin_family: libc::AF_INET as _,
                    sin_port: address.port().to_be(),
                    sin_addr: libc::in_addr { s_addr: u32::from_ne_bytes(address.ip().octets()) },
                    sin_zero: [0; 8],
                };
                (raw, size_of::<libc::sockaddr_in>() as _)
            }
            SocketAddr::V6(address) => {
                raw.v6 = libc::sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as _,
                    sin6_port: address.port().to_be(),
                    sin6_flowinfo: 0,
                    sin6_addr: libc::in6_addr { s6_addr: address.ip().octets() },
                    sin6_scope_id: address.scope_id(),
                };
                (raw, size_of::<libc::sockaddr_in6>() as _)
            }
        }
    }

    #[inline]
    pub(super) fn ip_and_port(&self) -> (IpAddr, u16) {
        // SAFETY: every octet was initialised by `zeroed`, and both members are plain integers.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        match i32::from(v4.sin_family) {
            libc::AF_INET => (v4.sin_addr.s_addr.to_ne_bytes().into(), u16::from_be(v4.sin_port)),
            _ => (v6.sin6_addr.s6_addr.into(), u16::from_be(v6.sin6_port)),
        }
    }

    /// With the scope that a link-local address needs.
    pub(super) fn socket_address(&self) -> SocketAddr {
        let mut address = SocketAddr::from(self.ip_and_port());
        if let SocketAddr::V6(address) = &mut address {
            // SAFETY: every octet was initialised by `zeroed`, and the member is plain integers.
            address.set_scope_id(unsafe { self.v6 }.sin6_scope_id);
        }
        address
    }

    pub(super) fn store(&self, storage: &mut libc::sockaddr_storage) {
        // SAFETY: `sockaddr_storage` is defined to be large and aligned enough for any address.
        unsafe { std::ptr::from_mut(storage).cast::<Self>().write(*self) }
    }
}
