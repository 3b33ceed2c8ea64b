//! What an MCData packet holds: one MSRP SEND (TS 24.582 6.5.3.3, RFC 4975 9).

use crate::wire::Ssrc;

/// A whole message of text. No two have the same `sender` and `serial`.
pub(super) fn send(Ssrc(sender): Ssrc, serial: u64) -> String {
    let id = format!("{sender:08x}.{serial}");
    let text = format!("simulated message {serial} from {sender:08x}");
    let length = text.len();
    // A client takes it whatever the To-Path is (TS 24.582 6.5.2.3).
    format!(
        "MSRP {id} SEND\r\n\
         To-Path: msrp://client.example.org:2855/group;tcp\r\n\
         From-Path: msrp://server.example.org:2855/{sender:08x};tcp\r\n\
         Message-ID: {id}\r\n\
         Byte-Range: 1-{length}/{length}\r\n\
         Content-Type: text/plain\r\n\r\n\
         {text}\r\n\
         -------{id}$\r\n"
    )
}
