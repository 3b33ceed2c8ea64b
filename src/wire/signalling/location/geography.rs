//! Points and shapes as TS 23.032 5 and 6 code them.

use std::f64::consts::TAU;

/// The sign of a latitude, and half the range of a longitude.
const HALF: u32 = 1 << 23;
/// In metres. A sphere is within 0.5 % of the ellipsoid.
const EARTH_RADIUS: f64 = 6_371_000.0;

/// Each has 24 bits: a sign and a magnitude, and a two's complement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub latitude: u32,
    pub longitude: u32,
}

impl Point {
    /// North and east are positive.
    pub fn from_degrees(latitude: f64, longitude: f64) -> Self {
        let magnitude = ((latitude.abs() / 90.0 * f64::from(HALF)) as u32).min(HALF - 1);
        Self {
            latitude: magnitude | if latitude < 0.0 { HALF } else { 0 },
            longitude: (longitude / 180.0 * f64::from(HALF)).floor() as i32 as u32 % (2 * HALF),
        }
    }

    /// The latitude and the longitude.
    pub fn to_degrees(self) -> (f64, f64) {
        (self.north().to_degrees(), self.east_of(Self { longitude: 0, ..self }).to_degrees())
    }

    /// In radians.
    fn north(self) -> f64 {
        let magnitude = f64::from(self.latitude % HALF) / f64::from(HALF) * TAU / 4.0;
        if self.latitude & HALF == 0 { magnitude } else { -magnitude }
    }

    /// In radians, by the shorter way round.
    fn east_of(self, other: Self) -> f64 {
        let steps = (self.longitude.wrapping_sub(other.longitude) << 8) as i32 >> 8;
        f64::from(steps) / f64::from(HALF) * TAU / 2.0
    }

    pub fn metres_to(self, other: Self) -> f64 {
        let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
        let along = self.north().cos() * other.north().cos() * haversine(other.east_of(self));
        let of_arc = haversine(other.north() - self.north()) + along;
        2.0 * EARTH_RADIUS * of_arc.sqrt().min(1.0).asin()
    }

    /// In degrees, clockwise from north.
    fn bearing_to(self, other: Self) -> f64 {
        let (from, to, east) = (self.north(), other.north(), other.east_of(self));
        let northward = from.cos() * to.sin() - from.sin() * to.cos() * east.cos();
        (east.sin() * to.cos()).atan2(northward).to_degrees()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    Polygon(Vec<Point>),
    /// The schema has one radius where TS 23.032 5.7 has two, so this is a sector. The radius is in
    /// steps of 5 m, and the angles in steps of 2 degrees.
    Arc {
        centre: Point,
        radius: u32,
        offset_angle: u8,
        included_angle: u8,
    },
}

impl Shape {
    pub fn contains(&self, point: Point) -> bool {
        match *self {
            Self::Polygon(ref corners) => {
                let Some(&origin) = corners.first() else { return false };
                let flat = |point: Point| (point.east_of(origin), point.north());
                let (x, y) = flat(point);
                let edges = corners.iter().zip(corners.iter().cycle().skip(1));
                // A ray from inside crosses an odd number of edges.
                let crossed = edges.map(|(&a, &b)| (flat(a), flat(b))).filter(|&(a, b)| {
                    (a.1 > y) != (b.1 > y) && x < a.0 + (y - a.1) / (b.1 - a.1) * (b.0 - a.0)
                });
                crossed.count() % 2 == 1
            }
            Self::Arc { centre, radius, offset_angle, included_angle } => {
                let angle = centre.bearing_to(point) - 2.0 * f64::from(offset_angle);
                let is_within = angle.rem_euclid(360.0) <= 2.0 * (f64::from(included_angle) + 1.0);
                point == centre
                    || (is_within && centre.metres_to(point) < 5.0 * (f64::from(radius) + 1.0))
            }
        }
    }
}
