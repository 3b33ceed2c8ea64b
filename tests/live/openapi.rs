//! The OpenAPI document and the manual against the router. `tools/check-api` tries the schemas.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::harness::*;

const ROUTER: &str = include_str!("../../src/http/mod.rs");
const MANUAL: &str = include_str!("../../docs/api.md");

fn start() -> (Relay, Value) {
    let relay = Relay::start("[receive]\npath = 'socket'");
    let document = relay.get("/v1/openapi.json").ok().json();
    (relay, document)
}

fn keys(object: &Value) -> BTreeSet<String> {
    object.as_object().unwrap().keys().cloned().collect()
}

#[test]
fn every_route_and_method_is_in_the_document_and_the_manual() {
    let (relay, document) = start();
    // A router cannot list its paths, but it tells the methods of each.
    let paths = ROUTER.split(".route(").skip(1).map(|rest| rest.split('"').nth(1).unwrap().into());
    let paths: BTreeSet<String> = paths.collect();
    assert_eq!(paths, keys(&document["paths"]));
    for path in paths {
        let head = relay.request("TRACE", &path.replace(['{', '}'], ""), b"").head;
        let allowed = head.lines().find_map(|line| line.strip_prefix("allow: ")).expect(&path);
        let methods = allowed.split(',').filter(|&method| method != "head").map(String::from);
        assert_eq!(methods.collect::<BTreeSet<_>>(), keys(&document["paths"][&path]), "{path}");
        assert!(MANUAL.contains(&format!(" {path}")), "the manual lacks {path}");
    }
}

#[test]
fn every_reference_of_the_document_resolves() {
    let (_relay, document) = start();
    let text = document.to_string();
    let targets: Vec<_> = text.split("\"$ref\":\"#").skip(1).collect();
    assert!(targets.len() > 50);
    for target in targets.iter().map(|rest| rest.split('"').next().unwrap()) {
        assert!(document.pointer(target).is_some(), "{target}");
    }
}

#[test]
fn the_document_that_is_served_is_what_the_handlers_describe() {
    let generated = mbsrelay::__internal::openapi::generate();
    if std::env::var_os("MBSRELAY_WRITE_OPENAPI").is_some() {
        let copy = concat!(env!("CARGO_MANIFEST_DIR"), "/src/http/openapi.json");
        std::fs::write(copy, format!("{generated:#}\n")).unwrap();
    }
    assert!(start().1 == generated, "run this test with MBSRELAY_WRITE_OPENAPI=1, then without");
}
