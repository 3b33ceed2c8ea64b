//! Loading the program.

use std::error::Error;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use aya::maps::{Array, HashMap, Map, MapData, PerCpuArray, ProgramArray, RingBuf};
use aya::programs::{ProgramError, SchedClassifier};
use aya::{Ebpf, EbpfLoader};

use super::layout::{HopEntry, KernelCounters, KnownMap, RouteCopy, RouteEntry, StreamKey};

/// The programs that the attached ones call, in the order of `STAGE_*` in `bpf/maps.h`.
const STAGES: [&str; 11] = [
    "mbsrelay_frames",
    "mbsrelay_packet",
    "mbsrelay_fences",
    "mbsrelay_again",
    "mbsrelay_fanout",
    "mbsrelay_merge",
    "mbsrelay_gaps",
    "mbsrelay_deliver",
    "mbsrelay_control",
    "mbsrelay_admit",
    "mbsrelay_route",
];
const LOAD_ATTEMPTS: usize = 10;
/// How many of the verifier's last lines a refusal shows.
const VERIFIER_LINES: usize = 4;
/// The kernel's own code for an instruction that its JIT lacks.
const ENOTSUPP: i32 = 524;

const CAP_NET_ADMIN: u32 = 12;
const CAP_SYS_ADMIN: u32 = 21;
const CAP_PERFMON: u32 = 38;
const CAP_BPF: u32 = 39;

/// What comes before the IP header on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LinkType {
    Ethernet,
    RawIp,
}

impl LinkType {
    pub(super) const ALL: [Self; 2] = [Self::Ethernet, Self::RawIp];

    pub(super) fn program(self) -> &'static str {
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
    pub sender_reports: RingBuf<MapData>,
    pub notes: RingBuf<MapData>,
    pub known_maps: HashMap<MapData, KnownMap, u32>,
    pub arena: OwnedFd,
    pub rings: OwnedFd,
}

pub(super) struct Program {
    ebpf: Ebpf,
    /// Nothing is forwarded once this is closed.
    _stages: ProgramArray<MapData>,
}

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

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// An error and its causes on one line.
pub(super) fn describe(error: &(dyn Error + 'static)) -> String {
    let first_line = |error: &(dyn Error + 'static)| {
        error.to_string().lines().next().unwrap_or_default().to_owned()
    };
    causes(error).map(first_line).collect::<Vec<_>>().join(": ")
}

/// Why the kernel did not take the program or its maps, in words.
fn explain_refusal(error: &(dyn Error + 'static)) -> String {
    tracing::debug!("{error:?}");
    let code = causes(error).find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    let (log, detail) = match error.downcast_ref() {
        Some(ProgramError::LoadError { verifier_log, io_error }) => {
            (verifier_log.to_string(), io_error.to_string())
        }
        _ => (String::new(), describe(error)),
    };
    in_words(code, &detail, &log)
}

fn in_words(code: Option<i32>, detail: &str, verifier_log: &str) -> String {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let linux = format!("Linux {}", release.trim());
    let last_lines = last_lines(verifier_log);
    match code {
        _ if !last_lines.is_empty() => {
            format!(
                "the verifier of {linux} refused the program ({detail}); its last lines: {last_lines}"
            )
        }
        Some(libc::EPERM | libc::EACCES) => format!(
            "the host forbids loading eBPF ({detail}); CAP_BPF counts only outside a user namespace, \
             and seccomp, a security module or before Linux 5.11 `ulimit -l` may forbid it too"
        ),
        Some(libc::ENOSYS) => {
            format!("{linux} was built without CONFIG_BPF_SYSCALL, or seccomp hides that call")
        }
        Some(libc::ENOMEM | libc::E2BIG) => {
            format!(
                "the kernel has no room for the program's tables ({detail}); lower `kernel_conversations`"
            )
        }
        Some(ENOTSUPP) => {
            format!("the eBPF JIT of {linux} cannot compile the program for this processor")
        }
        _ => format!(
            "{linux} lacks something that the program needs, which is written for 5.15 and later ({detail})"
        ),
    }
}

/// The end of a verifier's log, where it gives the cause, without its closing statistics.
fn last_lines(log: &str) -> String {
    let is_statistic = |line: &str| {
        ["processed ", "verification time", "stack depth"]
            .iter()
            .any(|start| line.starts_with(start))
    };
    let lines: Vec<&str> =
        log.lines().map(str::trim).filter(|line| !line.is_empty() && !is_statistic(line)).collect();
    let last = lines[lines.len().saturating_sub(VERIFIER_LINES)..].iter();
    last.map(|line| line.chars().take(160).collect()).collect::<Vec<String>>().join(" | ")
}

impl Program {
    /// The error says in words what is lacking.
    pub(super) fn load(meters: u32, hops: u32) -> Result<(Self, Maps), String> {
        let missing = missing_capabilities();
        if !missing.is_empty() {
            return Err(format!("the process lacks {}", missing.join(" and ")));
        }
        Self::try_load(meters, hops).map_err(|error| explain_refusal(&*error))
    }

    fn try_load(meters: u32, hops: u32) -> Result<(Self, Maps), Box<dyn Error>> {
        // Its high bit keeps it from being 0, the mark of most packets.
        let clone_mark = RandomState::default().hash_one(std::process::id()) as u32 | 1 << 31;
        let mut ebpf = EbpfLoader::new()
            .override_global("clone_mark", &clone_mark, true)
            .btf(None)
            .override_global("has_atomics", &u32::from(cfg!(target_pointer_width = "64")), true)
            .map_max_entries("meters", meters)
            // A conversation has several ports on each of its legs.
            .map_max_entries("routes", 4 * meters)
            .map_max_entries("copies", meters.min(1 << u16::BITS))
            .map_max_entries("hops", hops)
            .load(aya::include_bytes_aligned!("bpf/forward.o"))?;
        for name in STAGES.into_iter().chain(LinkType::ALL.map(LinkType::program)) {
            load_despite_signals(classifier(&mut ebpf, name)?)?;
        }
        let mut take = |name| ebpf.take_map(name).ok_or("the program lacks a map");
        let descriptor = |map: Map| match map {
            Map::Array(data) | Map::ArrayOfMaps(data) => {
                Ok(data.fd().as_fd().try_clone_to_owned()?)
            }
            _ => Err(Box::<dyn Error>::from("a shared map is not an array")),
        };
        let maps = Maps {
            routes: take("routes")?.try_into()?,
            copies: take("copies")?.try_into()?,
            hops: take("hops")?.try_into()?,
            counters: take("counters")?.try_into()?,
            meters: descriptor(take("meters")?)?,
            shared: descriptor(take("shared")?)?,
            sender_reports: take("sender_reports")?.try_into()?,
            notes: take("notes")?.try_into()?,
            known_maps: take("known_maps")?.try_into()?,
            arena: descriptor(take("arena")?)?,
            rings: descriptor(take("rings")?)?,
        };
        let mut stages = ProgramArray::try_from(take("stages")?)?;
        for (index, name) in (0..).zip(STAGES) {
            stages.set(index, classifier(&mut ebpf, name)?.fd()?, 0)?;
        }
        Ok((Self { ebpf, _stages: stages }, maps))
    }

    /// The program to attach to an interface.
    pub(super) fn entry(
        &mut self,
        framing: LinkType,
    ) -> Result<&mut SchedClassifier, Box<dyn Error>> {
        classifier(&mut self.ebpf, framing.program())
    }
}

/// The verifier gives up when a signal comes.
fn load_despite_signals(program: &mut SchedClassifier) -> Result<(), ProgramError> {
    for _ in 1..LOAD_ATTEMPTS {
        match program.load() {
            Err(ProgramError::LoadError { io_error, .. })
                if io_error.kind() == io::ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
    }
    program.load()
}

fn classifier<'a>(
    ebpf: &'a mut Ebpf,
    name: &str,
) -> Result<&'a mut SchedClassifier, Box<dyn Error>> {
    Ok(ebpf.program_mut(name).ok_or("the object lacks a program")?.try_into()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_shows_the_verifiers_last_lines_and_not_its_first() {
        let log = "func#0 @0\n0: R1=ctx() R10=fp0\n1: (b7) r0 = 0\n; if (length < 1)\n40: (bf) r4 = r7\n\
                   41: (85) call bpf_skb_load_bytes#26\ninvalid zero-sized read\n\
                   verification time 90 usec\nstack depth 64\nprocessed 41 insns (limit 1000000)\n";
        let said = in_words(Some(libc::EACCES), "Permission denied", log);
        assert!(said.starts_with("the verifier of Linux ") && !said.contains("func#0"), "{said}");
        assert!(said.ends_with("call bpf_skb_load_bytes#26 | invalid zero-sized read"), "{said}");
    }
}
