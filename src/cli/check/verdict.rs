//! Names the cause when packets reach the interface but not the socket.

use std::collections::BTreeSet;
use std::net::{IpAddr, UdpSocket};

use etherparse::Ipv4Header;

use super::procfs::{self, Drops};
use super::{Finding, warning};
use crate::control::Channel;
use crate::forward::Stream;
use crate::wire::ip::{self, Checksum};

const FIREWALL: &str = "nft list ruleset; iptables-save; ip6tables-save";
const CHECKSUMS: &str = "correct the sender or the modem; Linux cannot be told to accept these";

/// What one channel got.
#[derive(Default)]
pub(super) struct Tally {
    pub at_socket: usize,
    /// From the wanted source. The rest of the figures are parts of this one.
    at_interface: usize,
    bad_header: usize,
    bad_checksum: usize,
    zero_checksum: usize,
    source: Option<IpAddr>,
    unwanted_source: Option<IpAddr>,
}

/// What its interface got.
#[derive(Default)]
pub(super) struct Link {
    pub is_tapped: bool,
    pub received: u64,
    /// Multicast that no channel has.
    pub strays: BTreeSet<Stream>,
    pub has_mld_1_querier: bool,
}

impl Tally {
    pub(super) fn see(&mut self, channel: &Channel, source: IpAddr, packet: &[u8]) {
        if channel.source.is_some_and(|wanted| wanted != source) {
            self.unwanted_source = Some(source);
            return;
        }
        (self.at_interface, self.source) = (self.at_interface + 1, Some(source));
        let has_bad_header = Ipv4Header::from_slice(packet)
            .is_ok_and(|(header, _)| header.calc_header_checksum() != header.header_checksum);
        let checksum = ip::udp_checksum(packet);
        self.bad_header += usize::from(has_bad_header);
        self.bad_checksum += usize::from(checksum == Some(Checksum::Wrong));
        self.zero_checksum += usize::from(source.is_ipv6() && checksum == Some(Checksum::Absent));
    }
}

pub(super) fn judge(channel: &Channel, tally: &Tally, link: &Link, drops: Drops) -> Finding {
    let (stream, name) = (channel.stream, channel.interface.map(|interface| interface.name));
    let place = name.map_or("this host".into(), |name| name.to_string());
    let Tally { at_socket, at_interface, .. } = *tally;
    // The two counts do not start and end at quite the same moment.
    if at_socket > 0 && at_socket >= at_interface * 9 / 10 {
        return Finding::Fine(format!(
            "{stream} on {place}: {at_socket} packets reached the socket"
        ));
    }
    // Without a name, `all` is the one setting that is known to apply.
    let scope = name.unwrap_or_else(|| "all".parse().expect("the name is valid"));
    let unfilter = procfs::reset("ipv4", scope, "rp_filter")
        .filter(|_| drops.reverse_path > 0 && stream.address().is_ipv4());
    let reverse_path = unfilter.map(|fix| ("the reverse-path filter drops them".to_string(), fix));
    let (seen, (cause, fix)) = if let Some(source) = tally.source {
        let is_most = |count: usize| count * 2 > at_interface - at_socket;
        let [(_, all), (accept_local, own)] = procfs::setting("ipv4", scope, "accept_local");
        let is_own = source.is_ipv4()
            && !source.is_unspecified()
            && all + own == 0
            && UdpSocket::bind((source, 0)).is_ok();
        let cause = if is_own {
            (
                format!("their source {source} is this host's own address"),
                format!("sysctl -w {accept_local}=1"),
            )
        } else if let Some(cause) = reverse_path {
            cause
        } else if is_most(tally.zero_checksum) {
            ("their UDP checksum is zero, which IPv6 forbids".into(), CHECKSUMS.into())
        } else if is_most(tally.bad_header) || is_most(tally.bad_checksum) && drops.checksum > 0 {
            // With offload a good packet looks bad too, so the kernel's count must agree.
            ("they have a bad checksum".into(), CHECKSUMS.into())
        } else {
            ("a firewall or a tc filter drops them".into(), FIREWALL.into())
        };
        (format!("{at_interface} packets reached the interface and {at_socket} the socket"), cause)
    } else if let Some(source) = tally.unwanted_source {
        let cause = (
            format!("the source filter drops those from {source}"),
            format!("set `source = \"{source}\"`, or remove that key"),
        );
        ("no packet came from the configured source".into(), cause)
    } else if link.is_tapped || link.received == 0 {
        let strays: Vec<String> = link.strays.iter().map(Stream::to_string).collect();
        let cause = match strays.is_empty() {
            true => (
                "nothing is on the link for it".into(),
                "check that the modem has the bearer active, and listen during a call".into(),
            ),
            false => (
                format!("the link carries {} instead", strays.join(", ")),
                "compare the address and port with the file".into(),
            ),
        };
        ("no packet arrived".into(), cause)
    } else {
        let checksum = (drops.checksum > 0)
            .then(|| ("the host counts bad checksums".into(), CHECKSUMS.into()));
        let unknown = (
            "only a packet socket can tell more".into(),
            "run this again with CAP_NET_RAW, or as root".into(),
        );
        (
            format!(
                "the interface counted {} packets of any kind and the socket none",
                link.received
            ),
            reverse_path.or(checksum).unwrap_or(unknown),
        )
    };
    warning(format!("{stream} on {place}: {seen}; {cause}"), fix)
}
