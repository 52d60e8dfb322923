//! The classes of keyspace notification, and their letters in `notify-keyspace-events`.

use super::setting::Words;
use super::syntax::{Syntax, only_word};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u32 {
        /// Publish on `__keyspace@DB__:KEY`.
        const KEYSPACE = 1;
        /// Publish on `__keyevent@DB__:EVENT`.
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        /// Types that Redis has as modules.
        const MODULE = 1 << 11;
        const NEW_KEY = 1 << 12;
        const OVERWRITTEN = 1 << 13;
        const TYPE_CHANGED = 1 << 14;
        const KEY_MISS = 1 << 15;
        const ARRAY = 1 << 16;
        /// Publish the changed fields of a hash on `__subkeyspace@DB__:KEY`.
        const SUBKEYSPACE = 1 << 17;
        /// Publish them on `__subkeyevent@DB__:EVENT`.
        const SUBKEYEVENT = 1 << 18;
        /// Publish on a channel for each field.
        const SUBKEYSPACE_ITEM = 1 << 19;
        /// Publish them on a channel for the event and the key.
        const SUBKEYSPACE_EVENT = 1 << 20;
    }
}

/// The letter `A`: every class from `GENERIC` to `MODULE`, and `ARRAY`.
const COMMON: EventClasses = EventClasses::from_bits_truncate(0b1111_1111_1100).union(EventClasses::ARRAY);

/// In the order in which Redis prints them.
const LETTERS: [(u8, EventClasses); 22] = [
    (b'A', COMMON),
    (b'g', EventClasses::GENERIC),
    (b'$', EventClasses::STRING),
    (b'l', EventClasses::LIST),
    (b's', EventClasses::SET),
    (b'h', EventClasses::HASH),
    (b'z', EventClasses::ZSET),
    (b'x', EventClasses::EXPIRED),
    (b'e', EventClasses::EVICTED),
    (b't', EventClasses::STREAM),
    (b'd', EventClasses::MODULE),
    (b'a', EventClasses::ARRAY),
    (b'n', EventClasses::NEW_KEY),
    (b'o', EventClasses::OVERWRITTEN),
    (b'c', EventClasses::TYPE_CHANGED),
    (b'K', EventClasses::KEYSPACE),
    (b'E', EventClasses::KEYEVENT),
    (b'm', EventClasses::KEY_MISS),
    (b'S', EventClasses::SUBKEYSPACE),
    (b'T', EventClasses::SUBKEYEVENT),
    (b'I', EventClasses::SUBKEYSPACE_ITEM),
    (b'V', EventClasses::SUBKEYSPACE_EVENT),
];

impl EventClasses {
    /// The kinds of channel that tell of a key's fields.
    pub const SUBKEY_CHANNELS: Self =
        Self::SUBKEYSPACE.union(Self::SUBKEYEVENT).union(Self::SUBKEYSPACE_ITEM).union(Self::SUBKEYSPACE_EVENT);

    /// Whether an event of `class` goes out on any kind of channel.
    #[inline]
    pub fn publishes(self, class: Self) -> bool {
        self.intersects(class) && self.intersects(Self::KEYSPACE | Self::KEYEVENT | Self::SUBKEY_CHANNELS)
    }
}

pub(super) struct Letters;

impl Syntax<EventClasses> for Letters {
    fn parse(&self, words: &Words) -> Result<EventClasses, String> {
        let class_of = |letter: &u8| LETTERS.iter().find(|(known, _)| known == letter).map(|&(_, class)| class);
        let classes: Option<EventClasses> = only_word(words)?.iter().map(class_of).collect();
        classes.ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.".into())
    }

    fn show(&self, value: &EventClasses) -> Vec<u8> {
        let mut unnamed = *value;
        let mut letters = Vec::new();
        for (letter, class) in LETTERS {
            if unnamed.contains(class) {
                unnamed -= class;
                letters.push(letter);
            }
        }
        letters
    }

    fn describe(&self) -> String {
        format!("letters from `{}`", LETTERS.map(|(letter, _)| letter).escape_ascii())
    }
}
