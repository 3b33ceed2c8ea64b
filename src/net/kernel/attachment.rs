//! Keeps the program on an interface, and where the host's policy counts, behind the host's own.

use std::error::Error;
use std::time::Duration;

use aya::programs::tc::{self as aya_tc, NlOptions, SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, TcAttachType};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::Mode;
use super::netlink::{LinkInfo, Netlink};
use super::policy::Ingress;
use super::program::{LinkType, Program, describe};
use super::raw_netlink::RawNetlink;
use super::tc::{self, Filters};
use crate::model::{InterfaceName, Time};
use crate::net::clock;
use crate::net::links::{LinkChanges, LinkState};
use crate::net::sys::{self, ProgramHook};

/// How many other programs are remembered as having been given way to.
const MAX_PASSED: usize = 256;
/// Longer than attaching takes.
const ATTACHING: Duration = Duration::from_millis(900);
/// Longer than a clone waits in the kernel's backlog.
const CLONE_DELAY: Duration = Duration::from_millis(1);

pub(super) struct Attachment {
    pub name: InterfaceName,
    pub ifindex: Option<u32>,
    /// A modem's driver changes this on a device that stays.
    framing: Option<LinkType>,
    /// The error says why the program is not there.
    hook: Result<AttachedProgram, String>,
    pub ingress: Option<Ingress>,
    /// Filters that are no gateway's come before the program.
    pub is_behind_filters: bool,
    /// When the program was attached, or those filters came or went.
    pub since: Time,
    /// The TCX programs that it has moved behind. Two gateways would otherwise take turns for ever.
    passed: Vec<u32>,
}

/// The program runs until this is dropped.
struct AttachedProgram {
    _link: SchedClassifierLink,
    program_id: u32,
    is_tcx: bool,
    /// After the link, which is its last filter.
    _qdisc: Option<OwnQdisc>,
}

/// A clsact qdisc that was added for the program, by its interface's index.
struct OwnQdisc(u32);

impl Drop for OwnQdisc {
    fn drop(&mut self) {
        if let Ok(mut netlink) = RawNetlink::open(NETLINK_ROUTE) {
            tc::remove_unused_qdisc(&mut netlink, self.0);
        }
    }
}

impl Attachment {
    pub(super) fn new(name: InterfaceName) -> Self {
        Self {
            name,
            ifindex: None,
            framing: None,
            hook: Err(format!("interface {name} does not exist")),
            ingress: None,
            is_behind_filters: false,
            since: Time::START,
            passed: Vec::new(),
        }
    }

    /// Why the program is not on the interface, if it is not.
    pub(super) fn fault(&self) -> Option<&str> {
        self.hook.as_ref().err().map(String::as_str)
    }

    /// Looks at the interface as it is now. The error is a new cause of the program's absence.
    /// `fence_all` is [`SharedState::fence_all`](super::layout::SharedState::fence_all).
    pub(super) fn refresh(
        &mut self,
        program: &mut Program,
        netlink: &mut Netlink,
        mode: Mode,
        changes: &LinkChanges,
        fence_all: impl Fn(Duration),
    ) -> Result<(), String> {
        let Ok(state) = LinkState::of(self.name) else { return Ok(()) };
        let Some(link) = state.and_then(|state| netlink.link(state.index)) else {
            *self = Self::new(self.name);
            return Ok(());
        };
        let ifindex = link.device.index;
        if (Some(ifindex), link.framing) != (self.ifindex, self.framing)
            || changes.may_have_deleted(ifindex)
        {
            *self = Self { ifindex: Some(ifindex), framing: link.framing, ..Self::new(self.name) };
        }
        self.ingress = Some(Ingress::of(&link));
        let filters = Filters::at_ingress(&mut netlink.raw, ifindex);
        let must_follow_filters = mode == Mode::Obey && filters.has_foreign;
        let filters_changed = self.is_behind_filters != must_follow_filters;
        self.is_behind_filters = must_follow_filters;
        if filters_changed {
            self.since = clock::now();
        }
        let is_in_place = match &self.hook {
            Ok(AttachedProgram { is_tcx: true, program_id, .. }) => {
                let program_id = *program_id;
                mode == Mode::Bypass || !must_follow_filters && !self.gives_way(ifindex, program_id)
            }
            Ok(hook) => filters.gateway_programs.contains(&hook.program_id),
            Err(_) => false,
        };
        if is_in_place {
            return Ok(());
        }
        // Workers will have packets in hand that come while the program is away, and on loopback no
        // clone for a local sink may be under way then.
        let was_attached = self.hook.is_ok();
        if was_attached {
            fence_all(ATTACHING);
            std::thread::sleep(CLONE_DELAY);
        }
        // The old hook goes first: TCX takes a program only once, and a new filter may get its handle.
        let old_fault = std::mem::replace(&mut self.hook, Err(String::new())).err();
        self.hook = self.attach(program, &link, mode);
        if was_attached {
            fence_all(Duration::ZERO);
        }
        self.since = clock::now();
        match &self.hook {
            Err(fault) if Some(fault) != old_fault.as_ref() => Err(fault.clone()),
            _ => Ok(()),
        }
    }

    /// Whether a TCX program has newly been attached behind this one, and so misses its packets.
    fn gives_way(&mut self, ifindex: u32, program_id: u32) -> bool {
        let attached =
            sys::attached_programs(ProgramHook::tcx_ingress(ifindex)).unwrap_or_default();
        let behind = attached.into_iter().skip_while(|&id| id != program_id).skip(1);
        let new: Vec<u32> = behind.filter(|id| !self.passed.contains(id)).collect();
        self.passed.extend(&new);
        self.passed.drain(..self.passed.len().saturating_sub(MAX_PASSED));
        !new.is_empty()
    }

    fn attach(
        &self,
        program: &mut Program,
        link: &LinkInfo,
        mode: Mode,
    ) -> Result<AttachedProgram, String> {
        let name = self.name;
        let framing =
            link.framing.ok_or_else(|| format!("{name} is neither Ethernet nor raw IP"))?;
        self.try_attach(program, framing, link.device.index, mode).map_err(|error| {
            let error = describe(&*error);
            match self.is_behind_filters {
                true => format!("cannot attach to {name} behind its tc filters: {error}"),
                false => format!("cannot attach to {name} ({error}); without TCX it needs the kernel's sch_ingress and cls_bpf"),
            }
        })
    }

    fn try_attach(
        &self,
        program: &mut Program,
        framing: LinkType,
        ifindex: u32,
        mode: Mode,
    ) -> Result<AttachedProgram, Box<dyn Error>> {
        let (name, entry) = (self.name.as_str(), program.entry(framing)?);
        let program_id = entry.info()?.id();
        // TCX leaves nothing behind, but it runs before every filter, and only since Linux 6.6.
        let tcx = TcAttachOptions::TcxOrder(LinkOrder::last());
        if !self.is_behind_filters
            && let Ok(link) = entry.attach_with_options(name, TcAttachType::Ingress, tcx)
        {
            return Ok(AttachedProgram {
                _link: entry.take_link(link)?,
                program_id,
                is_tcx: true,
                _qdisc: None,
            });
        }
        // This fails if the qdisc is there already; any other cause shows in the next step.
        let qdisc = aya_tc::qdisc_add_clsact(name).ok().map(|()| OwnQdisc(ifindex));
        // Priority 0 lets the kernel choose, which puts a filter before those without a priority.
        let priority = if mode == Mode::Obey { u16::MAX } else { 0 };
        let filter = TcAttachOptions::Netlink(NlOptions { priority, ..NlOptions::default() });
        let link = entry.attach_with_options(name, TcAttachType::Ingress, filter)?;
        Ok(AttachedProgram {
            _link: entry.take_link(link)?,
            program_id,
            is_tcx: false,
            _qdisc: qdisc,
        })
    }
}

/// Removes the filter that a killed gateway has left behind.
pub fn remove_leftovers(interface: InterfaceName) {
    for program in LinkType::ALL.map(LinkType::program) {
        if aya_tc::qdisc_detach_program(interface.as_str(), TcAttachType::Ingress, program).is_ok()
        {
            tracing::info!("removed the program that an earlier run left on {interface}");
        }
    }
}
