//! Where the device is, in the terms of triggers and reports.

use std::sync::Arc;

use super::Cell;
use crate::signalling::RadioUpdate;
use crate::wire::signalling::Area;
use crate::wire::signalling::location::{Division, Ecgi, Item, Plmn, Point, Region, Report};

/// Each trigger keeps a copy, so the lists are shared.
#[derive(Clone, Debug, Default)]
pub(super) struct Whereabouts {
    serving_cell: Option<Ecgi>,
    tracking_area: Option<(Plmn, u16)>,
    neighbour_cells: Arc<[Ecgi]>,
    /// The one that the radio named first.
    first_service_area: Option<u16>,
    /// In ascending order.
    service_areas: Arc<[u16]>,
    mbsfn_area: Option<u8>,
    pub position: Option<Point>,
}

impl Whereabouts {
    pub fn of(input: &RadioUpdate) -> Self {
        let serving = input.serving_cell.as_ref().and_then(Option::as_ref);
        // The schema has no place for a longer ID.
        let numbers = input.service_areas.iter().flatten().filter_map(|area| match area {
            Area::Number(number) => Some(*number),
            Area::Opaque(_) => None,
        });
        let mut service_areas: Vec<_> = numbers.collect();
        let first_service_area = service_areas.first().copied();
        service_areas.sort_unstable();
        service_areas.dedup();
        Self {
            serving_cell: serving.and_then(Cell::ecgi),
            tracking_area: serving.and_then(|cell| Some((cell.ecgi()?.plmn, cell.tracking_area?))),
            neighbour_cells: input
                .neighbour_cells
                .iter()
                .flatten()
                .filter_map(Cell::ecgi)
                .collect(),
            first_service_area,
            service_areas: service_areas.into(),
            mbsfn_area: input.mbsfn_area.flatten(),
            position: input
                .position
                .flatten()
                .map(|it| Point::from_degrees(it.latitude, it.longitude)),
        }
    }

    /// A device may well be in no service area or MBSFN area. Without a cell or a position it merely
    /// does not know, which gives `None`.
    pub fn is_in(&self, region: &Region) -> Option<bool> {
        Some(match region {
            Region::Cell(cell) => self.serving_cell? == *cell,
            Region::TrackingArea(plmn, code) => self.tracking_area? == (*plmn, *code),
            Region::Plmn(plmn) => self.serving_cell?.plmn == *plmn,
            Region::ServiceArea(id) => self.service_areas.binary_search(id).is_ok(),
            Region::MbsfnArea(id) => self.mbsfn_area == Some(*id),
            Region::Geographical(shapes) => {
                let position = self.position?;
                shapes.iter().any(|shape| shape.contains(position))
            }
        })
    }

    pub fn differs(&self, earlier: &Self, division: Division) -> bool {
        fn is_news<T: PartialEq>(now: Option<T>, then: Option<T>) -> bool {
            now.is_some() && now != then
        }
        let plmn = |it: &Self| it.serving_cell.map(|cell| cell.plmn);
        match division {
            Division::Cell => is_news(self.serving_cell, earlier.serving_cell),
            Division::TrackingArea => is_news(self.tracking_area, earlier.tracking_area),
            Division::Plmn => is_news(plmn(self), plmn(earlier)),
            Division::ServiceArea => self.service_areas != earlier.service_areas,
            Division::MbsfnArea => self.mbsfn_area != earlier.mbsfn_area,
            Division::Geographical => is_news(self.position, earlier.position),
        }
    }

    /// A report has room for one service area: `entered`, or else the first.
    pub fn report(&self, is_wanted: impl Fn(Item) -> bool, entered: Option<u16>) -> Report {
        let neighbours = Some(&self.neighbour_cells).filter(|_| is_wanted(Item::NeighbourCells));
        Report {
            serving_cell: self.serving_cell.filter(|_| is_wanted(Item::ServingCell)),
            neighbour_cells: neighbours.map(|cells| cells.to_vec()).unwrap_or_default(),
            service_area: entered
                .or(self.first_service_area)
                .filter(|_| is_wanted(Item::ServiceArea)),
            mbsfn_area: self.mbsfn_area.filter(|_| is_wanted(Item::MbsfnArea)),
            position: self.position.filter(|_| is_wanted(Item::Position)),
            ..Report::default()
        }
    }
}
