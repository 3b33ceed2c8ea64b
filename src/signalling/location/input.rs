//! What the radio says of where the device is.

use serde::{Deserialize, Deserializer, Serialize};

use crate::model::Refusal;
use crate::signalling::RadioUpdate;
use crate::wire::signalling::location::{Ecgi, Plmn};

const MAX_NEIGHBOURS: usize = 32;

/// An LTE cell.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Cell {
    /// The MCC and the MNC: five or six digits.
    pub plmn: String,
    /// The cell identity, of 28 bits.
    pub id: u32,
    /// The tracking area code, which only triggers use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracking_area: Option<u16>,
}

impl Cell {
    /// A cell whose tracking area is not known.
    pub fn new(plmn: impl Into<String>, id: u32) -> Self {
        Self { plmn: plmn.into(), id, tracking_area: None }
    }

    pub(super) fn ecgi(&self) -> Option<Ecgi> {
        Some(Ecgi { plmn: Plmn::parse(&self.plmn)?, cell: self.id })
    }

    fn check(&self, key: &str) -> Result<(), Refusal> {
        if self.ecgi().is_none() {
            Err(Refusal::invalid(format!("{key}.plmn"), "write the MCC and MNC, such as \"00101\""))
        } else if self.id >> Ecgi::CELL_BITS != 0 {
            Err(Refusal::invalid(format!("{key}.id"), "write a number from 0 to 268435455"))
        } else {
            Ok(())
        }
    }
}

/// A place on WGS 84, in degrees.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Position {
    /// From -90 to 90. North is positive.
    pub latitude: f64,
    /// From -180 to 180. East is positive.
    pub longitude: f64,
}

impl Position {
    /// North and east are positive.
    pub fn new(latitude: f64, longitude: f64) -> Self {
        Self { latitude, longitude }
    }

    fn check(&self) -> Result<(), Refusal> {
        for (key, degrees, most) in
            [("latitude", self.latitude, 90.0), ("longitude", self.longitude, 180.0)]
        {
            if !(-most..=most).contains(&degrees) {
                let reason = format!("write degrees from -{most} to {most}");
                return Err(Refusal::invalid(format!("position.{key}"), reason));
            }
        }
        Ok(())
    }
}

/// By their bits, so that every value equals itself.
impl PartialEq for Position {
    fn eq(&self, other: &Self) -> bool {
        let bits = |it: &Self| [it.latitude, it.longitude].map(f64::to_bits);
        bits(self) == bits(other)
    }
}

impl Eq for Position {}

/// Tells `null` from a key that is left out.
pub fn nullable<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// The latest of each part of [`RadioUpdate`] that says where the device is. It has no bearers.
#[derive(Debug, Default)]
pub struct LocationInput(pub RadioUpdate);

impl LocationInput {
    pub fn check(update: &RadioUpdate) -> Result<(), Refusal> {
        update.serving_cell.iter().flatten().try_for_each(|cell| cell.check("serving_cell"))?;
        let neighbours = update.neighbour_cells.as_deref().unwrap_or_default();
        if neighbours.len() > MAX_NEIGHBOURS {
            return Err(Refusal::invalid(
                "neighbour_cells",
                format!("give at most {MAX_NEIGHBOURS}"),
            ));
        }
        for (index, cell) in neighbours.iter().enumerate() {
            cell.check(&format!("neighbour_cells[{index}]"))?;
        }
        update.position.iter().flatten().try_for_each(Position::check)
    }

    pub fn apply(&mut self, update: &RadioUpdate) {
        fn keep<T: Clone>(latest: &mut Option<T>, news: &Option<T>) {
            if news.is_some() {
                latest.clone_from(news);
            }
        }
        keep(&mut self.0.service_areas, &update.service_areas);
        keep(&mut self.0.mbsfn_area, &update.mbsfn_area);
        keep(&mut self.0.serving_cell, &update.serving_cell);
        keep(&mut self.0.neighbour_cells, &update.neighbour_cells);
        keep(&mut self.0.position, &update.position);
    }
}
