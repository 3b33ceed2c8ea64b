//! Network namespaces. They have no names, and go when the last thread or socket in them does.

use std::fs::{self, File};
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::process::Command;

use super::{Listener, Relay, Sender, run_to_end, sys, wait_until};
use crate::air::{BEARER, GENERAL_PURPOSE, address};

/// Runs `ip` in the calling thread's namespace, and returns what it prints.
#[track_caller]
pub fn ip(arguments: &str) -> String {
    run_to_end(Command::new("ip").args(arguments.split(' '))).exits(0).stdout
}

/// The same for any command line.
#[track_caller]
pub fn tool(line: &str) -> String {
    let mut words = line.split(' ');
    run_to_end(Command::new(words.next().unwrap()).args(words)).exits(0).stdout
}

/// Sets what is under `/proc/sys/net`. Use only settings that each namespace has to itself.
pub fn sysctl(path: &str, value: &str) {
    fs::write(format!("/proc/sys/net/{path}"), value).unwrap();
}

/// The groups that the kernel has joined on an interface, without its own link-local ones.
pub fn joined_groups(interface: &str) -> Vec<IpAddr> {
    let listing = ip(&format!("maddr show dev {interface}"));
    let mut groups: Vec<IpAddr> =
        listing.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    groups.retain(|group| match group {
        IpAddr::V4(group) => group.octets()[0] != 224,
        IpAddr::V6(group) => group.segments()[0] > 0xff02,
    });
    groups.sort();
    groups
}

/// Mounts a tmpfs that only the calling thread and the processes that it starts can see.
pub fn mount_small_disk(at: &std::path::Path, size: &str) {
    sys::unshare_mounts();
    run_to_end(Command::new("mount").args(["--make-rprivate", "/"])).exits(0);
    let options = ["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"];
    run_to_end(Command::new("mount").args(options).arg(at)).exits(0);
}

pub struct Namespace(File);

impl Namespace {
    /// Moves the calling thread to a new namespace that has only loopback. Threads, processes and
    /// sockets that it makes from then on are there too.
    pub fn enter_new() -> Self {
        sys::unshare_network();
        for scope in ["all", "default"] {
            sysctl(&format!("ipv4/conf/{scope}/rp_filter"), "0");
            sysctl(&format!("ipv6/conf/{scope}/accept_dad"), "0");
        }
        ip("link set lo up");
        Self(File::open("/proc/thread-self/ns/net").unwrap())
    }

    /// A new namespace, with the calling thread left where it is.
    pub fn aside() -> Self {
        std::thread::spawn(Self::enter_new).join().unwrap()
    }

    pub fn run<T: Send>(&self, act: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            sys::enter_network(&self.0);
            act()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// Gives this namespace a macvlan on a device of the calling thread's.
    pub fn add_macvlan(&self, lower: &str, address: &str) {
        ip(&format!("link add upper netns {} link {lower} type macvlan mode bridge", self.path()));
        self.run(|| {
            ip(&format!("addr add {address} dev upper"));
            ip("link set upper up");
        });
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Makes a veth pair, `NAME0` in the calling thread's namespace and `NAME1` in this one, and
    /// returns once it carries both families. The near end is host 1 of [`Family::host`] and the
    /// far end hosts 2 and 3.
    pub fn connect(&self, name: &str, network: u8) {
        ip(&format!("link add {name}0 type veth peer name {name}1 netns {}", self.path()));
        let configure = |device: String, hosts: &[u8]| {
            for &host in hosts {
                ip(&format!("addr add {}/24 dev {device}", Family::V4.host(network, host)));
                ip(&format!("addr add {}/64 dev {device} nodad", Family::V6.host(network, host)));
            }
            ip(&format!("link set {device} up"));
        };
        configure(format!("{name}0"), &[1]);
        self.run(|| configure(format!("{name}1"), &[2, 3]));
        // This also fills the neighbour table, so that no test's packets queue for it.
        for (family, host) in Family::BOTH.into_iter().flat_map(|f| [(f, 2), (f, 3)]) {
            let far = self.run(|| Listener::bind(SocketAddr::new(family.host(network, host), 0)));
            let near = Sender::from_address(family.host(network, 1));
            wait_until("the link to carry packets", || {
                near.send(&far, b"probe");
                far.try_recv().is_some()
            });
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    /// `10.0.NETWORK.HOST` or `fd00:0:0:NETWORK::HOST`.
    pub fn host(self, network: u8, host: u8) -> IpAddr {
        match self {
            Self::V4 => [10, 0, network, host].into(),
            Self::V6 => [0xfd00, 0, 0, network.into(), 0, 0, 0, u16::from(host)].into(),
        }
    }

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }
}

/// Three namespaces in a row, with the test's thread in the middle one:
///
/// ```text
/// server [air1] --- network 1 --- [air0] gateway [out0] --- network 2 --- [out1] far
/// ```
pub struct Lab {
    pub server: Namespace,
    pub far: Namespace,
    /// Sends IPv4 from the server.
    pub air: Sender,
    path: &'static str,
}

impl Lab {
    pub const AIR: u8 = 1;
    pub const OUT: u8 = 2;

    /// `path` is the value of `path` under `[receive]`.
    pub fn new(path: &'static str) -> Self {
        Namespace::enter_new();
        let (server, far) = (Namespace::aside(), Namespace::aside());
        server.connect("air", Self::AIR);
        far.connect("out", Self::OUT);
        let air = server.run(|| Sender::from_address(Family::V4.host(Self::AIR, 2)));
        Self { server, far, air, path }
    }

    /// A gateway on `air0` that knows [`BEARER`]. `config` continues the `[receive]` table.
    pub fn relay(&self, config: &str) -> Relay {
        let bearer =
            format!("[[bearer]]\nid = '{BEARER}'\ngeneral_purpose = '{GENERAL_PURPOSE}'\n");
        self.relay_on("air0", &format!("{config}\n{bearer}"))
    }

    /// A gateway with no tables but those of `config`, which continues the `[receive]` table.
    pub fn relay_on(&self, interface: &str, config: &str) -> Relay {
        let path = self.path;
        Relay::start(&format!("[receive]\ninterface = '{interface}'\npath = '{path}'\n{config}"))
    }

    /// A sender at the server, as host 2 or 3.
    pub fn sender(&self, family: Family, host: u8) -> Sender {
        self.server.run(|| Sender::from_address(family.host(Self::AIR, host)))
    }

    /// An IPv4 sink in the far namespace.
    pub fn sink(&self) -> Listener {
        self.sink_at(Family::V4, 2)
    }

    pub fn sink_at(&self, family: Family, host: u8) -> Listener {
        self.far.run(|| Listener::bind(SocketAddr::new(family.host(Self::OUT, host), 0)))
    }
}

/// A raw-IP device, as a modem gives. Dropping it deletes the device.
pub struct Tun(File, &'static str);

impl Tun {
    pub fn up(name: &'static str) -> Self {
        Self::open(name, libc::IFF_TUN)
    }

    /// A device to which [`write`](Self::write) gives Ethernet frames.
    pub fn tap(name: &'static str) -> Self {
        Self::open(name, libc::IFF_TAP)
    }

    fn open(name: &'static str, kind: i32) -> Self {
        let tun = Self(sys::open_tun(name, kind), name);
        ip(&format!("link set {name} up"));
        tun
    }

    /// It leaves the device down.
    pub fn set_link_type(&self, kind: u16) {
        ip(&format!("link set {} down", self.1));
        sys::set_link_type(&self.0, kind);
    }

    /// Makes an IP packet arrive.
    pub fn write(&self, packet: &[u8]) {
        (&self.0).write_all(packet).unwrap();
    }

    /// Makes datagrams arrive from a sender to which there is no route.
    pub fn burst(&self, to: impl ToString, datagrams: &[Vec<u8>]) {
        let to = address(to);
        let from = address(if to.is_ipv4() { "192.0.2.44:40000" } else { "[2001:db8::44]:40000" });
        for datagram in datagrams {
            let mut packet = Vec::new();
            mbsrelay::__internal::wire::ip::write_udp(from, to, datagram, &mut packet).unwrap();
            self.write(&packet);
        }
    }
}

impl Drop for Tun {
    fn drop(&mut self) {
        // Closing is not enough: a process that another test is starting has a copy of the file.
        ip(&format!("link delete {}", self.1));
    }
}
