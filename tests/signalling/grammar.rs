//! Unusual forms that the grammars of SIP and MIME allow, of the kinds in RFC 4475 3.1.1.

use mbsrelay::__internal::wire::signalling::*;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::endpoint::*;
use crate::support::*;

#[tokio::test]
async fn every_valid_form_of_a_request_is_taken_and_means_the_same() {
    let plain = Incoming::from_sip(fixture("01").as_bytes());
    for (from, to) in [
        (";tag=e23a6e80", ""),
        (";tag=e23a6e80", "\r\n ; tag\r\n\t= e23a6e80"),
        (";branch=z9hG4bK407a1c238fef1d", ""),
        ("Via: SIP/2.0/TCP 192.0.2.10:5060", "v  :  SIP / 2.0\r\n / NOVEL\r\n\t[::1] : 1 ; rport"),
        ("Max-Forwards: 70", "Via: SIP/2.0/SCTP a ,\r\n SIP/2.0/X b;x=\"a,b\"\r\nEmpty:"),
        ("From: <", "f: \"a \\\"<b>; \\\\\"<"),
        ("To: <sip:unit4711@ims.example.org>", "TO :\r\n sip:%75nit4711@ims.example.org ; x"),
        ("Call-ID: ", "i: (<\\\"/[?]{:}>)"),
        ("CSeq: 1 ", "cseq: 0001\r\n\t"),
        ("Identity: <", "Identity: <tel:+15550100>, two words<"),
        ("Type: multipart/mixed;boundary=", "Type: Multipart / Mixed ; x=\";\" ; BOUNDARY = "),
        ("boundary=mc-343d83a0e1", "boundary=\"mc\\-343d83a0e1\""),
        ("Content-Length: ", "l: 001539\r\nContent-Length:\r\n "),
    ] {
        let request = fixture("01").replace(from, to);
        assert_eq!(Incoming::from_sip(request.as_bytes()), plain, "{to}");
        let (by_stream, _handled) = listener(settings()).await;
        let (by_datagram, _handled) = listener(settings()).await;
        let responses = tokio::join!(by_tcp(&by_stream, &request), by_udp(&by_datagram, &request));
        assert_eq!([status(&responses.0), status(&responses.1)], ["200"; 2], "{to}");
    }
}

#[test]
fn a_part_may_have_comments_and_spaces_in_its_type() {
    let edit = ("application/sdp", "(a (nested) one; \\)) application / SDP (catalogue)");
    assert_eq!(announcements(edited("01", &[edit])), announcements(fixture("01")));
}

fn decoded(quoted_printable: &[u8]) -> Vec<u8> {
    let head = b"--b\r\nContent-Transfer-Encoding: Quoted-Printable (text)\r\n\r\n";
    let body = [head, quoted_printable, b"\r\n--b--"].concat();
    multipart::split("multipart/mixed;boundary=b", &body).unwrap().remove(0).content.into()
}

#[test]
fn quoted_printable_loses_its_soft_breaks_and_padding_and_keeps_a_stray_equals_sign() {
    assert_eq!(
        decoded(b"v=3D0 \t\r\na= \r\nb =\nc=c3=A9=20\nx=y=4"),
        "v=0\r\nab cé \r\nx=y=4".as_bytes()
    );
}

proptest! {
    #[test]
    fn any_bytes_survive_quoted_printable(content in vec(any::<u8>(), 0..200), width in 1..30usize) {
        let escape = |&byte: &u8| match byte.is_ascii_alphanumeric() {
            true => char::from(byte).to_string(),
            false => format!("={byte:02X}"),
        };
        let lines: Vec<String> = content.chunks(width).map(|line| line.iter().map(escape).collect()).collect();
        prop_assert_eq!(decoded(lines.join("=\r\n").as_bytes()), &content[..]);
        decoded(&content);
    }
}
