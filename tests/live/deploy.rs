//! The files of `deploy/` against the binary. `tools/check-deploy` gives them to their own tools.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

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

/// Lays files out as the kubelet does: each is root's, behind two links.
fn project(volume: &Path, files: &[(&str, &str)], group: u32, mode: u32) {
    let data = volume.join("..2025_01_01_00_00_00.1");
    fs::create_dir_all(&data).unwrap();
    symlink(data.file_name().unwrap(), volume.join("..data")).unwrap();
    for (name, text) in files {
        fs::write(data.join(name), text).unwrap();
        chown(data.join(name), Some(0), Some(group)).unwrap();
        fs::set_permissions(data.join(name), fs::Permissions::from_mode(mode)).unwrap();
        symlink(Path::new("..data").join(name), volume.join(name)).unwrap();
    }
}

#[test]
#[ignore = "needs root and setpriv"]
fn keys_and_tokens_are_taken_from_a_secret_volume_or_a_systemd_credential() {
    let manifest = fs::read_to_string(deploy().join("kubernetes.yaml")).unwrap();
    let after = |key| manifest.split_once(key).unwrap().1;
    let config = after("mbsrelay.toml: |").split("---").next().unwrap().replace("# keys_", "keys_");
    let manifests_mode = u32::from_str_radix(&after("defaultMode: ")[..4], 8).unwrap();
    let [key, salt] = [16, 12].map(|octets| "00".repeat(octets));
    let keys = format!("[[key]]\nid = '00000001'\nmaster_key = '{key}'\nmaster_salt = '{salt}'");
    let files = [("mbsrelay.toml", &*config), ("keys.toml", &keys), ("token", "for-tests")];

    let scratch = tempfile::tempdir().unwrap();
    fs::set_permissions(&scratch, fs::Permissions::from_mode(0o755)).unwrap();
    // Where the binary was built, another user may not reach it.
    let binary = scratch.path().join("mbsrelay");
    run_to_end(Command::new("cp").arg(env!("CARGO_BIN_EXE_mbsrelay")).arg(&binary)).exits(0);
    let capture = scratch.path().join("call.pcap");
    run_to_end(mbsrelay(["simulate", "--seconds", "1", "--out"]).arg(&capture)).exits(0);
    for (case, user, group, mode, is_accepted) in [
        ("the manifest", 0, 0, manifests_mode, true),
        ("fsGroup", 65532, 2000, manifests_mode | 0o440, true),
        ("fsGroup over 0600", 65532, 2000, 0o640, true),
        ("a credential, as its ACL shows", 0, 0, 0o440, true),
        ("another group", 0, 3000, 0o640, false),
        ("a group that writes", 65532, 2000, 0o660, false),
        ("everybody", 0, 0, 0o644, false),
    ] {
        let volume = scratch.path().join(case);
        project(&volume, &files, group, mode);
        let mut command = Command::new("setpriv");
        command.args([
            format!("--reuid={user}"),
            format!("--regid={user}"),
            "--groups=2000".into(),
        ]);
        command.arg(&binary).arg("replay").arg(&capture).arg("--config");
        let finished = run_to_end(command.arg(volume.join("mbsrelay.toml")));
        assert_eq!(finished.code, Some(if is_accepted { 0 } else { 2 }), "{case}: {finished:?}");
        assert_eq!(finished.stderr.contains("let others read"), !is_accepted, "{case}");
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
