//! `mbsrelay run`, and a client of its API. In HTTP/1.0 a body simply lasts until the close.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::path::Path;
use std::process::{Child, Command};
use std::time::Instant;

use serde_json::Value;

use crate::{PATIENCE, mbsrelay, wait_until};

/// An address on loopback that was free a moment ago.
pub fn free_address() -> SocketAddr {
    UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

pub struct Gateway {
    child: Child,
    pub address: SocketAddr,
    pub token: &'static str,
}

pub struct Answer {
    pub status: u16,
    pub media_type: String,
    pub body: String,
}

impl Gateway {
    pub fn start(config: &Path) -> Self {
        let log = config.with_file_name("log");
        let mut command = mbsrelay();
        command.args(["run", "--config"]).arg(config).stderr(File::create(&log).unwrap());
        let address = ([127, 0, 0, 1], 0).into();
        let mut gateway = Self { child: command.spawn().unwrap(), address, token: "" };
        wait_until("the gateway to start", || {
            let log = fs::read_to_string(&log).unwrap();
            assert_eq!(gateway.child.try_wait().unwrap(), None, "{log}");
            let rest = log.split_once("the API is at http://").unwrap_or_default().1;
            rest.split_once('\n').map(|(it, _)| gateway.address = it.parse().unwrap()).is_some()
        });
        gateway
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn stop(mut self) {
        self.signal("TERM");
        wait_until("the gateway to end", || self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success());
    }

    /// `request` is a method and a path.
    pub fn ask(&self, request: &str, body: &str) -> Answer {
        self.ask_with(request, "Accept: */*", body)
    }

    pub fn ask_with(&self, request: &str, header: &str, body: &str) -> Answer {
        let mut answer = String::new();
        self.send(request, header, body).read_to_string(&mut answer).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        let stated = head.split_once("content-type: ").unwrap_or_default().1;
        Answer {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            media_type: stated.split([';', '\r']).next().unwrap().into(),
            body: body.into(),
        }
    }

    pub fn get(&self, path: &str) -> Value {
        serde_json::from_str(&self.ask(&format!("GET {path}"), "").body).unwrap()
    }

    pub fn has_metric(&self, line: &str) -> bool {
        self.ask("GET /metrics", "").body.lines().any(|it| it == line)
    }

    pub fn events(&self) -> Events {
        let stream = BufReader::new(self.send("GET /v1/events", "Accept: */*", ""));
        let mut events = Events { stream, seen: Vec::new() };
        while !events.line().starts_with(':') {}
        events
    }

    fn send(&self, request: &str, header: &str, body: &str) -> TcpStream {
        let Self { address, token, .. } = self;
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let message = format!(
            "{request} HTTP/1.0\r\nHost: {address}\r\nAuthorization: Bearer {token}\r\n\
             {header}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(message.as_bytes()).unwrap();
        stream
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        // Both fail only if it has already ended.
        let _ = (self.child.kill(), self.child.wait());
    }
}

pub struct Events {
    stream: BufReader<TcpStream>,
    /// All that have been read, in order.
    pub seen: Vec<Value>,
}

impl Events {
    /// Reads up to the next event of one type.
    pub fn next(&mut self, wanted: &str) -> Value {
        let start = Instant::now();
        loop {
            assert!(start.elapsed() < PATIENCE, "no {wanted} event came");
            let line = self.line();
            let Some(name) = line.trim_end().strip_prefix("event: ") else { continue };
            let event: Value = serde_json::from_str(&self.line()["data: ".len()..]).unwrap();
            assert_eq!(event["type"], name);
            self.seen.push(event.clone());
            if name == wanted {
                return event;
            }
        }
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(self.stream.read_line(&mut line).unwrap(), 0, "the stream of events ended");
        line
    }
}
