//! No write that a master has acknowledged or shown is lost.
//!
//! Clients only append to lists, each time a number of its own. So an acknowledgement says which number stands at one
//! place of a list, and a read says so of many. If nothing is lost, no two of them ever disagree, and the last master
//! has them all.

use std::collections::BTreeSet;

#[derive(Default)]
pub struct List {
    /// What a master has said of each place.
    places: Vec<Option<Sighting>>,
    refused: BTreeSet<u64>,
    /// The first fault, if any.
    pub loss: Option<String>,
}

#[derive(Clone, Copy)]
struct Sighting {
    number: u64,
    port: u16,
    at_us: u64,
}

impl List {
    /// The master on `port` has said that `number` stands at `index`.
    pub fn see(&mut self, index: usize, number: u64, port: u16, at_us: u64) {
        if self.places.len() <= index {
            self.places.resize(index + 1, None);
        }
        let first = *self.places[index].get_or_insert(Sighting { number, port, at_us });
        if first.number != number {
            self.lose(first, &format!("{port} has {number} there at {at_us} µs"));
        }
    }

    pub fn see_all(&mut self, numbers: &[u64], port: u16, at_us: u64) {
        for (index, &number) in numbers.iter().enumerate() {
            self.see(index, number, port, at_us);
        }
    }

    /// A server has answered that it did not append `number`.
    pub fn refuse(&mut self, number: u64) {
        self.refused.insert(number);
    }

    /// `numbers` are those of a master that has since had a write acknowledged, and so is not stale.
    pub fn end_with(&mut self, numbers: &[u64], port: u16, at_us: u64) {
        self.see_all(numbers, port, at_us);
        if let Some(&missing) = self.places.iter().skip(numbers.len()).flatten().next() {
            self.lose(missing, &format!("the last master, {port}, has only {} numbers", numbers.len()));
        }
        if let Some(number) = numbers.iter().find(|number| self.refused.contains(number)) {
            self.loss.get_or_insert(format!("{number} was refused, and yet was written"));
        }
    }

    fn lose(&mut self, Sighting { number, port, at_us }: Sighting, how: &str) {
        self.loss.get_or_insert(format!("{number} is lost: {port} showed it at {at_us} µs, and {how}"));
    }
}

#[test]
fn a_replaced_a_missing_and_a_refused_number_are_each_found() {
    let loss_after = |last: &[u64]| {
        let mut list = List::default();
        list.see(1, 20, 6379, 0);
        list.refuse(30);
        list.end_with(last, 6380, 1);
        list.loss
    };
    assert_eq!(loss_after(&[10, 20, 40]), None);
    assert!([&[10, 21][..], &[10], &[10, 20, 30]].into_iter().all(|last| loss_after(last).is_some()));
}
