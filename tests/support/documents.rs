//! User profiles and affiliation documents.

pub const PROFILE: &str = include_str!("../fixtures/user-documents/mcptt-profile.xml");
pub const VIDEO_PROFILE: &str = include_str!("../fixtures/user-documents/mcvideo-profile.xml");
pub const AFFILIATION: &str = include_str!("../fixtures/user-documents/mcptt-affiliation.xml");

/// An MCPTT profile. The names are written as they are.
pub fn profile(groups: &[(&str, &str)]) -> String {
    let entry = |(id, name): &(&str, &str)| {
        format!("<entry><uri-entry>{id}</uri-entry><display-name>{name}</display-name></entry>\n")
    };
    format!(
        "<mcptt-user-profile xmlns='urn:3gpp:mcptt:user-profile:1.0'><OnNetwork>\n\
         <MCPTTGroupInfo>{}</MCPTTGroupInfo></OnNetwork></mcptt-user-profile>",
        groups.iter().map(entry).collect::<String>()
    )
}

pub fn affiliation(groups: &[&str]) -> String {
    format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:pi='urn:3gpp:ns:mcpttPresInfo:1.0'>\
         <tuple id='a'><status>{}</status></tuple></presence>",
        groups.iter().map(|id| format!("<pi:affiliation group='{id}'/>")).collect::<String>()
    )
}
