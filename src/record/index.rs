//! The lines of the index. Their JSON is version 1 of the format: add keys, and change none.

use serde::Serialize;

use crate::wire::GroupId;
use crate::wire::amr::Codec;

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Entry<'a> {
    Capture {
        group: &'a GroupId,
        start: String,
        file: &'a str,
    },
    Burst {
        group: &'a GroupId,
        start: String,
        end: String,
        user: Option<&'a str>,
        ssrc: u32,
        emergency: bool,
        packets: u64,
        file: Option<&'a str>,
        codec: Option<Codec>,
        frames: i64,
        filled: i64,
        #[serde(skip_serializing_if = "Option::is_none")]
        unstored: Option<u64>,
    },
}

impl Entry<'_> {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        #[derive(Serialize)]
        struct Line<'a> {
            version: u32,
            #[serde(flatten)]
            entry: &'a Entry<'a>,
        }
        let line = Line { version: 1, entry: self };
        serde_json::to_writer(&mut *out, &line).expect("an entry has only strings as keys");
        out.push(b'\n');
    }
}
