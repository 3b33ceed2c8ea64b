//! Writes a location report, and the MESSAGE that carries it.

use std::fmt::Display;

use super::{Point, Report};
use crate::wire::signalling::xml::Writer;
use crate::wire::signalling::{Body, Dialect, Outgoing, Uri};
use crate::wire::{Service, System};

const NORMAL: (&str, &str) = ("type", "Normal");

impl Report {
    /// The whole request (TS 24.379 13.3.4.2).
    pub fn request(&self, service: Service, public_identity: &Uri, psi: &Uri) -> Outgoing {
        let dialect = Dialect::new(service, System::Lte);
        let bytes = document(dialect, |xml| self.write(xml));
        let body = Body { dialect, content_type: dialect.location_media_type(), bytes };
        let mut request = Outgoing::report(public_identity, psi, body);
        let feature = format!("*;+g.3gpp.{};require;explicit", service.label());
        request.headers.insert(0, ("Accept-Contact", feature));
        request
    }

    fn write(&self, xml: &mut Writer) {
        let id = self.id.as_deref().map(|id| ("ReportID", id));
        let attributes = Vec::from_iter(id.into_iter().chain([("ReportType", "NonEmergency")]));
        xml.with_attributes("Report", &attributes, |xml| {
            xml.leaves("TriggerId", &self.triggers);
            xml.element("CurrentLocation", |xml| {
                let serving = self.serving_cell.iter().map(|cell| ("CurrentServingEcgi", cell));
                let neighbours = self.neighbour_cells.iter().map(|cell| ("NeighbouringEcgi", cell));
                for (name, cell) in serving.chain(neighbours) {
                    xml.with_attribute(name, NORMAL, |xml| xml.leaf("Ecgi", cell));
                }
                self.service_area.iter().for_each(|id| area(xml, "MbmsSaId", "SaId", id));
                self.mbsfn_area.iter().for_each(|id| area(xml, "MbsfnArea", "MbsfnAreaId", id));
                self.position.iter().for_each(|&it| point(xml, "CurrentCoordinate", it));
            });
        });
    }
}

/// The schema gives these the types of triggers, and so requires an attribute that means nothing.
fn area(xml: &mut Writer, outer: &str, inner: &str, id: impl Display) {
    xml.with_attribute(outer, NORMAL, |xml| {
        xml.with_attribute(inner, ("TriggerId", "0"), |xml| xml.text(&id.to_string()));
    });
}

pub(super) fn point(xml: &mut Writer, name: &str, Point { latitude, longitude }: Point) {
    xml.element(name, |xml| {
        for (name, number) in [("longitude", longitude), ("latitude", latitude)] {
            xml.with_attribute(name, NORMAL, |xml| xml.leaf("threebytes", number));
        }
    });
}

pub(super) fn document(dialect: Dialect, content: impl FnOnce(&mut Writer)) -> Vec<u8> {
    Writer::document("location-info", &dialect.location_namespace(), content)
}
