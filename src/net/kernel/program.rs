//! Loading the program, and attaching it to interfaces.

use std::error::Error;
use std::os::fd::{AsFd, OwnedFd};

use aya::maps::{Array, HashMap, Map, MapData, PerCpuArray};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use aya::{Ebpf, EbpfLoader};

use super::layout::{HopEntry, KernelCounters, RouteCopy, RouteEntry, StreamKey};
use crate::control::InterfaceName;

const CAP_NET_ADMIN: u32 = 12;
const CAP_SYS_ADMIN: u32 = 21;
const CAP_PERFMON: u32 = 38;
const CAP_BPF: u32 = 39;

/// What comes before the IP header on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Ethernet,
    RawIp,
}

impl Framing {
    fn program(self) -> &'static str {
        match self {
            Self::Ethernet => "mbsrelay_ether",
            Self::RawIp => "mbsrelay_raw_ip",
        }
    }
}

pub(super) struct Maps {
    pub routes: HashMap<MapData, StreamKey, RouteEntry>,
    pub copies: Array<MapData, RouteCopy>,
    pub hops: HashMap<MapData, u32, HopEntry>,
    pub counters: PerCpuArray<MapData, KernelCounters>,
    pub meters: OwnedFd,
    pub shared: OwnedFd,
}

pub(super) struct Program(Ebpf);

/// The capabilities that the kernel path needs and this process lacks.
pub fn missing_capabilities() -> Vec<&'static str> {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let has = |capability: u32| effective.is_none_or(|set| set >> capability & 1 != 0);
    let needed = [
        ("CAP_BPF", has(CAP_BPF) || has(CAP_SYS_ADMIN)),
        ("CAP_NET_ADMIN", has(CAP_NET_ADMIN)),
        ("CAP_PERFMON", has(CAP_PERFMON) || has(CAP_SYS_ADMIN)),
    ];
    needed.into_iter().filter(|&(_, present)| !present).map(|(name, _)| name).collect()
}

/// An error and its causes on one line, without the verifier's log.
pub(super) fn describe(error: &(dyn Error + 'static)) -> String {
    tracing::debug!("{error:?}");
    let chain = std::iter::successors(Some(error), |&error| error.source());
    let first_line =
        |error: &dyn Error| error.to_string().lines().next().unwrap_or_default().to_owned();
    let text = chain.map(first_line).collect::<Vec<_>>().join(": ");
    match text.contains("os error 1)") {
        true => format!("{text}; CAP_BPF counts only outside a user namespace"),
        false => text,
    }
}

impl Program {
    pub(super) fn load(
        meters: u32,
        routes: u32,
        hops: u32,
    ) -> Result<(Self, Maps), Box<dyn Error>> {
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("meters", meters)
            .map_max_entries("routes", routes)
            .map_max_entries("copies", meters.min(1 << u16::BITS))
            .map_max_entries("hops", hops)
            .load(aya::include_bytes_aligned!("bpf/forward.o"))?;
        for framing in [Framing::Ethernet, Framing::RawIp] {
            classifier(&mut ebpf, framing)?.load()?;
        }
        let mut take = |name| ebpf.take_map(name).ok_or("the program lacks a map");
        let descriptor = |map: Map| match map {
            Map::Array(data) => Ok(data.fd().as_fd().try_clone_to_owned()?),
            _ => Err(Box::<dyn Error>::from("a shared map is not an array")),
        };
        let maps = Maps {
            routes: take("routes")?.try_into()?,
            copies: take("copies")?.try_into()?,
            hops: take("hops")?.try_into()?,
            counters: take("counters")?.try_into()?,
            meters: descriptor(take("meters")?)?,
            shared: descriptor(take("shared")?)?,
        };
        Ok((Self(ebpf), maps))
    }

    /// The program runs on the interface until the link is dropped.
    pub(super) fn attach(
        &mut self,
        interface: InterfaceName,
        framing: Framing,
    ) -> Result<SchedClassifierLink, Box<dyn Error>> {
        let (name, program) = (interface.as_str(), classifier(&mut self.0, framing)?);
        // A TCX link ends with the process, however that ends.
        let tcx = TcAttachOptions::TcxOrder(LinkOrder::last());
        let by_tcx =
            allows_tcx().then(|| program.attach_with_options(name, TcAttachType::Ingress, tcx));
        let id = if let Some(Ok(id)) = by_tcx {
            id
        } else {
            // This fails if the qdisc is there already; any other cause shows in the next step.
            let _ = tc::qdisc_add_clsact(name);
            program.attach_with_options(
                name,
                TcAttachType::Ingress,
                TcAttachOptions::Netlink(NlOptions::default()),
            )?
        };
        Ok(program.take_link(id)?)
    }
}

/// Removes the filter that a killed gateway leaves behind on a kernel without TCX.
pub fn remove_leftovers(interface: InterfaceName) {
    for framing in [Framing::Ethernet, Framing::RawIp] {
        if tc::qdisc_detach_program(interface.as_str(), TcAttachType::Ingress, framing.program())
            .is_ok()
        {
            tracing::info!("removed the program that an earlier run left on {interface}");
        }
    }
}

/// The tests try the older way of attaching on a kernel that has both.
fn allows_tcx() -> bool {
    !cfg!(feature = "internals") || std::env::var_os("MBSRELAY_TEST_WITHOUT_TCX").is_none()
}

fn classifier(ebpf: &mut Ebpf, framing: Framing) -> Result<&mut SchedClassifier, Box<dyn Error>> {
    Ok(ebpf.program_mut(framing.program()).ok_or("the object lacks a program")?.try_into()?)
}
