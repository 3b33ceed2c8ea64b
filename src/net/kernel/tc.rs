//! The ordinary tc filters of an interface. The numbers are those of `linux/pkt_sched.h` and
//! `linux/pkt_cls.h`.

use super::raw_netlink::{Attributes, RawNetlink, u32_at};

/// `struct tcmsg`.
const HEADER_LENGTH: usize = 20;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const CLSACT: u32 = 0xffff_fff1;
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_ID: u16 = 11;

#[derive(Default)]
pub(super) struct Filters {
    /// Some filter is no gateway's.
    pub has_foreign: bool,
    /// The program of each that is a gateway's.
    pub gateway_programs: Vec<u32>,
}

impl Filters {
    pub(super) fn at_ingress(netlink: &mut RawNetlink, ifindex: u32) -> Self {
        Self::read(netlink, ifindex, INGRESS)
    }

    fn read(netlink: &mut RawNetlink, ifindex: u32, parent: u32) -> Self {
        let mut filters = Self::default();
        // It fails on a kernel without filters.
        let _ = netlink.dump(libc::RTM_GETTFILTER, &header(ifindex, 0, parent), |filter| {
            let attributes = Attributes::after(HEADER_LENGTH, filter);
            let options = attributes.nested(libc::TCA_OPTIONS);
            let is_gateway = attributes.text(libc::TCA_KIND).is_some_and(|kind| kind == "bpf")
                && options.text(TCA_BPF_NAME).is_some_and(|name| name.starts_with("mbsrelay_"));
            if is_gateway {
                filters
                    .gateway_programs
                    .extend(options.get(TCA_BPF_ID).and_then(|id| u32_at(id, 0)));
            } else {
                // A message without a handle only heads those of one priority.
                filters.has_foreign |= u32_at(filter, 8) != Some(0);
            }
        });
        filters
    }
}

/// Removes the clsact qdisc unless it has a filter, so that `tc qdisc add` works as before.
pub(super) fn remove_unused_qdisc(netlink: &mut RawNetlink, ifindex: u32) {
    let is_unused = [INGRESS, EGRESS].into_iter().all(|parent| {
        let filters = Filters::read(netlink, ifindex, parent);
        !filters.has_foreign && filters.gateway_programs.is_empty()
    });
    if is_unused {
        // It fails only if the qdisc or the device has gone.
        let _ =
            netlink.request(libc::RTM_DELQDISC, &header(ifindex, CLSACT_HANDLE, CLSACT), |_| {});
    }
}

fn header(ifindex: u32, handle: u32, parent: u32) -> Vec<u8> {
    [0, ifindex, handle, parent, 0].into_iter().flat_map(u32::to_ne_bytes).collect()
}
