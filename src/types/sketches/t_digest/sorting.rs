//! Sorts points by their means.
//!
//! Observations often repeat, and the order of equal means decides which of them are joined. So to give Redis's estimates
//! the sort must leave them in Redis's order, which is that of a plain quicksort with Lomuto's partition around the middle
//! item. That takes quadratic time on equal items and on crafted input, and this one does on neither.

use super::centroids::Point;
use crate::fiber;

/// Twice as deep as chance takes the recursion for the biggest digest.
const MAX_DEPTH: u32 = 100;
/// So many points are quicker to insert one by one.
const MAX_NEWEST: usize = 16;

pub fn sort(points: &mut [Point]) {
    if !sort_newest(points) {
        sort_above(points, f64::NEG_INFINITY, MAX_DEPTH);
    }
}

/// Whether two points sort alike, and yet can be told apart.
fn is_tie(one: &Point, other: &Point) -> bool {
    one.mean == other.mean && (one.weight != other.weight || one.mean.to_bits() != other.mean.to_bits())
}

/// Where reads and writes take turns, only the last few points are out of order. If there is no tie, there is just one
/// order, and those need only be put in their places.
fn sort_newest(points: &mut [Point]) -> bool {
    let is_break = |pair: &[Point]| pair[0].mean > pair[1].mean || is_tie(&pair[0], &pair[1]);
    let sorted_len = points.windows(2).position(is_break).map_or(points.len(), |at| at + 1);
    let (older, newest) = points.split_at(sorted_len);
    let place_in = |sorted: &[Point], new: &Point| sorted.partition_point(|point| point.mean < new.mean);
    let has_tie = |(index, new): (usize, &Point)| {
        older.get(place_in(older, new)).into_iter().chain(&newest[..index]).any(|other| is_tie(other, new))
    };
    if newest.len() > MAX_NEWEST || newest.iter().enumerate().any(has_tie) {
        return false;
    }
    for index in sorted_len..points.len() {
        let place = place_in(&points[..index], &points[index]);
        points[place..=index].rotate_right(1);
    }
    true
}

/// No mean is below `floor`.
fn sort_above(mut points: &mut [Point], mut floor: f64, mut depth_left: u32) {
    while points.len() > 2 {
        if depth_left == 0 {
            return points.sort_by(|left, right| {
                fiber::step();
                left.mean.total_cmp(&right.mean)
            });
        }
        let last = points.len() - 1;
        points.swap(last / 2, last);
        let pivot = points[last].mean;
        let mut lesser = 0;
        if pivot != floor {
            depth_left -= 1;
            lesser = partition(&mut points[..last], pivot);
        }
        points.swap(lesser, last);
        let (below, rest) = points.split_at_mut(lesser);
        if below.len() > 1 {
            sort_above(below, floor, depth_left);
        }
        points = &mut rest[1..];
        floor = pivot;
    }
    if let [left, right] = points
        && left.mean > right.mean
    {
        std::mem::swap(left, right);
    }
}

/// Moves the means below `pivot` to the front, and counts them. Swapping the others with themselves spares a branch
/// that no processor could predict.
#[inline]
fn partition(points: &mut [Point], pivot: f64) -> usize {
    fiber::steps(points.len() / 8);
    let mut lesser = 0;
    for index in 0..points.len() {
        let is_less = points[index].mean < pivot;
        points.swap(std::hint::select_unpredictable(is_less, lesser, index), index);
        lesser += usize::from(is_less);
    }
    lesser
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn inserting_the_newest_gives_the_order_of_the_quicksort(newest in prop::collection::vec((0..80u8, 1..3u8), 0..20)) {
            let pairs = (0..40).map(|index| (index / 2 * 4, 1)).chain(newest);
            let mut points: Vec<_> = pairs.map(|(mean, weight)| Point { mean: mean.into(), weight: weight.into() }).collect();
            let mut expected = points.clone();
            sort_above(&mut expected, f64::NEG_INFINITY, MAX_DEPTH);
            sort(&mut points);
            let pair = |point: &Point| (point.mean, point.weight);
            prop_assert!(points.iter().map(pair).eq(expected.iter().map(pair)));
        }

        #[test]
        fn sorts_however_soon_it_gives_up_on_quicksort(means in prop::collection::vec(-9..9i8, 0..200), depth in 0..20u32) {
            let mut points: Vec<_> = means.iter().map(|&mean| Point { mean: mean.into(), weight: 1.0 }).collect();
            sort_above(&mut points, f64::NEG_INFINITY, depth);
            let mut means = means;
            means.sort_unstable();
            prop_assert!(points.iter().map(|point| point.mean as i8).eq(means));
        }
    }
}
