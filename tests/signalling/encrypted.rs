//! XML that only the MC client can decrypt.

use mbsrelay::__internal::wire::signalling::*;

use crate::support::*;

pub const SEALED: &str = "<EncryptedData xmlns=\"http://www.w3.org/2001/04/xmlenc#\"><CipherData>\
                          <CipherValue>QUJDQUJD</CipherValue></CipherData></EncryptedData>";

#[test]
fn a_key_download_keeps_its_clear_groups_and_passes_the_others_on() {
    let xml = fixture("musik").replace("sip:fire-north@mcptt.example.org", SEALED);
    let incoming = Incoming::from_body(MBMS, xml.as_bytes(), None);
    let Ok(Incoming::KeyDownload(download)) = incoming else { panic!("{incoming:?}") };
    assert_eq!(download.scopes[0].groups.len(), xml.matches("<group>").count() - 1);
    assert_eq!(download.encrypted_body[0].content, xml);
}

#[test]
fn a_document_that_cannot_be_read_for_its_encryption_is_passed_on_whole() {
    let root = |content: &str| format!("<mcptt-mbms-usage-info>{content}</mcptt-mbms-usage-info>");
    let element = format!("<announcement><TMGI>{SEALED}</TMGI></announcement>");
    for xml in [SEALED.into(), root(SEALED), root(&element)] {
        let incoming = Incoming::from_body(MBMS, xml.as_bytes(), None);
        let Ok(Incoming::Encrypted(encrypted)) = incoming else { panic!("{incoming:?}") };
        assert_eq!([&encrypted.body[0].content_type, &encrypted.body[0].content], [MBMS, &xml]);
    }
}

#[test]
fn an_announcement_whose_group_is_encrypted_is_stored_and_passed_on() {
    let message = announcements(edited("04", &[("sip:fire-north@mcptt.example.org", SEALED)]));
    assert_eq!(Device::default().apply(&message).ids(), [B1]);
    assert!(message.encrypted_body.iter().any(|part| part.content.contains(SEALED)));
}
