//! Where a response goes, and where it comes from.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mbsrelay::__internal::sip::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::endpoint::*;
use crate::support::*;

fn with_via(via: &str) -> String {
    fixture("01").replace("TCP 192.0.2.10:5060", via)
}

#[tokio::test]
async fn a_response_and_its_repeat_go_to_the_vias_port_unless_it_has_rport() {
    let (endpoint, _handled) = listener(settings()).await;
    let (named, sending) = (socket().await, socket().await);
    let via = format!("UDP proxy.example.org:{}", named.local_addr().unwrap().port());
    let message = with_via(&via);
    for request in [&message, &message, &message.replace("MESSAGE", "OPTIONS")] {
        sending.send_to(request.as_bytes(), endpoint.local_addr()).await.unwrap();
        assert!(datagram(&named).await.0.contains(";received=127.0.0.1\r\n"));
    }
    let request = with_via(&format!("{via};rport")).replace("CSeq: 1", "CSeq: 2");
    sending.send_to(request.as_bytes(), endpoint.local_addr()).await.unwrap();
    let port = sending.local_addr().unwrap().port();
    assert!(datagram(&sending).await.0.contains(&format!(";rport={port}\r\n")));
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn on_a_wildcard_address_the_response_comes_from_the_address_that_was_asked() {
    let _namespace = crate::harness::Namespace::enter_new();
    crate::harness::ip("address add 2001:db8::3/128 dev lo nodad");
    for (listen, peer, asked) in [
        ("0.0.0.0", "127.0.0.1", "127.0.0.3"),
        ("::", "127.0.0.1", "127.0.0.3"),
        ("::", "::1", "2001:db8::3"),
    ] {
        let [listen, peer, asked] = [listen, peer, asked].map(|ip| ip.parse::<IpAddr>().unwrap());
        let (endpoint, _handled) = listener(Settings::new((listen, 0).into(), vec![peer])).await;
        let asked = SocketAddr::new(asked, endpoint.local_addr().port());
        let proxy = UdpSocket::bind((peer, 0)).await.unwrap();
        proxy.send_to(with_via("UDP a;rport").as_bytes(), asked).await.unwrap();
        let (response, from) = datagram(&proxy).await;
        assert_eq!((status(&response), from), ("200", asked));
    }
}

#[tokio::test]
async fn a_response_whose_connection_has_closed_goes_to_the_vias_port_on_a_new_one() {
    let may_answer = Arc::new(Semaphore::new(0));
    let gate = may_answer.clone();
    let handler = move |_| {
        let gate = gate.clone();
        async move { gate.acquire().await.map_or(Answer::new(500), |_| Answer::new(200)) }
    };
    let endpoint = Endpoint::bind(settings(), handler).await.unwrap();
    let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let request = with_via(&format!("TCP {}", proxy.local_addr().unwrap()));
    let mut first = TcpStream::connect(endpoint.local_addr()).await.unwrap();
    first.write_all(request.as_bytes()).await.unwrap();
    drop(first);
    // By the time that a later connection has been served, the end of the first has been read.
    assert_eq!(status(&by_tcp(&endpoint, request.replace("MESSAGE", "OPTIONS")).await), "200");
    may_answer.add_permits(1);
    let (mut second, _) = timeout(PATIENCE, proxy.accept()).await.unwrap().unwrap();
    let mut start = [0; 11];
    timeout(PATIENCE, second.read_exact(&mut start)).await.unwrap().unwrap();
    assert_eq!(&start, b"SIP/2.0 200");
}
