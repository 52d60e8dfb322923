//! Finding series by their labels.

use crate::acl::{Access, KeyUse};
use crate::clients::Client;
use crate::commands::prelude::*;
use crate::keyspace::Keys;
use crate::types::Stored;
use crate::types::time_series::TimeSeries;

/// Conditions that must all hold.
pub struct Filter<'a>(Vec<Condition<'a>>);

/// `label=value`, `label=(value,value)` or `label=`, or one of those with `!=`.
struct Condition<'a> {
    label: &'a [u8],
    /// `None` stands for a missing label.
    values: Option<Vec<&'a [u8]>>,
    is_negated: bool,
}

impl<'a> Condition<'a> {
    fn parse(text: &'a [u8]) -> Option<Condition<'a>> {
        let (left, right) = text.split_at(memchr::memchr(b'=', text)?);
        let values = match &right[1..] {
            [] => None,
            b"()" => Some(Vec::new()),
            [b'(', list @ .., b')'] => Some(list.split(|&byte| byte == b',').collect()),
            [b'(', ..] => return None,
            value => Some(vec![value]),
        };
        let label = left.strip_suffix(b"!").unwrap_or(left);
        let is_sound = !label.is_empty() && values.iter().flatten().all(|value: &&[u8]| !value.is_empty());
        is_sound.then_some(Condition { label, values, is_negated: label != left })
    }

    fn holds_for(&self, series: &TimeSeries) -> bool {
        let is_equal = match (&self.values, series.settings().label(self.label)) {
            (Some(values), Some(value)) => values.contains(&value),
            (values, value) => values.is_none() && value.is_none(),
        };
        is_equal != self.is_negated
    }
}

impl<'a> Filter<'a> {
    pub fn parse(conditions: Args<'a>) -> Result<Filter<'a>, Error> {
        if conditions.is_done() {
            return Err(Error::new("ERR TSDB: missing labels for filter argument"));
        }
        let conditions: Option<Vec<_>> = conditions.map(Condition::parse).collect();
        let conditions = conditions.ok_or(Error::new("ERR TSDB: failed parsing labels"))?;
        if conditions.iter().all(|condition| condition.is_negated || condition.values.is_none()) {
            return Err(Error::new("ERR TSDB: please provide at least one matcher"));
        }
        Ok(Filter(conditions))
    }

    /// The series that match, in order of key. The request names no key, so the client's rights are applied here.
    pub fn find<'k>(&self, keys: &'k Keys, client: &Client) -> Vec<(Key<'k>, &'k TimeSeries)> {
        let user = client.profile().user.clone();
        let all = keys.custom_entries().filter_map(|entry| match entry.stored() {
            Stored::Boxed(object) if object.is::<TimeSeries>() => Some((entry.key(), object.cast())),
            _ => None,
        });
        let mut found: Vec<_> = all
            .filter(|(_, series)| self.0.iter().all(|condition| condition.holds_for(series)))
            .filter(|(key, _)| user.allows(&Access::Key(key, KeyUse::READ)))
            .collect();
        found.sort_unstable_by_key(|(key, _)| *key);
        found
    }
}
