//! Has a C compiler confirm that the headers in `bpf/` and the Rust agree on every offset and constant.

use std::fmt::Write as _;
use std::io::Write as _;
use std::process::{Command, Stdio};

use crate::model::c_layout::CFacts;

fn complaints(facts: &CFacts) -> String {
    let mut source = String::from("#include \"merge_state.h\"\n");
    for (expression, value) in facts {
        writeln!(source, "_Static_assert({expression} == {value}, \"Rust has {value}\");").unwrap();
    }
    let machine = Command::new("cc").arg("-dumpmachine").output().unwrap().stdout;
    let headers = format!("/usr/include/{}", String::from_utf8(machine).unwrap().trim());
    let mut clang = Command::new("clang-14")
        .args(["-target", "bpfel", "-fsyntax-only", "-idirafter", &headers, "-I.", "-xc", "-"])
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/net/kernel/bpf"))
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    clang.stdin.take().unwrap().write_all(source.as_bytes()).unwrap();
    String::from_utf8(clang.wait_with_output().unwrap().stderr).unwrap()
}

#[test]
#[ignore = "needs clang-14 and libbpf-dev"]
fn c_and_rust_agree_on_every_offset_and_constant() {
    let mut facts = [
        super::layout::c_facts(),
        crate::forward::meter_c_facts(),
        crate::forward::merge_c_facts(),
        crate::model::sequence_c_facts(),
    ]
    .concat();
    assert_eq!(complaints(&facts), "");
    facts[1].1 += 1;
    assert!(complaints(&facts).contains("Rust has"));
}
