//! The SIP endpoint, on loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mbsrelay::__internal::sip::*;
use mbsrelay::__internal::wire::signalling::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::timeout;

use crate::support::*;

pub const PATIENCE: Duration = Duration::from_secs(20);

pub fn settings() -> Settings {
    Settings::new((Ipv4Addr::LOCALHOST, 0).into(), vec![Ipv4Addr::LOCALHOST.into()])
}

fn hasty() -> Settings {
    Settings { t1: Duration::from_millis(20), ..settings() }
}

/// An endpoint that answers as the gateway would, and shows what its handler was given.
pub async fn listener(settings: Settings) -> (Endpoint, UnboundedReceiver<Bytes>) {
    let (seen, handled) = unbounded_channel();
    let endpoint = Endpoint::bind(settings, move |request: Request| {
        let result = Incoming::from_sip(&request.message);
        let _ = seen.send(request.message);
        async move { result.map_or_else(|refusal| Answer::from(&refusal), |_| Answer::new(200)) }
    });
    (endpoint.await.unwrap(), handled)
}

pub fn report() -> Outgoing {
    let report = Device::default().receive(fixture("01")).reports().remove(0);
    report.request(&uri("sip:unit4711@ims.example.org")).unwrap()
}

/// A report of more than 1300 bytes, to a URI that a careless parser would change.
fn large_report() -> Outgoing {
    Outgoing { to: uri(&format!("sip:+1;npdi@Example.org;X={}", "y".repeat(400))), ..report() }
}

pub fn over(transport: Transport, proxy: SocketAddr) -> Route {
    Route { transport: Some(transport), ..Route::new(proxy) }
}

pub async fn socket() -> UdpSocket {
    UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap()
}

pub async fn datagram(socket: &UdpSocket) -> (String, SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let (length, from) = timeout(PATIENCE, socket.recv_from(&mut buffer)).await.unwrap().unwrap();
    (String::from_utf8_lossy(&buffer[..length]).into(), from)
}

pub async fn by_udp(to: &Endpoint, request: impl AsRef<[u8]>) -> String {
    let socket = socket().await;
    socket.send_to(request.as_ref(), to.local_addr()).await.unwrap();
    datagram(&socket).await.0
}

/// Everything that comes back until the connection closes.
pub async fn by_tcp(to: &Endpoint, request: impl AsRef<[u8]>) -> String {
    let mut stream = TcpStream::connect(to.local_addr()).await.unwrap();
    stream.write_all(request.as_ref()).await.unwrap();
    stream.shutdown().await.unwrap();
    let mut responses = String::new();
    timeout(PATIENCE, stream.read_to_string(&mut responses)).await.unwrap().unwrap();
    responses
}

pub fn status(response: &str) -> &str {
    &response[8..11]
}

/// A response with `status` and any further lines.
pub fn response_to(request: &str, status: &str) -> String {
    let names = ["Via", "From", "To", "Call-ID", "CSeq"];
    let copied = request.lines().filter(|line| names.iter().any(|name| line.starts_with(name)));
    format!("SIP/2.0 {status}\n{}\n\n", copied.collect::<Vec<_>>().join("\n"))
}

/// Receives a request, answers it, and returns it.
pub async fn respond(proxy: &UdpSocket, status: &str) -> String {
    let (request, from) = datagram(proxy).await;
    proxy.send_to(response_to(&request, status).as_bytes(), from).await.unwrap();
    request
}

#[tokio::test]
async fn the_handler_gets_the_raw_message_and_gives_the_status() {
    let (endpoint, mut handled) = listener(settings()).await;
    let response = by_udp(&endpoint, fixture("09")).await;
    assert!(response.starts_with("SIP/2.0 200 OK\r\n"), "{response}");
    let headers = Head::parse(response.as_bytes()).unwrap().headers;
    let vias: Vec<_> = headers.items("via").collect();
    assert!(vias.len() == 2 && vias[0].ends_with("z9hG4bK5721422ea237dc;received=127.0.0.1"));
    assert!(headers.get("to").unwrap().contains(";tag="));
    assert_eq!(handled.recv().await.unwrap(), fixture("09"));

    let refused = by_tcp(&endpoint, edited("01", &[("00A00200F110", "x")])).await;
    assert_eq!(status(&refused), "400");
    assert!(refused.contains("Warning: 399 mbsrelay \"the TMGI is missing or invalid\""));
}

#[tokio::test]
async fn a_retransmission_gets_the_same_response_without_the_handler() {
    let (endpoint, handled) = listener(settings()).await;
    let first = by_udp(&endpoint, fixture("01")).await;
    assert_eq!(by_udp(&endpoint, fixture("01")).await, first);
    assert_eq!(handled.len(), 1);
}

#[tokio::test]
async fn a_thousand_pipelined_requests_are_all_handled_in_order() {
    let (endpoint, mut handled) = listener(Settings { max_pending: 4, ..settings() }).await;
    let sample = fixture("03");
    let requests: Vec<_> =
        (0..1000).map(|n| sample.replace("CSeq: 1", &format!("CSeq: {n}"))).collect();
    let (mut reader, mut writer) =
        TcpStream::connect(endpoint.local_addr()).await.unwrap().into_split();
    let stream = requests.join("\r\n\r\n");
    tokio::spawn(async move { writer.write_all(stream.as_bytes()).await });
    let mut responses = String::new();
    timeout(PATIENCE, reader.read_to_string(&mut responses)).await.unwrap().unwrap();
    assert_eq!(responses.matches("SIP/2.0 200").count(), 1000);
    requests.iter().for_each(|request| assert_eq!(&handled.try_recv().unwrap(), request));
}

#[tokio::test]
async fn a_host_that_is_not_a_peer_gets_403() {
    let peers = vec![Ipv4Addr::new(127, 0, 0, 2).into()];
    let (endpoint, handled) = listener(Settings { peers, ..settings() }).await;
    assert_eq!(status(&by_udp(&endpoint, fixture("01")).await), "403");
    assert_eq!(status(&by_tcp(&endpoint, fixture("01")).await), "403");
    assert!(handled.is_empty());
}

#[tokio::test]
async fn other_methods_and_broken_requests_never_reach_the_handler() {
    let (endpoint, handled) = listener(settings()).await;
    let long_via = format!("Via: SIP/2.0/UDP {}", "h".repeat(5000));
    for (from, to, expected) in [
        ("MESSAGE", "OPTIONS", "200"),
        ("MESSAGE", "INVITE", "405"),
        ("MESSAGE", "CANCEL", "481"),
        ("MESSAGE", "DANCE", "501"),
        ("Max-Forwards: 70", "Require: 100rel", "420"),
        ("Max-Forwards: 70", &long_via, "513"),
        ("Call-ID", "X", "400"),
        ("1 MESSAGE", "1 INFO", "400"),
        ("MESSAGE", "!odd-Method_*+`.%'~", "501"),
        ("Length: 1539", "Length: 1600", "400"),
        ("Length: 1539", "Length: 300000", "413"),
    ] {
        let request = fixture("01").replace(from, to);
        assert_eq!(status(&by_udp(&endpoint, &request).await), expected, "{to}");
        assert_eq!(status(&by_tcp(&endpoint, &request).await), expected, "{to}");
    }
    assert_eq!(by_tcp(&endpoint, fixture("01").replace("MESSAGE", "ACK")).await, "");
    assert_eq!(by_tcp(&endpoint, "GET / HTTP/1.1\r\n\r\n").await, "");
    assert!(handled.is_empty());
}

#[tokio::test]
async fn content_length_may_be_left_out_of_a_datagram_only() {
    let (endpoint, _handled) = listener(settings()).await;
    let request = fixture("01").replace("Content-Length: 1539\r\n", "").replace("\r\n", "\n");
    assert_eq!(status(&by_tcp(&endpoint, &request).await), "400");
    assert_eq!(status(&by_udp(&endpoint, &request).await), "200");
}

#[tokio::test]
async fn messages_are_taken_up_to_256_kib() {
    let (endpoint, _handled) = listener(settings()).await;
    let padded = |sample, length| {
        edited(sample, &[("<version>", &format!("{}<version>", " ".repeat(length)))])
    };
    assert_eq!(status(&by_udp(&endpoint, padded("01", 60_000)).await), "200");
    assert_eq!(status(&by_tcp(&endpoint, padded("02", 250_000)).await), "200");
    assert_eq!(status(&by_tcp(&endpoint, padded("03", 1_000_000)).await), "413");
    let endless = fixture("01").replace("P-Asserted-Service", &"x".repeat(300_000));
    assert_eq!(status(&by_tcp(&endpoint, endless).await), "513");
}

#[tokio::test]
async fn transactions_are_bounded_and_forgotten_in_time() {
    let (endpoint, _handled) = listener(Settings { max_transactions: 1, ..hasty() }).await;
    assert_eq!(status(&by_udp(&endpoint, fixture("01")).await), "200");
    assert_eq!(status(&by_udp(&endpoint, fixture("02")).await), "503");
    tokio::time::sleep(hasty().t1 * 80).await;
    assert_eq!(status(&by_udp(&endpoint, fixture("02")).await), "200");
}

#[tokio::test]
async fn idle_connections_give_way_to_a_new_one_and_spare_one_that_is_in_use() {
    let (endpoint, _handled) = listener(Settings { max_connections: 4, ..settings() }).await;
    let connect = async || TcpStream::connect(endpoint.local_addr()).await.unwrap();
    let ask = async |stream: &mut TcpStream, sample| {
        stream.write_all(fixture(sample).as_bytes()).await.unwrap();
        let mut response = [0; 4096];
        let length = timeout(PATIENCE, stream.read(&mut response)).await.unwrap().unwrap();
        assert_eq!(status(&String::from_utf8_lossy(&response[..length])), "200");
    };
    let (mut proxy, mut idle) = (connect().await, Vec::new());
    ask(&mut proxy, "01").await;
    for _ in 0..20 {
        idle.push(connect().await);
    }
    ask(&mut connect().await, "02").await;
    ask(&mut proxy, "03").await;
    assert_eq!(timeout(PATIENCE, idle[0].read(&mut [0])).await.unwrap().unwrap(), 0);
}

#[tokio::test]
async fn a_stalled_connection_is_closed() {
    let (endpoint, _handled) = listener(hasty()).await;
    let mut stalled = TcpStream::connect(endpoint.local_addr()).await.unwrap();
    stalled.write_all(&fixture("01").as_bytes()[..1000]).await.unwrap();
    let mut response = String::new();
    timeout(PATIENCE, stalled.read_to_string(&mut response)).await.unwrap().unwrap();
    assert_eq!(status(&response), "400");
}

#[tokio::test]
async fn a_handler_that_never_answers_gives_504() {
    let endpoint = Endpoint::bind(hasty(), |_| std::future::pending()).await.unwrap();
    assert_eq!(status(&by_udp(&endpoint, fixture("01")).await), "504");
}

#[tokio::test]
async fn a_report_can_wait_for_the_response_to_its_announcement() {
    let (sender, mut sent) = unbounded_channel();
    let handler = move |_| {
        let mut answer = Answer::new(200);
        sender.send(answer.when_sent()).unwrap();
        async { answer }
    };
    let endpoint = Arc::new(Endpoint::bind(settings(), handler).await.unwrap());
    let server = socket().await;
    server.send_to(fixture("01").as_bytes(), endpoint.local_addr()).await.unwrap();
    let route = over(Transport::Udp, server.local_addr().unwrap());
    tokio::spawn(async move {
        sent.recv().await.unwrap().await.unwrap();
        endpoint.send(&route, &report()).await
    });
    assert_eq!(status(&datagram(&server).await.0), "200");
    assert!(datagram(&server).await.0.starts_with("MESSAGE "));
}

#[tokio::test]
async fn small_requests_go_by_udp_and_large_ones_by_tcp_unchanged() {
    let ((client, _), (server, mut handled)) =
        (listener(settings()).await, listener(settings()).await);
    let route = Route::new(server.local_addr());
    for (request, via) in [(report(), "UDP"), (large_report(), "TCP"), (large_report(), "TCP")] {
        assert_eq!(client.send(&route, &request).await.unwrap(), 200);
        let seen = handled.recv().await.unwrap();
        let start =
            format!("MESSAGE {} SIP/2.0\r\nVia: SIP/2.0/{via} {}", request.to, client.local_addr());
        assert!(
            seen.starts_with(start.as_bytes()) && seen.ends_with(&request.body.bytes),
            "{seen:?}"
        );
    }
}

#[tokio::test]
async fn a_closed_connection_is_opened_again() {
    let ((client, _), (server, _)) = (listener(settings()).await, listener(settings()).await);
    let (listen, route) = (server.local_addr(), over(Transport::Tcp, server.local_addr()));
    assert_eq!(client.send(&route, &report()).await.unwrap(), 200);
    drop(server);
    assert!(client.send(&route, &report()).await.is_err());
    let _server = listener(Settings { listen, ..settings() }).await;
    assert_eq!(client.send(&route, &report()).await.unwrap(), 200);
}

#[tokio::test]
async fn a_large_request_falls_back_on_udp_and_is_retransmitted() {
    let (client, _) = listener(settings()).await;
    // Bound but not listening, so that the TCP port is ours and refuses.
    let tcp = tokio::net::TcpSocket::new_v4().unwrap();
    tcp.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let proxy = UdpSocket::bind(tcp.local_addr().unwrap()).await.unwrap();
    let (route, request) = (Route::new(proxy.local_addr().unwrap()), large_report());
    let (result, ()) = tokio::join!(client.send(&route, &request), async {
        let first = respond(&proxy, "100 Trying").await;
        assert_eq!(respond(&proxy, "202 Accepted").await, first);
    });
    assert_eq!(result.unwrap(), 202);
}

#[tokio::test]
async fn no_response_is_408() {
    let ((client, _), proxy) = (listener(hasty()).await, socket().await);
    let route = Route::new(proxy.local_addr().unwrap());
    assert_eq!(timeout(PATIENCE, client.send(&route, &report())).await.unwrap().unwrap(), 408);
}

#[tokio::test]
async fn a_connection_that_gave_no_response_is_not_used_again() {
    let (client, _) = listener(hasty()).await;
    let proxy = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let (route, mut silent) = (over(Transport::Tcp, proxy.local_addr().unwrap()), Vec::new());
    for _ in 0..2 {
        assert_eq!(client.send(&route, &report()).await.unwrap(), 408);
        silent.push(timeout(PATIENCE, proxy.accept()).await.unwrap().unwrap());
    }
}
