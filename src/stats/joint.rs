//! What each command, script and job has cost by holding several shards at once. `order/hold.rs` measures it.

use std::fmt;
use std::ops::AddAssign;

use arrayvec::ArrayString;
use hashbrown::HashMap;

/// The scripts and functions that one core keeps figures for.
const MAX_SCRIPTS: usize = 128;
/// Those that a report of the whole server lists.
const MAX_REPORTED_SCRIPTS: usize = 200;
const MAX_NAME_BYTES: usize = 64;

/// A user's name for something, cut and with only letters, digits and underscores, so that any report can quote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SafeName(ArrayString<MAX_NAME_BYTES>);

impl SafeName {
    pub fn of(text: &[u8]) -> SafeName {
        let mut name = ArrayString::new();
        for &byte in text.iter().take(MAX_NAME_BYTES) {
            name.push(if byte.is_ascii_alphanumeric() { byte.into() } else { '_' });
        }
        SafeName(name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Holder {
    Command(&'static str),
    /// By its digest. Its command is charged too.
    Script(SafeName),
    Function(SafeName),
    /// By its name in the latency monitor.
    Job(&'static str),
}

impl Holder {
    /// For a round in which no command needed more than one shard.
    pub const OTHER: Holder = Holder::Command("other");

    pub fn kind(&self) -> &'static str {
        match self {
            Holder::Command(_) => "command",
            Holder::Script(_) => "script",
            Holder::Function(_) => "function",
            Holder::Job(_) => "job",
        }
    }

    fn is_script(&self) -> bool {
        matches!(self, Holder::Script(_) | Holder::Function(_))
    }
}

/// Its name.
impl fmt::Display for Holder {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Holder::Command(name) | Holder::Job(name) => formatter.write_str(&name.to_ascii_lowercase()),
            Holder::Script(name) | Holder::Function(name) => formatter.write_str(&name.0),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct JointCost {
    pub calls: u64,
    /// Summed over the calls.
    pub shards: u64,
    pub held_ticks: u64,
    /// The part of that time in which another round waited at one of the shards.
    pub contended_ticks: u64,
}

impl AddAssign for JointCost {
    fn add_assign(&mut self, more: JointCost) {
        self.calls += more.calls;
        self.shards += more.shards;
        self.held_ticks += more.held_ticks;
        self.contended_ticks += more.contended_ticks;
    }
}

#[derive(Default)]
struct Entry {
    cost: JointCost,
    /// What a script has taken over from the one that it replaced, to decide which goes next. So a steady newcomer outlasts
    /// scripts that ran once, as in the Space-Saving algorithm.
    inherited_ticks: u64,
}

impl Entry {
    fn weight(&self) -> u64 {
        self.inherited_ticks + self.cost.held_ticks
    }
}

/// One core's table.
#[derive(Default)]
pub struct JointCosts {
    entries: HashMap<Holder, Entry>,
    scripts: usize,
}

impl JointCosts {
    #[inline]
    pub fn add(&mut self, holder: Holder, cost: JointCost) {
        match self.entries.get_mut(&holder) {
            Some(entry) => entry.cost += cost,
            None => self.insert(holder, cost),
        }
    }

    #[cold]
    fn insert(&mut self, holder: Holder, cost: JointCost) {
        let inherited_ticks = if holder.is_script() { self.make_room() } else { 0 };
        crate::memory::unaccounted(|| self.entries.insert(holder, Entry { cost, inherited_ticks }));
    }

    /// For one more script. Returns the weight of the one that has had to go, if any.
    fn make_room(&mut self) -> u64 {
        if self.scripts < MAX_SCRIPTS {
            self.scripts += 1;
            return 0;
        }
        let scripts = self.entries.iter().filter(|(holder, _)| holder.is_script());
        let (weight, lightest) = scripts.map(|(holder, entry)| (entry.weight(), *holder)).min().expect("it is full");
        self.entries.remove(&lightest);
        weight
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.scripts = 0;
    }

    pub(super) fn to_vec(&self) -> Vec<(Holder, JointCost)> {
        self.entries.iter().map(|(holder, entry)| (*holder, entry.cost)).collect()
    }
}

/// Adds up the rows of all cores. Those that held their shards longest come first.
pub(super) fn merge(rows: impl Iterator<Item = (Holder, JointCost)>) -> Vec<(Holder, JointCost)> {
    let mut sums = HashMap::<Holder, JointCost>::new();
    for (holder, cost) in rows {
        *sums.entry(holder).or_default() += cost;
    }
    let mut rows = Vec::from_iter(sums);
    rows.sort_unstable_by(|a, b| b.1.held_ticks.cmp(&a.1.held_ticks).then_with(|| a.0.cmp(&b.0)));
    let mut scripts = 0;
    rows.retain(|(holder, _)| {
        scripts += usize::from(holder.is_script());
        !holder.is_script() || scripts <= MAX_REPORTED_SCRIPTS
    });
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    fn script(name: impl ToString) -> Holder {
        Holder::Script(SafeName::of(name.to_string().as_bytes()))
    }

    fn call(held_ticks: u64) -> JointCost {
        JointCost { calls: 1, shards: 2, held_ticks, contended_ticks: 0 }
    }

    #[test]
    fn a_flood_of_scripts_is_bounded_and_hides_neither_a_steady_one_nor_a_command() {
        let mut costs = JointCosts::default();
        costs.add(Holder::Command("COPY"), call(1));
        for number in 0..5000 {
            costs.add(script(number), call(100));
            if number >= 1000 {
                costs.add(script("steady"), call(10));
            }
        }
        let rows = merge(costs.to_vec().into_iter());
        assert_eq!(rows.len(), MAX_SCRIPTS + 1);
        assert!(rows[0].0 == script("steady") && rows[0].1.calls > 3500, "{:?}", rows[0]);
        assert_eq!(rows[MAX_SCRIPTS], (Holder::Command("COPY"), call(1)));
        assert_eq!(merge((0..1000).map(|number| (script(number), call(1)))).len(), MAX_REPORTED_SCRIPTS);
    }

    #[test]
    fn a_name_cannot_break_a_report() {
        assert_eq!(script("a\"b\r\n:é,=\\").to_string(), "a_b________");
        assert_eq!(script("x".repeat(1000)).to_string().len(), MAX_NAME_BYTES);
    }
}
