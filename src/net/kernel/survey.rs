//! What `mbsrelay check` can learn of the kernel path without forwarding anything.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::attachment::Attachment;
use super::hops::{self, MAX_HOPS};
use super::netlink::{Netlink, RouteQuery};
use super::policy::{HostPolicy, Ingress, Interference, Rules, SinkRoute};
use super::program::Program;
use super::tc::Filters;
use super::{Mode, listeners, meters};
use crate::model::{InterfaceName, Sink};
use crate::net::links::{LinkChanges, LinkState};

pub struct Survey {
    program: Program,
    netlink: Netlink,
    policy: HostPolicy,
}

impl Survey {
    /// Loads the program as the gateway would, with tables that stay empty.
    pub fn load(conversations: usize) -> Result<Self, String> {
        let (program, _maps) = Program::load(meters::capacity(conversations), MAX_HOPS as u32)?;
        let open = || -> io::Result<Self> {
            Ok(Self { program, netlink: Netlink::new()?, policy: HostPolicy::new(Rules::read())? })
        };
        open().map_err(|error| error.to_string())
    }

    /// Attaches the program and takes it off again. An interface that is missing is no fault.
    pub fn try_attaching(&mut self, interface: InterfaceName) -> Result<(), String> {
        let no_news = LinkChanges::default();
        Attachment::new(interface).refresh(
            &mut self.program,
            &mut self.netlink,
            Mode::Obey,
            &no_news,
            |_| {},
        )
    }

    /// The kinds of policy that the host has at all.
    pub fn kinds_of_policy(&self) -> Vec<&'static str> {
        self.policy.kinds()
    }

    pub fn has_tc_filters(&mut self, interface: InterfaceName) -> bool {
        let Ok(Some(link)) = LinkState::of(interface) else { return false };
        Filters::at_ingress(&mut self.netlink.raw, link.index).has_foreign
    }

    /// Whether something above the interface has joined a group. With IPv6 or an IPv4 address,
    /// every macvlan that is up has.
    pub fn has_upper_devices(&self, interface: InterfaceName) -> bool {
        let Ok(Some(link)) = LinkState::of(interface) else { return false };
        let joined = listeners::MembershipFiles::open().read(Mode::Obey).joined_from_above;
        joined.iter().any(|&(ifindex, _)| ifindex == link.index)
    }

    /// What the host does to multicast on its way to the gateway's sockets.
    pub fn on_receiving(
        &mut self,
        interface: InterfaceName,
        group: SocketAddr,
        source: Option<IpAddr>,
    ) -> Option<Interference> {
        let link = self.netlink.link(LinkState::of(interface).ok()??.index)?;
        self.policy.on_receiving(&Ingress::of(&link), group, source)
    }

    /// What the host does to packets from the gateway's sockets to one address of a sink.
    pub fn on_sending(&mut self, sink: &Sink, to: SocketAddr) -> Option<Interference> {
        let query = RouteQuery {
            ifindex: hops::scope(to, sink.interface)?,
            traffic_class: sink.dscp.unwrap_or(0) << 2,
            ..RouteQuery::to(to.ip().to_canonical())
        };
        let (egress, _) = SinkRoute::find(&mut self.netlink, query)?;
        self.policy.on_sending(&SinkRoute { ttl: sink.ttl, ..egress }, to.port())
    }
}
