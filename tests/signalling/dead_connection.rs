//! Reports over TCP when the network silently drops packets.

use std::time::{Duration, Instant};

use mbsrelay::__internal::sip::{Endpoint, Route};
use mbsrelay::__internal::wire::signalling::Transport;

use crate::endpoint::{listener, report, settings};
use crate::harness::{Namespace, tool};

/// A client that has had an answer from its proxy, in a network of their own.
async fn connected() -> (Endpoint, Endpoint, Route) {
    Namespace::enter_new();
    tool("nft add table ip nat_box");
    tool("nft add chain ip nat_box in { type filter hook input priority 0 ; }");
    let ((client, _), (proxy, _)) = (listener(settings()).await, listener(settings()).await);
    let route = Route { transport: Some(Transport::Tcp), ..Route::new(proxy.local_addr()) };
    assert_eq!(client.send(&route, &report()).await.unwrap(), 200);
    (client, proxy, route)
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_report_takes_a_fresh_connection_when_a_nat_has_forgotten_the_old_one() {
    let (client, _proxy, route) = connected().await;
    let socket = tool(&format!("ss -Htno state established dst {}", route.proxy));
    assert!(socket.contains("keepalive"), "{socket}");
    let (_, port) = socket.split_whitespace().nth(2).unwrap().split_once(':').unwrap();
    tool(&format!("nft add rule ip nat_box in tcp sport {port} drop"));
    let start = Instant::now();
    assert_eq!(client.send(&route, &report()).await.unwrap(), 200);
    assert!(start.elapsed() < Duration::from_secs(10), "{:?}", start.elapsed());
}

#[tokio::test]
#[ignore = "needs root, iproute2 and nftables"]
async fn a_report_gets_through_soon_after_an_outage() {
    let (client, _proxy, route) = connected().await;
    tool("nft add rule ip nat_box in drop");
    let request = report();
    let (status, mended) = tokio::join!(client.send(&route, &request), async {
        tokio::time::sleep(Duration::from_secs(10)).await;
        tool("nft flush chain ip nat_box in");
        Instant::now()
    });
    assert_eq!(status.unwrap(), 200);
    assert!(mended.elapsed() < Duration::from_secs(5), "{:?}", mended.elapsed());
}
