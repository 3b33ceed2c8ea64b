//! What netfilter would do to a flow, worked out from its rules without sending anything.
//!
//! nftables and iptables are read into one form, which [`Firewall::interference`] runs on a datagram
//! of which only some bits are known. Where a test depends on the others, both outcomes are followed.
//! So a rule that is not understood can cost the kernel path, but is never bypassed.

mod evaluation;
mod expressions;
mod fields;
pub(super) mod iptables;
pub(super) mod nftables;
mod rules;
mod set;
mod xtables;

pub(super) use rules::Firewall;
