//! One order explains every reply and every push, and agrees with real time and with each connection's own order.

use super::model::Model;
use super::search::{Evidence, Search};
use crate::clients::Contents;
use crate::clients::history::History;

/// `start` is what the server held before the history.
pub fn check(history: &History, start: &Contents) {
    if let Err(dead_end) = find(history, start) {
        panic!("no one order explains the history. The longest that fits cannot go on with any of:\n{dead_end}");
    }
}

fn find(history: &History, start: &Contents) -> Result<(), String> {
    let mut search = Search::new(history, Evidence::RepliesAndPushes);
    let start = search.start(Model::holding(start));
    if search.can_finish(&start) { Ok(()) } else { Err(search.dead_end()) }
}

mod controls {
    use super::*;
    use crate::checks::written::{call, history, push};
    use crate::clients::history::{Event, Push};

    fn has_order(connections: &[&[Event]]) -> bool {
        find(&history(connections), &Contents::default()).is_ok()
    }

    #[test]
    fn half_an_mset_is_refused() {
        let with = |reply| has_order(&[&[call(0, 1, "MSET {}0 1 {}1 1", "+OK")], &[call(0, 1, "MGET {}0 {}1", reply)]]);
        assert!(with("*2 _ _") && with("*2 $1 1 $1 1"));
        assert!(!with("*2 $1 1 _"));
    }

    #[test]
    fn a_stale_read_is_refused() {
        let sent_at = |sent_ms| has_order(&[&[call(0, 2, "SET {}0 1", "+OK")], &[call(sent_ms, 4, "GET {}0", "_")]]);
        assert!(sent_at(1));
        assert!(!sent_at(3));
    }

    #[test]
    fn a_pipeline_out_of_order_is_refused() {
        let with = |reply| has_order(&[&[call(0, 1, "SET {}0 1", "+OK"), call(0, 1, "GET {}0", reply)]]);
        assert!(with("$1 1"));
        assert!(!with("_"));
    }

    #[test]
    fn a_key_that_expires_early_or_late_is_refused() {
        let read_at = |ms, reply| has_order(&[&[call(0, 1, "SET {}0 1 PX 20", "+OK"), call(ms, ms, "GET {}0", reply)]]);
        assert!(read_at(10, "$1 1") && read_at(30, "_"));
        assert!(!read_at(10, "_") && !read_at(30, "$1 1"));
    }

    #[test]
    fn a_ttl_that_counts_from_before_a_slow_command_is_refused() {
        let lock = [call(0, 31, "SET {}0 1 PX 20", "+OK"), call(32, 33, "GET {}0", "_")];
        assert!(has_order(&[&lock]));
        assert!(!has_order(&[&[&[call(0, 31, "STALL {}0 30", "+OK")], &lock[..]].concat()]));
    }

    #[test]
    fn a_wait_that_sleeps_through_a_push_is_refused() {
        let pushed_at = |ms| has_order(&[&[call(0, 21, "BLPOP {}5 0.02", "_")], &[call(ms, ms, "LPUSH {}5 1", ":1")]]);
        assert!(pushed_at(21));
        assert!(!pushed_at(10));
    }

    #[test]
    fn an_invalidation_that_is_missing_misplaced_or_unfounded_is_refused() {
        let first = [call(0, 0, "CLIENT TRACKING ON", "+OK"), call(1, 1, "GET {}0", "_")];
        let with = |rest: &[Event]| has_order(&[&[&first, rest].concat(), &[call(2, 3, "SET {}0 1", "+OK")]]);
        let (invalidation, read) = (push(5, Push::Invalidation(0)), call(4, 5, "GET {}0", "$1 1"));
        assert!(with(&[invalidation.clone(), read.clone()]));
        assert!(!with(std::slice::from_ref(&read)));
        assert!(!with(&[read.clone(), invalidation.clone()]));
        assert!(!with(&[invalidation.clone(), invalidation, read]));
    }

    #[test]
    fn messages_that_are_missing_or_out_of_order_are_refused() {
        let publisher = [call(1, 2, "MULTI; PUBLISH news a; PUBLISH news b; EXEC", "*2 :1 :1")];
        let with = |texts: &[&str]| {
            let message = |text: &&str| push(2, Push::Message { channel: "news".into(), text: text.to_string() });
            let subscriber: Vec<_> =
                [call(0, 0, "SUBSCRIBE news", "+")].into_iter().chain(texts.iter().map(message)).collect();
            has_order(&[&subscriber, &publisher])
        };
        assert!(with(&["a", "b"]));
        assert!(!with(&["b", "a"]) && !with(&["a"]));
    }

    #[test]
    fn a_key_that_goes_with_no_eviction_is_refused() {
        let client = [call(1, 2, "SET {}0 1", "+OK"), call(3, 4, "GET {}0", "_")];
        let subscription = call(0, 0, "SUBSCRIBE __keyevent@0__:evicted", "+");
        assert!(has_order(&[&client, &[subscription.clone(), push(4, Push::Evicted(0))]]));
        assert!(!has_order(&[&client, &[subscription]]));
    }
}
