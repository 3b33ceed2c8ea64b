//! Digest authentication of reports.

use mbsrelay::__internal::sip::*;
use mbsrelay::__internal::wire::signalling::*;

use crate::endpoint::*;

/// Sends a report for each list of responses. Gives its final status, and the realm, nonce and count
/// of each answer in each request.
async fn exchange(reports: &[&[&str]]) -> Vec<(u16, Vec<String>)> {
    let ((client, _), proxy) = (listener(settings()).await, socket().await);
    let credentials = Some(Credentials { username: "unit".into(), password: "secret".into() });
    let route = Route { credentials, ..over(Transport::Udp, proxy.local_addr().unwrap()) };
    let (request, mut outcomes, mut seen) = (report(), Vec::new(), Vec::new());
    for responses in reports {
        let (status, requests) = tokio::join!(client.send(&route, &request), async {
            let mut requests = Vec::new();
            for response in *responses {
                let (request, from) = loop {
                    let (request, from) = datagram(&proxy).await;
                    if !seen.contains(&request) {
                        break (request, from);
                    }
                };
                proxy.send_to(response_to(&request, response).as_bytes(), from).await.unwrap();
                requests.push(answers(&request));
                seen.push(request);
            }
            requests
        });
        outcomes.push((status.unwrap(), requests));
    }
    outcomes
}

fn answers(request: &str) -> String {
    let headers = Head::parse(request.as_bytes()).unwrap().headers;
    let describe = |value: &str| {
        let pairs = || split_unquoted(&value["Digest".len()..], ',');
        let field = |name| unquote(find_parameter(pairs(), name).unwrap());
        format!("{}{}#{}", field("realm"), field("nonce"), field("nc").trim_start_matches('0'))
    };
    let values = headers.all("proxy-authorization").chain(headers.all("authorization"));
    values.map(describe).collect::<Vec<_>>().join(" ")
}

fn by_proxy(realm: &str, nonce: u8) -> String {
    format!("407 Who\nProxy-Authenticate: Digest realm=\"{realm}\",nonce=\"{nonce}\",qop=\"auth\"")
}

const BY_SERVER: &str = "401 Who\nWWW-Authenticate: Digest realm=\"s\", nonce=\"1\", qop=\"auth\"";

#[tokio::test]
async fn each_use_of_a_nonce_is_counted_within_a_report_and_across_reports() {
    let responses = [&*by_proxy("p", 1), BY_SERVER, "200 OK"];
    let outcomes = exchange(&[&responses, &responses]).await;
    assert_eq!(outcomes[0].1, ["", "p1#1", "p1#2 s1#1"]);
    assert_eq!(outcomes[1].1, ["", "p1#3", "p1#4 s1#2"]);
}

#[tokio::test]
async fn a_proxy_whose_nonces_are_for_one_use_is_answered_again() {
    let outcomes = exchange(&[&[&by_proxy("p", 1), BY_SERVER, &by_proxy("p", 2), "200 OK"]]).await;
    assert_eq!((outcomes[0].0, &*outcomes[0].1[3]), (200, "p2#1 s1#2"));
}

#[tokio::test]
async fn every_realm_is_answered_whether_they_challenge_in_turn_or_together() {
    let together = by_proxy("q", 1) + &BY_SERVER["401 Who".len()..];
    let outcomes = exchange(&[&[&by_proxy("p", 1), &together, "200 OK"]]).await;
    assert_eq!(outcomes[0].1[2], "p1#2 q1#1 s1#1");
}

#[tokio::test]
async fn endless_stale_nonces_are_given_up() {
    let stale: Vec<_> = (0..9).map(|nonce| by_proxy("p", nonce) + ",stale=TRUE").collect();
    assert_eq!(exchange(&[&Vec::from_iter(stale.iter().map(String::as_str))]).await[0].0, 407);
}

#[tokio::test]
async fn each_challenger_is_answered_once() {
    let ((client, _), proxy) = (listener(settings()).await, socket().await);
    let credentials = Some(Credentials { username: "unit".into(), password: "secret".into() });
    let route = Route { credentials, ..over(Transport::Udp, proxy.local_addr().unwrap()) };
    let by_proxy = "407 Who\nProxy-Authenticate: Digest realm=\"p\", nonce=\"1\"";
    let by_server = "401 Who\nWWW-Authenticate: Digest realm=\"s\", nonce=\"2\", algorithm=AKAv1-MD5\n\
        WWW-Authenticate: Digest realm=\"s\", nonce=\"2\", algorithm=SHA-256, qop=\"auth-int,auth\"";
    let request = report();
    let (result, last) = tokio::join!(client.send(&route, &request), async {
        respond(&proxy, by_proxy).await;
        respond(&proxy, by_server).await;
        respond(&proxy, by_server).await
    });
    assert_eq!(result.unwrap(), 401);
    let headers = Head::parse(last.as_bytes()).unwrap().headers;
    assert_eq!(headers.get("cseq"), Some("3 MESSAGE"));
    // Worked out with md5sum.
    assert!(
        headers
            .get("proxy-authorization")
            .unwrap()
            .contains("response=\"d5e38d8c693552a932a7a207f0af5146\"")
    );
    assert!(
        headers.get("authorization").unwrap().contains("algorithm=SHA-256, qop=auth, nc=00000001")
    );
}
