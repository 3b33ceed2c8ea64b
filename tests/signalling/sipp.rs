//! SIPp on loopback.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};

use mbsrelay::__internal::wire::signalling::Transport;

use crate::harness::eventually;

/// One call, ended with the test.
pub struct Sipp {
    child: Child,
    pub address: SocketAddr,
    folder: tempfile::TempDir,
}

impl Sipp {
    pub fn start(steps: &str, transport: Transport, remote: Option<SocketAddr>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let scenario =
            format!("<?xml version=\"1.0\"?>\n<scenario name=\"test\">\n{steps}</scenario>\n");
        fs::write(folder.path().join("scenario.xml"), scenario).unwrap();
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap();
        let child = Command::new("sipp")
            .args("-sf scenario.xml -m 1 -timeout 30s -timeout_error -nostdin".split(' '))
            .args("-i 127.0.0.1 -ci 127.0.0.1 -bind_local -p".split(' '))
            .arg(address.port().to_string())
            .args(["-t", if transport == Transport::Udp { "u1" } else { "t1" }])
            .args(remote.map(|remote| remote.to_string()))
            .current_dir(&folder)
            .stdout(Stdio::null())
            .stderr(File::create(folder.path().join("errors")).unwrap())
            .spawn()
            .unwrap();
        Self { child, address, folder }
    }

    #[track_caller]
    pub fn succeeds(mut self) {
        let status = eventually("SIPp to end", || self.child.try_wait().unwrap());
        let errors = fs::read_to_string(self.folder.path().join("errors")).unwrap();
        assert!(status.success(), "{errors}");
    }
}

impl Drop for Sipp {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// The step that answers the last request. `status` may go on with headers.
pub fn respond(status: &str) -> String {
    let copied = "[last_Via:]\n[last_From:]\n[last_To:];tag=1\n[last_Call-ID:]\n[last_CSeq:]";
    format!("<send><![CDATA[\nSIP/2.0 {status}\n{copied}\nContent-Length: 0\n\n]]></send>\n")
}

/// The steps that send a sample and expect 200.
pub fn send(sample: &str) -> String {
    let line = |line: &str| match line.split_once(": ") {
        Some(("Via", _)) => {
            "Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]\n".into()
        }
        Some(("Call-ID", _)) => "Call-ID: [call_id]\n".into(),
        Some(("Content-Length", _)) => "Content-Length: [len]\n".into(),
        _ => format!("{line}\n"),
    };
    let request: String = sample.lines().map(line).collect();
    format!("<send><![CDATA[\n{request}]]></send>\n<recv response=\"200\"/>\n")
}
