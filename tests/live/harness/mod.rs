//! The real binary, sockets to talk to it, and networks to put it in.
//!
//! Nothing here sleeps for a set time. To show that a packet did not arrive, wait for a later one
//! or for the counter of its fate, then call [`Listener::assert_quiet`].

mod browser;
mod http;
mod kernel;
mod lab;
mod relay;
mod sockets;
#[allow(unsafe_code)]
mod sys;

use std::time::{Duration, Instant};

pub use browser::Browser;
pub use http::{Client, Response};
pub use kernel::{BY_KERNEL, BY_SOCKET, await_reason, expect_by_kernel, standing, unaided};
pub use lab::{Family, Lab, Namespace, Tun, ip, joined_groups, mount_small_disk, sysctl, tool};
pub use relay::{Finished, Relay, conversation, group, mbsrelay, run_to_end};
pub use sockets::{Listener, Sender, Tap, unused_address};
pub use sys::{pin_to_processor, signal};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `probe` gives something.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(1), PATIENCE / 300));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// Makes a test of each function for each packet path, whose name the function is given.
macro_rules! on_each_path {
    ($($test:ident),* $(,)?) => {
        crate::harness::on_each_path!(@path socket: $($test)*);
        crate::harness::on_each_path!(@path kernel: $($test)*);
    };
    (@path $path:ident: $($test:ident)*) => {
        mod $path {$(
            #[test]
            #[ignore = "needs root, iproute2 and ethtool"]
            fn $test() {
                super::$test(stringify!($path));
            }
        )*}
    };
}

pub(crate) use on_each_path;
