//! What rights know of the command table.

bitflags::bitflags! {
    /// The classes that a rule such as `+@read` names, in Redis's order.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const ARRAY = 1 << 8;
        const BITMAP = 1 << 9;
        const HYPERLOGLOG = 1 << 10;
        const GEO = 1 << 11;
        const STREAM = 1 << 12;
        const PUBSUB = 1 << 13;
        const ADMIN = 1 << 14;
        const FAST = 1 << 15;
        const SLOW = 1 << 16;
        const BLOCKING = 1 << 17;
        const DANGEROUS = 1 << 18;
        const CONNECTION = 1 << 19;
        const TRANSACTION = 1 << 20;
        const SCRIPTING = 1 << 21;
        const BLOOM = 1 << 22;
        const TIMESERIES = 1 << 23;
        const CUCKOO = 1 << 24;
        const CMS = 1 << 25;
        const TOPK = 1 << 26;
        const TDIGEST = 1 << 27;
        const JSON = 1 << 28;
    }
}

impl Categories {
    /// The category of this name, in any case.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&String::from_utf8_lossy(name).to_ascii_uppercase())
    }

    /// The names, in lower case.
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_ascii_lowercase())
    }
}

#[derive(Clone, Debug)]
pub struct CommandEntry {
    /// In lower case, and a subcommand's as in `config|get`. `rename-command` does not change it.
    pub name: String,
    pub categories: Categories,
}

/// Every command and subcommand. A command's id is its position.
#[derive(Clone, Debug, Default)]
pub struct Catalog(pub Vec<CommandEntry>);

impl Catalog {
    pub(super) fn id(&self, name: &[u8]) -> Option<usize> {
        self.0.iter().position(|entry| entry.name.as_bytes() == name)
    }

    /// The ids of a command and of its subcommands.
    pub(super) fn family<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        self.ids_where(move |entry| is_in_family(entry.name.as_bytes(), name))
    }

    pub fn ids_in(&self, category: Categories) -> impl Iterator<Item = usize> + '_ {
        self.ids_where(move |entry| entry.categories.intersects(category))
    }

    fn ids_where<'a>(&'a self, keep: impl Fn(&CommandEntry) -> bool + 'a) -> impl Iterator<Item = usize> + 'a {
        (0..self.0.len()).filter(move |&id| keep(&self.0[id]))
    }
}

/// Whether `name` is `head` or `head|something`.
fn is_in_family(name: &[u8], head: &[u8]) -> bool {
    matches!(name.strip_prefix(head), Some([] | [b'|', ..]))
}

#[cfg(test)]
impl Catalog {
    pub(super) fn sample() -> Self {
        let entries = [
            ("get", Categories::READ | Categories::STRING),
            ("set", Categories::WRITE | Categories::STRING),
            ("select", Categories::CONNECTION),
            ("publish", Categories::PUBSUB),
            ("config", Categories::SLOW),
            ("config|get", Categories::ADMIN),
            ("config|set", Categories::ADMIN),
        ];
        Self(entries.map(|(name, categories)| CommandEntry { name: name.into(), categories }).into())
    }
}
