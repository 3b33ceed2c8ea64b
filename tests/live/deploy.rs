//! The files of `deploy/` against the binary. `tools/check-deploy` gives them to their own tools.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use crate::harness::*;

fn deploy() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/deploy"))
}

#[test]
fn every_example_configuration_loads() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("token"), "example-token-for-this-test").unwrap();
    for name in ["device.toml", "relay-box.toml", "rt-mbms-modem.toml"] {
        let copy = folder.path().join(name);
        fs::copy(deploy().join("config").join(name), &copy).unwrap();
        assert!(!mbsrelay::Config::load(&copy).unwrap().groups.is_empty(), "{name}");
    }
}

#[test]
fn alerts_and_dashboard_name_only_metrics_that_exist() {
    let metrics = Relay::start("[receive]\npath = 'socket'").get("/metrics").ok().body;
    let exists = |name: &str| metrics.contains(&format!("# TYPE {name} "));
    for file in ["alerts.yml", "dashboard.json"] {
        let text = fs::read_to_string(deploy().join("monitoring").join(file)).unwrap();
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let names: Vec<_> = words.filter(|word| word.starts_with("mbsrelay_")).collect();
        assert!(names.len() > 5, "{file}");
        for name in names {
            assert!(exists(name), "{file} names {name}");
        }
    }
}

#[test]
fn systemd_is_told_of_readiness_health_and_stopping() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut buffer = [0; 256];
        let length = systemd.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).trim_end().to_owned()
    };
    let relay = Relay::start_with(
        "[http]\nlisten = '127.0.0.1:0'\n[receive]\npath = 'socket'",
        &[("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "200000")],
    );
    assert_eq!([next(), next(), next()], ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);
    relay.signal(libc::SIGTERM);
    wait_until("the last word", || next() == "STOPPING=1");
}
