//! Compares today's JSON with what the release gave. Keys may be added, and prose reworded.

use std::fs;

use serde_json::{Value, json};

use crate::{RECORD, fixture};

/// Their values differ from run to run, so only their types are compared.
const UNSTEADY: [&str; 7] = [
    "age_seconds",
    "idle_seconds",
    "jitter_seconds",
    "lease_seconds",
    "version",
    "Content-Type",
    "kernel_path",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Lists {
    /// The same entries in the same order.
    Same,
    /// Each released entry is somewhere among today's.
    MayGrow,
}

pub fn released(name: &str) -> Value {
    serde_json::from_slice(&fs::read(fixture(&format!("answers/{name}.json"))).unwrap()).unwrap()
}

#[track_caller]
pub fn expect(name: &str, today: &Value, lists: Lists) {
    if std::env::var_os(RECORD).is_some() {
        fs::write(fixture(&format!("answers/{name}.json")), format!("{today:#}\n")).unwrap();
    }
    if let Err(fault) = covers(today, &released(name), lists) {
        panic!("{name}{fault}");
    }
}

/// The error starts with the path to the first difference.
pub fn covers(today: &Value, released: &Value, lists: Lists) -> Result<(), String> {
    match (today, released) {
        (Value::Object(today), Value::Object(released)) => {
            for (key, old) in released {
                let new = today.get(key).ok_or(format!(".{key} is gone"))?;
                let is_same_type = std::mem::discriminant(new) == std::mem::discriminant(old);
                if !(UNSTEADY.contains(&key.as_str()) && is_same_type && !old.is_object()) {
                    covers(new, old, lists).map_err(|fault| format!(".{key}{fault}"))?;
                }
            }
            Ok(())
        }
        (Value::Array(today), Value::Array(released)) if lists == Lists::MayGrow => {
            let is_kept = |old| today.iter().any(|new| covers(new, old, lists).is_ok());
            match released.iter().find(|old| !is_kept(old)) {
                Some(old) => Err(format!(" no longer has {old}")),
                None => Ok(()),
            }
        }
        (Value::Array(today), Value::Array(released)) if today.len() == released.len() => {
            for (index, (new, old)) in today.iter().zip(released).enumerate() {
                covers(new, old, lists).map_err(|fault| format!("[{index}]{fault}"))?;
            }
            Ok(())
        }
        (Value::String(_), Value::String(prose)) if prose.contains(' ') => Ok(()),
        _ if today == released => Ok(()),
        _ => Err(format!(" was {released} and is {today}")),
    }
}

#[test]
fn only_additions_and_rewording_pass_the_comparison() {
    let old = json!({"list": [{"state": "idle"}], "error": "no route", "age_seconds": 1.5});
    let with = |key: &str, value: Value, lists| {
        let mut new = old.clone();
        new[key] = value;
        covers(&new, &old, lists).is_ok()
    };
    for lists in [Lists::Same, Lists::MayGrow] {
        assert!(with("list", json!([{"state": "idle", "new": 1}]), lists));
        assert!(with("error", json!("there is no route"), lists));
        assert!(with("age_seconds", json!(2.5), lists));
        assert!(!with("age_seconds", json!("2.5"), lists));
        assert!(!with("error", json!(null), lists));
        for list in [json!([]), json!([{"status": "idle"}]), json!([{"state": "quiet"}])] {
            assert!(!with("list", list, lists));
        }
        assert_eq!(with("list", json!([{}, {"state": "idle"}]), lists), lists == Lists::MayGrow);
    }
}
