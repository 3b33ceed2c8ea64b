//! Why a stream's RTP goes through sockets although the program is loaded.

use std::net::{IpAddr, SocketAddr};

use super::layout::MAX_SINKS;
use super::policy::Interference;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SocketReason {
    #[error("the leg is not joined")]
    NotJoined,
    #[error("the leg is unicast")]
    Unicast,
    #[error("the call has several legs, which are merged")]
    Merged,
    #[error("the call's FEC is decoded")]
    Fec,
    #[error("several groups share the port")]
    SharedPort,
    #[error("the announcement names several sources")]
    SeveralSources,
    #[error("the bearer is relayed to other devices")]
    Relayed,
    #[error("the call carries data and not RTP")]
    NotRtp,
    #[error("a sink asks for decrypted packets")]
    Decrypted,
    #[error("the user's own speech is kept from a sink")]
    OwnSpeech,
    #[error("no interface is named for the leg")]
    NoInterface,
    #[error("the group has no sink")]
    NoSink,
    #[error("the group has more than {MAX_SINKS} sinks")]
    TooManySinks,
    #[error("a sink is a Unix socket, a channel or the recorder")]
    NotUdp,
    #[error("more than one sink is on this host")]
    SeveralLocalSinks,
    #[error("the program has no room for more conversations; raise `kernel_conversations`")]
    NoMeter,
    #[error("the program has no room for more routes or sink hosts")]
    NoRoom,
    #[error("another program on this host has joined the multicast group")]
    OtherListener,
    #[error("a device on top of the interface, such as a macvlan, has joined the multicast group")]
    UpperDevice,
    #[error("{0}")]
    NotAttached(String),
    #[error("the sink at {0} {1}")]
    Hop(IpAddr, HopFault),
    #[error("{0} the packets that arrive")]
    ReceivingPolicy(Interference),
    #[error("{0} the packets that arrive, and none has yet shown its sender")]
    UnknownSender(Interference),
    #[error("{0} the packets for the sink {1}")]
    SendingPolicy(Interference, SocketAddr),
    #[error(
        "the packets come from a sender that the host's policy has not been found to leave alone"
    )]
    NewSender,
    #[error(
        "the packets are too big for a sink's link, or above 1,280 bytes for a sink behind a router"
    )]
    TooBig,
    #[error("the packets have no UDP checksum, which an IPv6 sink needs")]
    NoChecksum,
    #[error("a tc filter takes the packets before the program, or they are fragmented or padded")]
    Filtered,
    #[error("the packets are fragmented, padded or coalesced, or have IP options")]
    Unreadable,
}

/// Why the program cannot send to a sink's host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HopFault {
    #[error("has no sending socket at present")]
    NoSocket,
    #[error("is multicast that this host hears too; set `loopback = false` if it need not")]
    LoopsMulticast,
    #[error("has no plain unicast or multicast route")]
    NoRoute,
    #[error("is on a link that is down")]
    LinkDown,
    #[error("is on a link with a shaper")]
    Shaped,
    #[error("is on a link that is neither Ethernet with ARP nor raw IP")]
    UnknownFraming,
    #[error("has no known MAC address at present")]
    NoNeighbour,
    #[error("could not be written to the program's table")]
    NoMemory,
}
