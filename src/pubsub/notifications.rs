//! The channels and messages of keyspace notifications. `docs/pubsub.md` lists their forms.

use super::{Subscriptions, Topic};
use crate::clients::{Mailboxes, Moment};
use crate::config::EventClasses;
use crate::keyspace::Event;

/// Publishes an event on the kinds of channel that its class includes.
pub(crate) struct Notifier<'a> {
    pub subscriptions: &'a Subscriptions,
    pub db: u16,
    pub moment: Moment,
    pub mailboxes: &'a Mailboxes,
}

impl Notifier<'_> {
    pub fn key_event(&self, event: Event, key: &[u8]) {
        if self.subscriptions.is_empty() {
            return;
        }
        let name = event.name.as_bytes();
        if event.class.contains(EventClasses::KEYSPACE) {
            self.publish(&self.channel("keyspace", key), name);
        }
        if event.class.contains(EventClasses::KEYEVENT) {
            self.publish(&self.channel("keyevent", name), key);
        }
    }

    pub fn field_event<'f>(&self, event: Event, key: &[u8], fields: impl Iterator<Item = &'f [u8]> + Clone) {
        if self.subscriptions.is_empty() {
            return;
        }
        let name = event.name.as_bytes();
        let list = counted_list(fields.clone());
        if event.class.contains(EventClasses::SUBKEYSPACE) {
            self.publish(&self.channel("subkeyspace", key), &[name, b"|", &list].concat());
        }
        if event.class.contains(EventClasses::SUBKEYEVENT) {
            self.publish(&self.channel("subkeyevent", name), &[&counted_list([key])[..], b"|", &list].concat());
        }
        // A line feed in the key would hide where the field starts.
        if event.class.contains(EventClasses::SUBKEYSPACE_ITEM) && !key.contains(&b'\n') {
            let mut channel = self.channel("subkeyspaceitem", key);
            channel.push(b'\n');
            let field_start = channel.len();
            for field in fields {
                channel.truncate(field_start);
                channel.extend_from_slice(field);
                self.publish(&channel, name);
            }
        }
        if event.class.contains(EventClasses::SUBKEYSPACE_EVENT) {
            self.publish(&self.channel("subkeyspaceevent", &[name, b"|", key].concat()), &list);
        }
    }

    fn channel(&self, kind: &str, subject: &[u8]) -> Vec<u8> {
        [b"__", kind.as_bytes(), b"@", itoa::Buffer::new().format(self.db).as_bytes(), b"__:", subject].concat()
    }

    fn publish(&self, channel: &[u8], message: &[u8]) {
        self.subscriptions.publish(Topic::Channel, channel, message, self.moment, self.mailboxes);
    }
}

/// Names that may hold any bytes, as in `4:name,3:age`.
fn counted_list<'a>(names: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut list = Vec::new();
    for name in names {
        if !list.is_empty() {
            list.push(b',');
        }
        list.extend_from_slice(itoa::Buffer::new().format(name.len()).as_bytes());
        list.push(b':');
        list.extend_from_slice(name);
    }
    list
}
