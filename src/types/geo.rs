//! Places on Earth as scores of a sorted set, and the ranges of scores that cover an area.
//!
//! A score is a geohash: 26 bits each of longitude and latitude, interleaved, so that every cell of a
//! coarser grid is one range of scores. The constants and the order of each floating-point operation
//! are Redis's, because they decide the last digit of a distance and the order of unsorted results.

use std::ops::Range;

use crate::fiber;

const MAX_LONGITUDE: f64 = 180.0;
/// Where the square map of the Web Mercator projection ends.
const MAX_LATITUDE: f64 = 85.05112878;
const EARTH_RADIUS_M: f64 = 6372797.560856;
const HALF_MAP_WIDTH_M: f64 = 20037726.37;
const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;
/// Bits of each coordinate in a score.
const FINEST_LEVEL: u32 = 26;

/// A place, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// The point, if it is on the map.
    pub fn new(longitude: f64, latitude: f64) -> Option<Point> {
        (longitude.abs() <= MAX_LONGITUDE && latitude.abs() <= MAX_LATITUDE).then_some(Point { longitude, latitude })
    }

    /// The middle of the cell that a score names. Any score names some point.
    pub fn from_score(score: f64) -> Point {
        let bits = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        let cell = Cell { column: gather(bits >> 1), row: gather(bits), level: FINEST_LEVEL };
        let middle = |span: Range<f64>, limit: f64| ((span.start + span.end) / 2.0).clamp(-limit, limit);
        Point { longitude: middle(cell.longitudes(), MAX_LONGITUDE), latitude: middle(cell.latitudes(), MAX_LATITUDE) }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FINEST_LEVEL, MAX_LATITUDE).bits() as f64
    }

    /// The standard geohash, whose grid reaches the poles. Too few bits are known for its last digit.
    pub fn geohash(self) -> [u8; 11] {
        const DIGITS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = Cell::around(self, FINEST_LEVEL, 90.0).bits();
        std::array::from_fn(|at| if at < 10 { DIGITS[(bits >> (47 - 5 * at)) as usize % 32] } else { b'0' })
    }

    /// The great-circle distance, by the haversine formula.
    pub fn distance_m(self, other: Point) -> f64 {
        let across = ((radians(other.longitude) - radians(self.longitude)) / 2.0).sin();
        if across == 0.0 {
            return self.meridian_distance_m(other);
        }
        let from = radians(self.latitude);
        let to = radians(other.latitude);
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_M * haversine.sqrt().min(1.0).asin()
    }

    fn meridian_distance_m(self, other: Point) -> f64 {
        EARTH_RADIUS_M * (radians(other.latitude) - radians(self.latitude)).abs()
    }
}

fn radians(degrees: f64) -> f64 {
    degrees * RADIANS_PER_DEGREE
}

/// Bit `i` of each mask is set if bit `k` of `i` is clear, for `k` from 0 to 5.
const STRIPES: [u64; 6] =
    [u64::MAX / 3, u64::MAX / 5, u64::MAX / 0x11, u64::MAX / 0x101, u64::MAX / 0x1_0001, u64::MAX / 0x1_0000_0001];

/// Moves each bit to twice its position.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits, k| (bits | bits << (1 << k)) & STRIPES[k])
}

/// Keeps the even bits, and undoes [`spread`].
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & STRIPES[0], |bits, k| (bits | bits >> (1 << k)) & STRIPES[k + 1]) as u32
}

/// A cell of the grid that has `2^level` columns and as many rows.
#[derive(Clone, Copy, PartialEq)]
struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    fn around(point: Point, level: u32, max_latitude: f64) -> Cell {
        let step = |degrees: f64, limit: f64| ((degrees + limit) / (2.0 * limit) * f64::from(1 << level)) as u32;
        Cell { column: step(point.longitude, MAX_LONGITUDE), row: step(point.latitude, max_latitude), level }
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    fn scores(self) -> Range<f64> {
        let finer_bits = 2 * (FINEST_LEVEL - self.level);
        (self.bits() << finer_bits) as f64..((self.bits() + 1) << finer_bits) as f64
    }

    fn degrees(self, step: u32, limit: f64) -> Range<f64> {
        let edge = |step: u32| -limit + f64::from(step) / f64::from(1 << self.level) * (2.0 * limit);
        edge(step)..edge(step.wrapping_add(1))
    }

    fn longitudes(self) -> Range<f64> {
        self.degrees(self.column, MAX_LONGITUDE)
    }

    fn latitudes(self) -> Range<f64> {
        self.degrees(self.row, MAX_LATITUDE)
    }

    /// A neighbour, on a grid that wraps round both ways.
    fn moved(self, east: i32, north: i32) -> Cell {
        let step = |from: u32, by: i32| if by == 0 { from } else { from.wrapping_add_signed(by) % (1 << self.level) };
        Cell { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}

/// An outline whose edges are straight on a map of longitude and latitude.
#[derive(Clone, Debug)]
pub struct Polygon {
    corners: Vec<Point>,
}

impl Polygon {
    pub fn new(corners: Vec<Point>) -> Polygon {
        Polygon { corners }
    }

    /// The place on the surface above the mean of the corners in space, from which Valkey measures distances.
    pub fn centre(&self) -> Point {
        let mut sum = [0.0; 3];
        for corner in fiber::stepping(self.corners.iter()) {
            let (longitude, latitude) = (radians(corner.longitude), radians(corner.latitude));
            sum[0] += latitude.cos() * longitude.cos();
            sum[1] += latitude.cos() * longitude.sin();
            sum[2] += latitude.sin();
        }
        let [x, y, z]: [f64; 3] = sum;
        let from_axis = (x * x + y * y).sqrt();
        Point { longitude: y.atan2(x) / RADIANS_PER_DEGREE, latitude: z.atan2(from_axis) / RADIANS_PER_DEGREE }
    }

    /// A point is inside if an odd number of edges pass to the east of it.
    fn contains(&self, point: Point) -> bool {
        let previous = self.corners.last().into_iter().chain(&self.corners);
        let passes_east = |(from, to): &(&Point, &Point)| {
            let longitude_abreast = || {
                (to.longitude - from.longitude) * (point.latitude - from.latitude) / (to.latitude - from.latitude)
                    + from.longitude
            };
            (from.latitude > point.latitude) != (to.latitude > point.latitude) && point.longitude < longitude_abreast()
        };
        fiber::stepping(self.corners.iter().zip(previous)).filter(passes_east).count() % 2 == 1
    }

    /// The longitudes and latitudes of a box around it.
    fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let span = |degrees: fn(&Point) -> f64| {
            let all = fiber::stepping(self.corners.iter()).map(degrees);
            all.clone().fold(f64::INFINITY, f64::min)..all.fold(f64::NEG_INFINITY, f64::max)
        };
        (span(|corner| corner.longitude), span(|corner| corner.latitude))
    }

    /// How far the farthest corner of that box is.
    fn reach_m(&self, centre: Point) -> f64 {
        let (longitudes, latitudes) = self.bounds();
        [longitudes.start, longitudes.end]
            .into_iter()
            .flat_map(|longitude| [latitudes.start, latitudes.end].map(|latitude| Point { longitude, latitude }))
            .map(|corner| centre.distance_m(corner))
            .fold(0.0, f64::max)
    }
}

/// The outline of an area, in its unit.
#[derive(Clone, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
    Polygon(Polygon),
}

impl Shape {
    /// About how many steps it takes to tell whether a point is inside.
    pub fn steps_per_point(&self) -> usize {
        if let Shape::Polygon(polygon) = self { polygon.corners.len() } else { 1 }
    }
}

/// What a search looks in.
#[derive(Clone, Copy, Debug)]
pub struct Area<'a> {
    pub centre: Point,
    pub shape: &'a Shape,
    pub unit_m: f64,
}

impl Area<'_> {
    /// How far a point is from the centre, if it is within the area.
    pub fn distance_if_within_m(&self, point: Point) -> Option<f64> {
        // The distance along the meridian needs no trigonometry, and rules out most points.
        let along_m = point.meridian_distance_m(self.centre);
        match *self.shape {
            Shape::Circle { radius } => {
                let radius_m = radius * self.unit_m;
                (along_m <= radius_m + 1.0).then(|| self.centre.distance_m(point)).filter(|far_m| *far_m <= radius_m)
            }
            Shape::Box { width, height } => {
                let abreast = Point { longitude: self.centre.longitude, ..point };
                (along_m <= height * self.unit_m / 2.0 && point.distance_m(abreast) <= width * self.unit_m / 2.0)
                    .then(|| self.centre.distance_m(point))
            }
            Shape::Polygon(ref polygon) => polygon.contains(point).then(|| self.centre.distance_m(point)),
        }
    }

    /// Up to nine ranges of scores that hold every point of the area, in the order that Redis searches them.
    pub fn covering_scores(&self) -> impl Iterator<Item = Range<f64>> + use<> {
        const STEPS: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
        let (longitudes, latitudes) = self.bounds();
        let mut middle = Cell::around(self.centre, self.level(), MAX_LATITUDE);
        let falls_short = middle.moved(0, 1).latitudes().end < latitudes.end
            || middle.moved(0, -1).latitudes().start > latitudes.start
            || middle.moved(1, 0).longitudes().end < longitudes.end
            || middle.moved(-1, 0).longitudes().start > longitudes.start;
        if falls_short && middle.level > 1 {
            middle = Cell::around(self.centre, middle.level - 1, MAX_LATITUDE);
        }
        let covered = |step: i32, cell: Range<f64>, area: &Range<f64>| {
            (step < 0 && cell.start < area.start) || (step > 0 && cell.end > area.end)
        };
        let needless = move |east: i32, north: i32| {
            middle.level > 1
                && (covered(east, middle.longitudes(), &longitudes) || covered(north, middle.latitudes(), &latitudes))
        };
        // On the coarsest grid, opposite neighbours are one cell.
        let mut previous = None;
        STEPS
            .into_iter()
            .filter(move |&(east, north)| !needless(east, north))
            .map(move |(east, north)| middle.moved(east, north))
            .filter(move |cell| previous.replace(*cell) != Some(*cell))
            .map(Cell::scores)
    }

    /// The longitudes and latitudes of a box around the area.
    fn bounds(&self) -> (Range<f64>, Range<f64>) {
        let (across, along) = match *self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
            Shape::Polygon(ref polygon) => return polygon.bounds(),
        };
        let Point { longitude, latitude } = self.centre;
        let along = self.unit_m * along / EARTH_RADIUS_M / RADIANS_PER_DEGREE;
        let poleward_edge = if latitude < 0.0 { latitude - along } else { latitude + along };
        let across = self.unit_m * across / EARTH_RADIUS_M / radians(poleward_edge).cos() / RADIANS_PER_DEGREE;
        (longitude - across..longitude + across, latitude - along..latitude + along)
    }

    /// A grid on which a cell and its neighbours are likely to cover the area.
    fn level(&self) -> u32 {
        let reach = match *self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => ((width / 2.0) * (width / 2.0) + (height / 2.0) * (height / 2.0)).sqrt(),
            Shape::Polygon(ref polygon) => polygon.reach_m(self.centre),
        };
        let reaches_m = std::iter::successors(Some(reach * self.unit_m), |reach_m| Some(reach_m * 2.0));
        let doublings = reaches_m.take(32).take_while(|reach_m| *reach_m < HALF_MAP_WIDTH_M).count() as u32;
        // Cells get narrow towards the poles.
        let narrowing = u32::from(self.centre.latitude.abs() > 66.0) + u32::from(self.centre.latitude.abs() > 80.0);
        doublings.saturating_sub(1 + narrowing).clamp(1, FINEST_LEVEL)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn agrees_with_redis_on_sicily() {
        let scores = [(13.361389, 38.115556), (15.087269, 37.502669)].map(|(x, y)| Point::new(x, y).unwrap().score());
        assert_eq!(scores, [3479099956230698.0, 3479447370796909.0]);
        let [palermo, catania] = scores.map(Point::from_score);
        assert_eq!(&palermo.geohash(), b"sqc8b49rny0");
        assert_eq!(format!("{:.4}", palermo.distance_m(catania)), "166274.1516");
    }

    proptest! {
        #[test]
        fn a_point_in_a_circle_is_covered_once(
            longitude in -179.0..179.0,
            latitude in -80.0..80.0,
            (east, north) in (-1.0..1.0, -1.0..1.0),
            closeness in 0..16,
        ) {
            let scale = 0.5f64.powi(closeness);
            let score = Point { longitude: longitude + east * scale, latitude: latitude + north * scale }.score();
            let centre = Point { longitude, latitude };
            let point = Point::from_score(score);
            let area = Area { centre, shape: &Shape::Circle { radius: centre.distance_m(point) }, unit_m: 1.0 };
            prop_assert!(area.distance_if_within_m(point).is_some());
            prop_assert_eq!(area.covering_scores().filter(|scores| scores.contains(&score)).count(), 1);
        }
    }
}
