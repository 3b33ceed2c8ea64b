//! The media types, roots, namespaces and service identifiers of each service and system.

use crate::wire::{Service, System};

const MEDIA_TYPE: &str = "application/vnd.3gpp.";
const NAMESPACE: &str = "urn:3gpp:ns:";
const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.";

/// Which names say `mvdata` for `mcdata`, as TS 24.282 19A was published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Misspelt {
    pub media_type: bool,
    pub root: bool,
    pub namespace: bool,
    pub icsi: bool,
    pub info: bool,
}

/// The names that a message uses. A report repeats those of the announcement it concerns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    pub service: Service,
    pub system: System,
    pub misspelt: Misspelt,
}

impl Dialect {
    /// The names of the published schemas.
    pub fn new(service: Service, system: System) -> Self {
        let published = (service, system) == (Service::Mcdata, System::FiveG);
        let misspelt = Misspelt { root: published, namespace: published, ..Misspelt::default() };
        Self { service, system, misspelt }
    }

    /// The names for reporting on a bearer of `system` that was announced in this dialect. The
    /// MBS schema has no report on a TMGI, so the LTE half of an announcement needs an MBMS body.
    pub fn on(self, system: System) -> Self {
        if system == self.system {
            return self;
        }
        let mut other = Self::new(self.service, system);
        (other.misspelt.icsi, other.misspelt.info) = (self.misspelt.icsi, self.misspelt.info);
        other
    }

    /// The IMS communication service identifier.
    pub fn icsi(self) -> String {
        format!("{ICSI}{}", self.stem(self.misspelt.icsi))
    }

    pub(super) fn usage_media_type(self) -> String {
        let stem = self.stem(self.misspelt.media_type);
        format!("{MEDIA_TYPE}{stem}-{}-usage-info+xml", self.prefix())
    }

    pub(super) fn usage_root(self) -> String {
        format!("{}-{}-usage-info", self.stem(self.misspelt.root), self.prefix())
    }

    pub(super) fn usage_namespace(self) -> String {
        let system = if self.system == System::Lte { "Mbms" } else { "Mbs" };
        format!("{NAMESPACE}{}{system}Usage:1.0", self.stem(self.misspelt.namespace))
    }

    pub(super) fn rohc_flag(self) -> String {
        match (self.service, self.system) {
            (Service::Mcvideo, System::Lte) => "mcvid-mbms-rohc".into(),
            _ => format!("{}-{}-rohc", self.stem(self.misspelt.root), self.prefix()),
        }
    }

    pub(super) fn info_stem(self) -> &'static str {
        self.stem(self.misspelt.info)
    }

    pub(super) fn info_media_type(self) -> String {
        format!("{MEDIA_TYPE}{}-info+xml", self.info_stem())
    }

    pub(super) fn info_namespace(self) -> String {
        format!("{NAMESPACE}{}Info:1.0", self.info_stem())
    }

    pub(super) fn location_media_type(self) -> String {
        format!("{MEDIA_TYPE}{}-location-info+xml", self.service.label())
    }

    pub(super) fn location_namespace(self) -> String {
        format!("{NAMESPACE}{}LocationInfo:1.0", self.service.label())
    }

    /// What most element names start with.
    pub(super) fn prefix(self) -> &'static str {
        if self.system == System::Lte { "mbms" } else { "mbs" }
    }

    fn stem(self, misspelt: bool) -> &'static str {
        match self.service {
            Service::Mcptt => "mcptt",
            Service::Mcvideo => "mcvideo",
            Service::Mcdata if misspelt => "mvdata",
            Service::Mcdata => "mcdata",
        }
    }

    /// The dialect of a usage document, if its names agree with each other.
    pub(super) fn of(media: UsageName, root: &str, namespace: Option<&str>) -> Option<Self> {
        let UsageName { stem, system } = UsageName::of_root(root)?;
        let root = stem?;
        let namespace = match namespace {
            None => root,
            Some(namespace) => {
                let (stem, rest) = Stem::split(namespace.strip_prefix(NAMESPACE)?)?;
                let systems: &[&str] = if system == System::Lte {
                    &["MbmsUsage:"]
                } else {
                    &["MbsUsage:", "MmsUsage:"]
                };
                systems.iter().any(|name| rest.starts_with(name)).then_some(stem)?
            }
        };
        let media_stem = media.stem.unwrap_or(root);
        let misspelt = Misspelt {
            media_type: media_stem.misspelt,
            root: root.misspelt,
            namespace: namespace.misspelt,
            ..Misspelt::default()
        };
        (media.system == system && [media_stem.service, namespace.service] == [root.service; 2])
            .then_some(Self { service: root.service, system, misspelt })
    }
}

/// The word for a service, as it was spelt.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stem {
    pub service: Service,
    pub misspelt: bool,
}

impl Stem {
    pub fn split(name: &str) -> Option<(Self, &str)> {
        use Service::{Mcdata, Mcptt, Mcvideo};
        [("mcptt", Mcptt), ("mcvideo", Mcvideo), ("mcdata", Mcdata), ("mvdata", Mcdata)]
            .into_iter()
            .find_map(|(stem, service)| {
                Some((Self { service, misspelt: stem == "mvdata" }, name.strip_prefix(stem)?))
            })
    }

    /// Subclasses, such as `mcdata.sds`, belong to their service (RFC 6050 4.4).
    pub fn of_icsi(icsi: &str) -> Option<Self> {
        let icsi = icsi.to_ascii_lowercase();
        let (stem, rest) = Self::split(icsi.strip_prefix(ICSI)?)?;
        (rest.is_empty() || rest.starts_with('.')).then_some(stem)
    }

    /// `kind` is what follows the service's word, such as `-info+xml`.
    pub fn of_media_type(media_type: &str, kind: &str) -> Option<Self> {
        let (stem, rest) = Self::split(media_type.strip_prefix(MEDIA_TYPE)?)?;
        (rest == kind).then_some(stem)
    }
}

/// What the root or media type of a usage document says.
#[derive(Clone, Copy, Debug)]
pub(super) struct UsageName {
    /// TS 24.379 F.2.3 prints one media type without it.
    stem: Option<Stem>,
    system: System,
}

impl UsageName {
    pub fn of_media_type(media_type: &str) -> Option<Self> {
        Self::of_root(media_type.strip_prefix(MEDIA_TYPE)?.strip_suffix("+xml")?)
    }

    fn of_root(root: &str) -> Option<Self> {
        let (stem, rest) = match Stem::split(root) {
            Some((stem, rest)) => (Some(stem), rest.strip_prefix('-')?),
            None => (None, root),
        };
        let system = match rest {
            "mbms-usage-info" => System::Lte,
            "mbs-usage-info" | "mms-usage-info" => System::FiveG,
            _ => return None,
        };
        Some(Self { stem, system })
    }
}
