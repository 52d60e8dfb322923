//! Intersection, union and difference.

use super::intset::{self, Intset};
use super::{Form, Limits, Member, Set};
use crate::fiber;
use crate::resp::integer;
use crate::types::{Holder, Value};

/// The members that all the sets have, in the order of the first. It is quickest if they are sorted by size.
pub fn intersection<C: Holder>(sets: &[Set<C>]) -> Box<dyn Iterator<Item = Member<'_>> + '_> {
    if let Some([smallest, others @ ..]) = intsets(sets).as_deref() {
        let mut numbers = smallest.iter().collect();
        others.iter().for_each(|other| other.intersect(&mut numbers));
        return Box::new(numbers.into_iter().map(Member::from));
    }
    let Some((smallest, others)) = sets.split_first() else { return Box::new(std::iter::empty()) };
    Box::new(smallest.iter().filter(|member| fiber::stepping(others.iter()).all(|other| other.contains(member))))
}

/// The members that any of the sets has.
pub fn union<C: Holder>(sets: &[Set<C>], limits: &Limits) -> Set<Value> {
    if let Some(intsets) = intsets(sets) {
        let mut numbers: Vec<i64> = intsets.into_iter().flat_map(Intset::iter).collect();
        numbers.sort();
        numbers.dedup();
        if numbers.len() <= limits.intset_entries {
            return Set(Value::Packed(intset::pack(&numbers)));
        }
    }
    Set::from_members(sets.iter().flat_map(Set::iter), limits)
}

/// The members of the first set that none of the others has.
pub fn difference<C: Holder>(sets: &[Set<C>], limits: &Limits) -> Set<Value> {
    let (first, others) = sets.split_first().expect("a difference has a first set");
    // The choice between asking and removing shows in the result's encoding, so it is made as Redis makes it.
    let questions = first.len().saturating_mul(sets.iter().filter(|set| !set.is_empty()).count()) / 2;
    if questions <= sets.iter().map(Set::len).sum::<usize>() {
        let kept = first.iter().filter(|member| !fiber::stepping(others.iter()).any(|other| other.contains(member)));
        return Set::from_members(kept, limits);
    }
    let mut result = Set::from_members(first.iter(), limits);
    for member in others.iter().flat_map(Set::iter) {
        result.remove(&member);
    }
    result
}

impl Set<Value> {
    /// The set that adding the members one by one gives.
    pub fn from_members<'a>(members: impl IntoIterator<Item = Member<'a>>, limits: &Limits) -> Set<Value> {
        let mut set = Set(Value::default());
        for member in members {
            fiber::step_over(member.len());
            set.insert(&member, limits);
        }
        set
    }

    /// A set of distinct members, which keeps their order if it is a listpack, even where they start with integers.
    pub fn from_distinct(members: &[Member<'_>], limits: &Limits) -> Set<Value> {
        let mut set = Set(Value::default());
        if let Some(text) = members.iter().find(|member| integer::parse(member).is_none()).or(members.first()) {
            set.reserve(members.len(), text, limits);
        }
        for member in members {
            fiber::step_over(member.len());
            set.insert(member, limits);
        }
        set
    }
}

fn intsets<C: Holder>(sets: &[Set<C>]) -> Option<Vec<Intset<'_>>> {
    sets.iter().map(|set| if let Form::Integers(intset) = set.form() { Some(intset) } else { None }).collect()
}
