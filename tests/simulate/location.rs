//! Location configurations, requests and reports.

use std::fs;

use mbsrelay::__internal::wire::signalling::Incoming;

use crate::live::in_namespace;
use crate::rig::{FIRST, Rig, bytes, hears, one_burst};
use crate::support::Folder;

#[test]
fn users_are_asked_only_if_the_scenario_says_so() {
    for (table, expected) in [("", 0), ("[location]\nperiod = 5\nrequests = [9, 0.5]", 4)] {
        let mut rig = Rig::new(&(one_burst("") + table));
        rig.run(1000);
        let letters = std::iter::from_fn(|| rig.server.take_letter());
        let read = letters.map(|letter| Incoming::from_sip(&bytes(&letter.request)).unwrap());
        assert_eq!(read.filter(|it| matches!(it, Incoming::Location(_))).count(), expected);
    }
}

#[test]
fn a_report_is_refused_if_it_is_unasked_for_or_unreadable_or_the_server_is_congested() {
    let status = |table: &str, area: &str, is_congested| {
        let mut rig = Rig::new(&(one_burst("") + table));
        let mut request = rig.request("ann", &hears(FIRST, true));
        request.body.content_type = "application/vnd.3gpp.mcptt-location-info+xml".into();
        request.body.bytes = format!(
            "<location-info xmlns='urn:3gpp:ns:mcpttLocationInfo:1.0'><Report><CurrentLocation>\
             <MbmsSaId><SaId>{area}</SaId></MbmsSaId></CurrentLocation></Report></location-info>"
        )
        .into();
        rig.server.is_congested = is_congested;
        rig.message(&bytes(&request))
    };
    assert_eq!(status("[location]", "7", false), 200);
    assert_eq!(status("", "7", false), 415);
    assert_eq!(status("[location]", "x", false), 400);
    assert_eq!(status("[location]", "7", true), 503);
}

#[test]
#[ignore = "needs network namespaces and curl"]
fn the_gateway_is_told_of_a_bearer_while_it_reports_one_of_its_areas() {
    let text = one_burst("areas = [257]");
    let (text, _bob) = text.rsplit_once("[[user]]").unwrap();
    let folder = Folder::with_scenario(format!(
        "seconds = 60\n{text}[location]\nby_area = true\nrequests = [0]"
    ));
    let config = "[receive]\ninterface = 'lo'\n\
        [signalling]\nlisten = '127.0.0.1:5062'\nproxy = '127.0.0.1:5060'\nlocation = true\n\
        user = 'sip:ann@example.org'\npublic_identity = 'sip:ann@ims.example.org'\n\
        [[group]]\nid = 'sip:engine-7@example.org'\nsinks = [{ media = '127.0.0.1:5004' }]";
    fs::write(folder.path("gateway.toml"), config).unwrap();
    let script = r#""$0" run --config gateway.toml & gateway=$!
        radio() { curl -sf --noproxy '*' -X PUT http://127.0.0.1:9470/v1/radio -d "$1"; }
        until_ok radio '{"service_areas": [1], "position": {"latitude": 52.5163, "longitude": -13.3777}}'
        "$0" simulate --scenario scenario.toml --interface lo --ttl 0 >out & server=$!
        until_ok grep 'request 1.*service area 1,' out
        until_ok radio '{"service_areas": [257]}'; until_ok grep 'reports listening' out
        until_ok radio '{"service_areas": [2]}'; until_ok grep cancelled out
        kill -INT $server; wait $server; kill $gateway; wait $gateway; cat out"#;
    let output = in_namespace(&folder, script);
    let order = [
        "position 52.5163 -13.3777",
        "service area 257",
        "announced",
        "service area 2,",
        "cancelled",
    ];
    assert!(order.map(|text| output.find(text).expect(&output)).is_sorted(), "{output}");
}
