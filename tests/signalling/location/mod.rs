//! Location reporting. The documents are model-written.

mod documents;
mod reporting;

use mbsrelay::__internal::wire::signalling::*;

use crate::support::*;

pub const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub const PSI: &str = "sip:location@mcptt.example.org";
/// Cell 1 of PLMN 001 01.
pub const ECGI: &str = "0010010000000000000000000000000001";

pub fn document(content: &str) -> String {
    format!(r#"<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">{content}</location-info>"#)
}

pub fn configuration(scope: &str, items: &str, interval: u32, triggers: &str) -> String {
    document(&format!(
        r#"<Configuration ConfigScope="{scope}"><NonEmergencyLocationInformation>{items}
           <minimumIntervalLength>{interval}</minimumIntervalLength></NonEmergencyLocationInformation>
           <TriggeringCriteria>{triggers}</TriggeringCriteria></Configuration>"#
    ))
}

pub fn request(id: &str) -> String {
    document(&format!(r#"<Request RequestId="{id}"/>"#))
}

fn read(xml: &str) -> Result<location::Message, Refusal> {
    match Incoming::from_body(LOCATION, xml.as_bytes(), Some(uri(PSI)))? {
        Incoming::Location(message) => Ok(message),
        other => panic!("not about location: {other:?}"),
    }
}
