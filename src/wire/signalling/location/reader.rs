//! Reads a server's location-info documents. Triggers of unknown kinds are skipped.

use std::str::FromStr;
use std::time::Duration;

use super::{
    Configuration, Criterion, Division, Ecgi, Instruction, Item, MAX_TRIGGERS, Plmn, Point, Region,
    Requested, Shape, Trigger,
};
use crate::wire::signalling::Refusal;
use crate::wire::signalling::xml::Tag;

const MAX_ID: usize = 256;
/// TS 23.032 5.4.
const MAX_CORNERS: usize = 15;

/// `None` if the document is a report.
pub fn instruction(root: Tag<'_>) -> Result<Option<Instruction>, Refusal> {
    if root.name() != "location-info" {
        Err(Refusal::Root)
    } else if let Some(tag) = root.child("Configuration") {
        Ok(Some(Instruction::Configuration(configuration(tag)?)))
    } else if let Some(tag) = root.child("Request") {
        Ok(Some(Instruction::Request(id(tag, "RequestId")?)))
    } else {
        root.child("Report")
            .map(|_| None)
            .ok_or(Refusal::Value("location Configuration or Request"))
    }
}

fn configuration(tag: Tag<'_>) -> Result<Configuration, Refusal> {
    let is_update = match tag.attribute("ConfigScope").map(str::trim) {
        Some(scope) if scope.eq_ignore_ascii_case("Update") => true,
        Some(scope) if !scope.eq_ignore_ascii_case("Full") => {
            return Err(Refusal::Value("ConfigScope"));
        }
        _ => false,
    };
    let mut triggers = Vec::new();
    for kind in tag.all(&["TriggeringCriteria"]).flat_map(Tag::children) {
        for tag in [kind].into_iter().chain(kind.children()) {
            let Some(criterion) = criterion(kind.name(), tag)? else { continue };
            if triggers.len() == MAX_TRIGGERS {
                return Err(Refusal::Limit("location triggers", MAX_TRIGGERS));
            }
            // F.3.3 puts a geographical trigger's ID in both places.
            let id = id(tag, "TriggerId").or_else(|missing| {
                id(tag.child("GeographicalArea").ok_or(missing)?, "TriggerId")
            })?;
            triggers.push(Trigger { id, criterion });
        }
    }
    let requested = tag.child("NonEmergencyLocationInformation").map(requested).transpose()?;
    Ok(Configuration { is_update, requested, triggers })
}

fn requested(tag: Tag<'_>) -> Result<Requested, Refusal> {
    let listed = Item::ELEMENTS.into_iter().filter(|(_, name)| tag.child(name).is_some());
    let seconds = tag.child("minimumIntervalLength").map(|it| amount(it, "minimumIntervalLength"));
    Ok(Requested {
        items: listed.map(|(item, _)| item).collect(),
        minimum_interval: Duration::from_secs(seconds.transpose()?.unwrap_or_default().into()),
    })
}

/// `tag` is the element named `kind`, or one of its children.
fn criterion(kind: &str, tag: Tag<'_>) -> Result<Option<Criterion>, Refusal> {
    let positive = |what| amount(tag, what).map(|amount| Some(amount).filter(|&it| it > 0));
    let division = Division::ELEMENTS.into_iter().find(|(_, element, _)| *element == kind);
    Ok(match (tag.name(), division) {
        ("PeriodicReport", _) => positive("PeriodicReport")?
            .map(|seconds| Criterion::Periodic(Duration::from_secs(seconds.into()))),
        ("TravelledDistance", _) => positive("TravelledDistance")?.map(Criterion::Travelled),
        ("InitialLogOn", _) => Some(Criterion::InitialLogOn),
        ("LocationConfigurationReceived", _) => Some(Criterion::ConfigurationReceived),
        (name, Some((division, _, word))) => {
            let is =
                |start| name.strip_prefix(start).is_some_and(|rest: &str| rest.starts_with(word));
            if is("EnterSpecific") {
                Some(Criterion::Enter(region(division, tag)?))
            } else if is("ExitSpecific") {
                Some(Criterion::Exit(region(division, tag)?))
            } else {
                is("Any").then_some(Criterion::AnyChange(division))
            }
        }
        _ => None,
    })
}

fn region(division: Division, tag: Tag<'_>) -> Result<Region, Refusal> {
    let text = tag.text();
    let (region, what) = match division {
        Division::Cell => (ecgi(&text).map(Region::Cell), "ECGI of a trigger"),
        Division::TrackingArea => (
            plmn_and_bits(&text, 16).map(|(plmn, code)| Region::TrackingArea(plmn, code as u16)),
            "tracking area of a trigger",
        ),
        Division::Plmn => (Plmn::parse(&text).map(Region::Plmn), "PLMN of a trigger"),
        Division::ServiceArea => {
            (text.parse().ok().map(Region::ServiceArea), "service area of a trigger")
        }
        Division::MbsfnArea => {
            (text.parse().ok().map(Region::MbsfnArea), "MBSFN area of a trigger")
        }
        Division::Geographical => (
            tag.child("GeographicalArea").and_then(shapes).map(Region::Geographical),
            "GeographicalArea",
        ),
    };
    region.ok_or(Refusal::Value(what))
}

fn shapes(area: Tag<'_>) -> Option<Vec<Shape>> {
    let polygon = area.child("PolygonArea").map(|polygon| {
        let corners: Vec<_> = polygon.all(&["Corner"]).map(point).collect::<Option<_>>()?;
        (3..=MAX_CORNERS).contains(&corners.len()).then_some(Shape::Polygon(corners))
    });
    let arc = area.child("EllipsoidArcArea").map(|arc| {
        Some(Shape::Arc {
            centre: point(arc.child("Center")?)?,
            radius: amount(arc.child("Radius")?, "Radius").ok()?,
            offset_angle: value(arc, "OffsetAngle")?,
            included_angle: value(arc, "IncludedAngle")?,
        })
    });
    polygon.into_iter().chain(arc).collect()
}

pub(super) fn point(tag: Tag<'_>) -> Option<Point> {
    let coordinate = |name| {
        let coordinate = tag.child(name)?;
        let number = coordinate.child("threebytes").unwrap_or(coordinate).text().parse().ok();
        number.filter(|&number: &u32| number < 1 << 24)
    };
    Some(Point { latitude: coordinate("latitude")?, longitude: coordinate("longitude")? })
}

pub(super) fn ecgi(text: &str) -> Option<Ecgi> {
    plmn_and_bits(text, Ecgi::CELL_BITS).map(|(plmn, cell)| Ecgi { plmn, cell })
}

fn plmn_and_bits(text: &str, count: usize) -> Option<(Plmn, u32)> {
    let (plmn, bits) = text.split_at_checked(text.len().checked_sub(count)?)?;
    Some((Plmn::parse(plmn)?, u32::from_str_radix(bits, 2).ok()?))
}

pub(super) fn value<T: FromStr>(tag: Tag<'_>, name: &str) -> Option<T> {
    tag.child(name)?.text().parse().ok()
}

/// An `xs:integer`, which has no bounds, brought within these.
fn amount(tag: Tag<'_>, what: &'static str) -> Result<u32, Refusal> {
    let text = tag.text();
    let digits = text.strip_prefix(['+', '-']).unwrap_or(&text);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(Refusal::Value(what));
    }
    Ok(if text.starts_with('-') { 0 } else { digits.parse().unwrap_or(u32::MAX) })
}

fn id(tag: Tag<'_>, name: &'static str) -> Result<String, Refusal> {
    match tag.attribute(name) {
        Some(id) if id.len() > MAX_ID => Err(Refusal::Limit("bytes in a location ID", MAX_ID)),
        Some(id) if !id.contains(char::is_control) => Ok(id.into()),
        _ => Err(Refusal::Value(name)),
    }
}
