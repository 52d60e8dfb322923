//! The ordered part of a t-digest, and the estimates that are read from it.
//!
//! Line all the observations up, and give each a unit of room. A centroid then covers a stretch of ranks, and its mean is
//! taken to lie at the middle of that. Estimates are straight lines between the middles of neighbours, and out to the least
//! and the greatest observation. A centroid of one observation is exact, so no line runs through its stretch.

use std::f64::consts::TAU;

use crate::fiber;
use crate::types::shared::Shared;

#[derive(Clone, Copy)]
pub struct Point {
    pub mean: f64,
    /// How many observations it stands for. A double holds that exactly up to 2⁵³.
    pub weight: f64,
}

impl Point {
    fn absorb(&mut self, other: Point) {
        self.weight += other.weight;
        let shift = (other.mean - self.mean) * other.weight / self.weight;
        let share = other.weight / self.weight;
        self.mean = if shift.is_finite() { self.mean + shift } else { self.mean * (1.0 - share) + other.mean * share };
    }
}

#[derive(Clone, Copy)]
struct Centroid {
    mean: f64,
    weight: f64,
    /// The weight of those before it.
    start: f64,
}

impl Centroid {
    fn middle(&self) -> f64 {
        self.start + self.weight / 2.0
    }

    fn end(&self) -> f64 {
        self.start + self.weight
    }

    /// How far from its middle the estimate stays at its mean.
    fn exact_reach(&self) -> f64 {
        if self.weight == 1.0 { 0.5 } else { 0.0 }
    }
}

#[derive(Clone)]
pub struct Centroids {
    list: Shared<[Centroid]>,
    pub(super) min: f64,
    pub(super) max: f64,
}

impl Centroids {
    pub(super) fn new(points: &[Point], min: f64, max: f64) -> Centroids {
        let mut end = 0.0;
        let list = points.iter().map(|&Point { mean, weight }| {
            let start = end;
            end += weight;
            Centroid { mean, weight, start }
        });
        fiber::steps(points.len() / 4);
        Centroids { list: list.collect(), min, max }
    }

    /// Sorts points of `total` weight, and joins neighbours as far as the scale function k₂ allows: the nearer to
    /// either end a centroid is, the less it may weigh.
    pub(super) fn compress(points: &mut Vec<Point>, total: f64, compression: u32) {
        super::sorting::sort(points);
        fiber::steps(points.len());
        let scale = f64::from(compression) / (TAU * total * total.ln());
        let allowance = |rank: f64| rank / total * (1.0 - rank / total);
        let mut start = 0.0;
        points.dedup_by(|next, last| {
            let weight = last.weight + next.weight;
            let joins = weight * scale <= allowance(start).min(allowance(start + weight));
            if joins {
                last.absorb(*next);
            } else {
                start += last.weight;
            }
            joins
        });
    }

    /// Joins neighbours in pairs.
    pub(super) fn halve(points: &mut Vec<Point>) {
        fiber::steps(points.len());
        let mut joins = false;
        points.dedup_by(|next, last| {
            joins = !joins;
            if joins {
                last.absorb(*next);
            }
            joins
        });
    }

    pub(super) fn points(&self) -> impl ExactSizeIterator<Item = Point> + use<'_> {
        self.list.iter().map(|&Centroid { mean, weight, .. }| Point { mean, weight })
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.list[..])
    }

    pub(super) fn unshare(&mut self) {
        crate::types::shared::unshare(&mut self.list);
    }

    /// How many observations there were.
    pub fn weight(&self) -> f64 {
        self.list.last().map_or(0.0, Centroid::end)
    }

    /// The least and the greatest observation.
    pub fn bounds(&self) -> (f64, f64) {
        (self.min, self.max)
    }

    /// The value that `fraction` of the observations lie below.
    pub fn quantile(&self, fraction: f64) -> f64 {
        let total = self.weight();
        let rank = fraction * total;
        match &self.list[..] {
            [] => f64::NAN,
            [only] => only.mean,
            _ if rank < 1.0 => self.min,
            [first, ..] if rank < first.middle() => self.min + tail_share(rank, first) * (first.mean - self.min),
            _ if rank > total - 1.0 => self.max,
            [.., last] if rank >= last.middle() => self.max - tail_share(total - rank, last) * (self.max - last.mean),
            list => {
                let next = list.partition_point(|centroid| centroid.middle() <= rank).clamp(1, list.len() - 1);
                value_between(&list[next - 1], &list[next], rank)
            }
        }
    }

    /// The fraction of the observations that lie below `value`, with half of those that equal it.
    pub fn cdf(&self, value: f64) -> f64 {
        let total = self.weight();
        let tail_weight = |distance: f64, length: f64, outer: &Centroid| match distance {
            0.0 => 0.5,
            _ => 1.0 + distance / length * (outer.weight / 2.0 - 1.0),
        };
        match &self.list[..] {
            [] => f64::NAN,
            _ if value < self.min => 0.0,
            _ if value > self.max => 1.0,
            [_] => 0.5,
            [first, ..] if value < first.mean => tail_weight(value - self.min, first.mean - self.min, first) / total,
            [.., last] if value > last.mean => 1.0 - tail_weight(self.max - value, self.max - last.mean, last) / total,
            list => {
                let below = list.partition_point(|centroid| centroid.mean < value).min(list.len() - 1);
                let through = list.partition_point(|centroid| centroid.mean <= value);
                if below == list.len() - 1 && through > below {
                    1.0 - 0.5 / total
                } else if through > below {
                    list[below].start.midpoint(list[through - 1].end()) / total
                } else {
                    rank_between(&list[below.saturating_sub(1)], &list[below], value) / total
                }
            }
        }
    }

    /// The mean of the observations between two quantiles.
    pub fn trimmed_mean(&self, low: f64, high: f64) -> f64 {
        if let [only] = &self.list[..] {
            return only.mean;
        }
        let (from, to) = ((self.weight() * low).floor(), (self.weight() * high).ceil());
        let (mut sum, mut count) = (0.0, 0.0);
        for centroid in fiber::stepping(self.list.iter()).take_while(|centroid| centroid.start < to) {
            // As in Redis, a centroid that spans both cuts is trimmed by the one that takes more.
            let kept = (centroid.end() - from).min(to - centroid.start).min(centroid.weight).max(0.0);
            sum += centroid.mean * kept;
            count += kept;
        }
        sum / count
    }
}

/// How far `distance` from the end is along the way from the outermost observation to the middle of its centroid.
fn tail_share(distance: f64, outer: &Centroid) -> f64 {
    if outer.weight > 2.0 { (distance - 1.0) / (outer.weight / 2.0 - 1.0) } else { 0.0 }
}

fn value_between(left: &Centroid, right: &Centroid, rank: f64) -> f64 {
    let past_left = rank - left.middle() - left.exact_reach();
    let before_right = right.middle() - rank - right.exact_reach();
    if past_left < 0.0 {
        return left.mean;
    }
    if before_right <= 0.0 {
        return right.mean;
    }
    ((left.mean * before_right + right.mean * past_left) / (before_right + past_left)).min(right.mean).max(left.mean)
}

fn rank_between(left: &Centroid, right: &Centroid, value: f64) -> f64 {
    let from = left.middle() + left.exact_reach();
    let span = right.middle() - right.exact_reach() - from;
    if span == 0.0 { from } else { from + span * (value - left.mean) / (right.mean - left.mean) }
}
