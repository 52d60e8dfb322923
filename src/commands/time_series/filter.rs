//! Finding series by their labels.

use crate::acl::{Access, KeyUse};
use crate::clients::Client;
use crate::commands::prelude::*;
use crate::keyspace::{Keys, LabelDemand};
use crate::types::time_series::TimeSeries;

/// Conditions that must all hold.
pub struct Filter<'a>(Vec<Condition<'a>>);

/// `label=value`, `label=(value,value)` or `label=`, or one of those with `!=`.
struct Condition<'a> {
    label: &'a [u8],
    /// In order. `None` stands for a missing label.
    values: Option<Vec<&'a [u8]>>,
    is_negated: bool,
}

impl<'a> Condition<'a> {
    fn parse(text: &'a [u8]) -> Option<Condition<'a>> {
        let (left, right) = text.split_at(memchr::memchr(b'=', text)?);
        let mut values: Option<Vec<&[u8]>> = match &right[1..] {
            [] => None,
            b"()" => Some(Vec::new()),
            [b'(', list @ .., b')'] => Some(list.split(|&byte| byte == b',').collect()),
            [b'(', ..] => return None,
            value => Some(vec![value]),
        };
        if let Some(values) = &mut values {
            values.sort_unstable();
            values.dedup();
        }
        let label = left.strip_suffix(b"!").unwrap_or(left);
        let is_sound = !label.is_empty() && values.iter().flatten().all(|value: &&[u8]| !value.is_empty());
        is_sound.then_some(Condition { label, values, is_negated: label != left })
    }

    fn holds_for(&self, series: &TimeSeries) -> bool {
        let mut labels = series.settings().labels.iter().filter(|label| *label.0 == *self.label);
        let is_equal = match &self.values {
            Some(values) => labels.any(|label| values.binary_search(&&*label.1).is_ok()),
            None => labels.next().is_none(),
        };
        is_equal != self.is_negated
    }

    fn demand(&self) -> Option<LabelDemand<'_>> {
        Some(LabelDemand { label: self.label, values: self.values.as_deref().filter(|_| !self.is_negated)? })
    }
}

impl<'a> Filter<'a> {
    pub fn parse(conditions: Args<'a>) -> Result<Filter<'a>, Error> {
        let conditions: Option<Vec<_>> = conditions.map(Condition::parse).collect();
        let conditions = conditions.ok_or(Error::new("ERR TSDB: failed parsing labels"))?;
        if conditions.iter().all(|condition| condition.demand().is_none()) {
            return Err(Error::new("ERR TSDB: please provide at least one matcher"));
        }
        Ok(Filter(conditions))
    }

    /// The series that match, in order of key. The request names no key, so the client's rights are applied here.
    pub fn find<'k>(&self, keys: &'k Keys, client: &Client) -> Vec<&'k TimeSeries> {
        let user = client.profile().user.clone();
        let demands: Vec<_> = self.0.iter().filter_map(Condition::demand).collect();
        keys.series_with(&demands)
            .filter(|series| fiber::stepping(self.0.iter()).all(|condition| condition.holds_for(series)))
            .filter(|series| user.allows(&Access::Key(&series.name, KeyUse::READ)))
            .collect()
    }
}
