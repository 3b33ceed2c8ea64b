//! What a rule can read of a datagram, bit by bit as far as it is known.

use std::ops::Range;

use crate::net::kernel::policy::datagram::{Datagram, Device, Direction, RouteBack, octets};
use crate::net::sys;

const UDP: u8 = libc::IPPROTO_UDP as u8;
/// The bits of a connection's status that say "expected", "source NAT" and "destination NAT".
const STATUS_OF_NO_PLAIN_FLOW: u32 = 0x31;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Field {
    IpHeader(Range<usize>),
    UdpHeader(Range<usize>),
    EtherType,
    /// `NFPROTO_IPV4` or `NFPROTO_IPV6`.
    Family,
    Protocol,
    /// Both marks are 0, since a rule that sets one interferes.
    Mark,
    TrackingMark,
    PacketType,
    InputIndex,
    InputName,
    InputGroup,
    OutputIndex,
    OutputName,
    OutputGroup,
    User,
    Group,
    HasIpsecPath,
    TrackingState,
    TrackingStatus,
    SourceType,
    DestinationType,
    /// The device of the route to the source, or 0; as one octet if `as_flag`.
    RouteBack {
        by_same_device: bool,
        as_flag: bool,
    },
}

/// The state of a connection, as its bit in `ct state`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tracking {
    /// Also that of a packet which connection tracking has yet to see.
    Invalid = 1,
    Established = 2,
    New = 8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Octet {
    /// 0 in the bits that are not known.
    pub value: u8,
    pub known: u8,
}

pub(super) type Octets = smallvec::SmallVec<[Octet; 40]>;

impl Octet {
    pub(super) const UNKNOWN: Self = Self { value: 0, known: 0 };

    pub(super) fn of(value: u8) -> Self {
        Self { value, known: 0xff }
    }

    fn partly(value: u8, known: u8) -> Self {
        Self { value: value & known, known }
    }
}

fn known(bytes: &[u8]) -> Octets {
    bytes.iter().copied().map(Octet::of).collect()
}

fn word(value: Option<u32>) -> Octets {
    value.map_or(Octets::from_elem(Octet::UNKNOWN, 4), |value| known(&value.to_ne_bytes()))
}

impl Field {
    /// A rule that reads it fails for a packet without a connection.
    pub(super) fn needs_connection(&self) -> bool {
        matches!(self, Self::TrackingMark | Self::TrackingStatus)
    }

    pub(super) fn is_of_destination(&self, datagram: &Datagram) -> bool {
        let address = if datagram.destination.is_ipv4() { 16..20 } else { 24..40 };
        match self {
            Self::IpHeader(range) => address.contains(&range.start),
            Self::UdpHeader(range) => range.contains(&2),
            _ => false,
        }
    }

    pub(super) fn read(&self, datagram: &Datagram, tracking: Tracking) -> Octets {
        let is_ipv4 = datagram.destination.is_ipv4();
        let is_sent = matches!(datagram.direction, Direction::Out { .. });
        let input = Some(datagram.device).filter(|_| !is_sent);
        let output = Some(datagram.device).filter(|_| is_sent);
        match self {
            Self::IpHeader(range) => part(&ip_header(datagram), range),
            Self::UdpHeader(range) => part(&udp_ports(datagram), range),
            Self::EtherType => known(if is_ipv4 { &[0x08, 0x00] } else { &[0x86, 0xdd] }),
            Self::Family => {
                known(&[if is_ipv4 { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 } as u8])
            }
            Self::Protocol => known(&[UDP]),
            Self::Mark | Self::TrackingMark => word(Some(0)),
            Self::PacketType => known(&[match datagram.direction {
                Direction::In { .. }
                    if datagram.device.is_ethernet && datagram.destination.ip().is_multicast() =>
                {
                    libc::PACKET_MULTICAST
                }
                _ => libc::PACKET_HOST,
            }]),
            Self::InputIndex => word(Some(input.map_or(0, |device| device.index))),
            Self::OutputIndex => word(Some(output.map_or(0, |device| device.index))),
            Self::InputName => name(input),
            Self::OutputName => name(output),
            Self::InputGroup => word(input.map(|device| device.group)),
            Self::OutputGroup => word(output.map(|device| device.group)),
            Self::User => word(is_sent.then(|| sys::effective_ids().0)),
            Self::Group => word(is_sent.then(|| sys::effective_ids().1)),
            Self::HasIpsecPath => known(&[0]),
            Self::TrackingState => word(Some(tracking as u32)),
            Self::TrackingStatus => {
                STATUS_OF_NO_PLAIN_FLOW.to_ne_bytes().map(|known| Octet::partly(0, known))[..]
                    .into()
            }
            Self::SourceType => word(Some(match datagram.direction {
                Direction::In { .. } => libc::RTN_UNICAST.into(),
                _ => libc::RTN_LOCAL.into(),
            })),
            Self::DestinationType => word(Some(match datagram.direction {
                _ if datagram.destination.ip().is_multicast() => libc::RTN_MULTICAST.into(),
                Direction::Out { is_local: false, .. } => libc::RTN_UNICAST.into(),
                _ => libc::RTN_LOCAL.into(),
            })),
            &Self::RouteBack { by_same_device, as_flag } => {
                let route = match datagram.direction {
                    Direction::In { route_back: Some(route) } => route,
                    Direction::Looped => RouteBack::SameDevice,
                    _ => return word(None),
                };
                match route {
                    RouteBack::Nowhere => word(Some(0)),
                    RouteBack::OtherDevice if by_same_device => word(Some(0)),
                    _ if as_flag => known(&[1]),
                    RouteBack::SameDevice => word(Some(datagram.device.index)),
                    RouteBack::OtherDevice => word(None),
                }
            }
        }
    }
}

fn part(header: &[Octet], range: &Range<usize>) -> Octets {
    range.clone().map(|offset| header.get(offset).copied().unwrap_or(Octet::UNKNOWN)).collect()
}

fn name(device: Option<&Device>) -> Octets {
    let mut name = known(device.map_or(&[], |device| device.name.as_bytes()));
    name.resize(libc::IFNAMSIZ, Octet::of(0));
    name
}

fn udp_ports(datagram: &Datagram) -> Octets {
    let mut ports = Octets::from_elem(Octet::UNKNOWN, 2);
    if let Some(port) = datagram.source_port {
        ports = known(&port.to_be_bytes());
    }
    ports.extend(known(&datagram.destination.port().to_be_bytes()));
    ports
}

/// RFC 791 3.1 and RFC 8200 3.
fn ip_header(datagram: &Datagram) -> Octets {
    let octet = |value: Option<u8>| value.map_or(Octet::UNKNOWN, Octet::of);
    let (class, ttl) = (octet(datagram.traffic_class), octet(datagram.ttl));
    let unknown = Octet::UNKNOWN;
    let mut header = Octets::new();
    let destination = known(&octets(datagram.destination.ip()));
    if datagram.destination.is_ipv4() {
        // It is no fragment, but may or may not forbid fragmenting.
        let fragment = [Octet::partly(0, !0x40), Octet::of(0)];
        header.extend([Octet::of(0x45), class, unknown, unknown, unknown, unknown]);
        header.extend(fragment);
        header.extend([ttl, Octet::of(UDP), unknown, unknown]);
    } else {
        header.push(Octet::partly(0x60 | class.value >> 4, 0xf0 | class.known >> 4));
        header.push(Octet::partly(class.value << 4, class.known << 4));
        header.extend([unknown, unknown, unknown, unknown, Octet::of(UDP), ttl]);
    }
    match datagram.source {
        Some(source) => header.extend(known(&octets(source))),
        None => header.extend(destination.iter().map(|_| unknown)),
    }
    header.extend(destination);
    header
}
