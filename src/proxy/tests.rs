//! One connection's line against two scripted nodes, for the orders of events that real ones rarely show.

use std::sync::Arc;

use foldhash::HashMap;

use super::line::Line;
use super::links::NodeConnections;
use super::request::ProxiedRequest;
use super::routes::Routes;
use super::{Action, Id, Network};
use crate::cluster::{NodeAddress, SlotMap};
use crate::commands::table;
use crate::config::Config;
use crate::keyspace::{SLOTS, slot_of};
use crate::resp::{Replies, Words};

const OWNER: u16 = 7001;
const OTHER: u16 = 7002;
const DEADLINE_MS: u64 = 5000;

struct Stage {
    line: Line,
    network: Network,
    links: HashMap<u16, Id>,
    /// The words that each link has carried since they were last looked at.
    carried: HashMap<Id, Vec<String>>,
    output: Replies,
}

impl Stage {
    fn new(requests: &[&str]) -> Stage {
        let address = |port| NodeAddress { ip: "127.0.0.1".into(), port, ..NodeAddress::default() };
        let mut map = SlotMap::new(address(7000));
        let owner = map.add_node(address(OWNER));
        let _ = map.add_node(address(OTHER));
        (0..SLOTS as u16).for_each(|slot| map.assign(slot, owner));
        let routes = Routes::new(Arc::new(map), &Config::default());
        let network =
            Network { routes, links: NodeConnections::default(), max_links: 9, figures: Default::default(), now_ms: 0 };
        let (links, carried, output) = Default::default();
        let mut stage = Stage { line: Line::new(Id(1)), network, links, carried, output };
        for request in requests {
            let words: Words = request.split(' ').collect();
            let request =
                ProxiedRequest::plan(table().find(words.args()).unwrap(), words.args(), &stage.network.routes);
            stage.line.push(request.unwrap(), DEADLINE_MS);
        }
        stage.pass(0);
        stage
    }

    /// Lets time pass, and does all that follows. The nodes accept every greeting.
    fn pass(&mut self, ms: u64) {
        self.network.now_ms += ms;
        for (receipt, answer) in std::mem::take(&mut self.network.links.answers) {
            self.line.answer(receipt, answer, &mut self.network);
        }
        self.line.forward(&mut self.network);
        self.line.release(&mut self.output);
        self.network.links.flush();
        for action in std::mem::take(&mut self.network.links.actions) {
            match action {
                Action::Dial(id, node) => _ = self.links.insert(node.port, id),
                Action::Send(id, bytes) => {
                    let text = String::from_utf8(bytes).unwrap();
                    let words = text.lines().filter(|line| !line.starts_with(['*', '$'])).map(str::to_owned);
                    if text.contains("HELLO") {
                        self.network.links.received(id, b"*0\r\n", self.network.now_ms);
                        self.pass(0);
                    } else {
                        self.carried.entry(id).or_default().extend(words);
                    }
                }
                Action::Close(_) => {}
            }
        }
    }

    #[track_caller]
    fn expect(&mut self, port: u16, words: &str) {
        let carried = self.links.get(&port).and_then(|id| self.carried.remove(id));
        assert_eq!(carried.unwrap_or_default().join(" "), words);
    }

    fn answer(&mut self, port: u16, replies: &[&str]) {
        let bytes: String = replies.iter().map(|reply| format!("{reply}\r\n")).collect();
        self.network.links.received(self.links[&port], bytes.as_bytes(), self.network.now_ms);
        self.pass(0);
    }

    fn replies(&self) -> Vec<String> {
        String::from_utf8(self.output.to_vec()).unwrap().lines().map(str::to_owned).collect()
    }
}

fn redirection(code: &str, key: &str, port: u16) -> String {
    format!("-{code} {} 127.0.0.1:{port}", slot_of(key.as_bytes()))
}

#[test]
fn refused_parts_leave_again_one_by_one_once_every_answer_is_in() {
    let mut stage = Stage::new(&["SET k 1", "GET other", "INCR k"]);
    let ask = redirection("ASK", "k", OTHER);
    stage.expect(OWNER, "SET k 1 GET other INCR k");
    stage.answer(OWNER, &[&ask, "+value"]);
    stage.expect(OTHER, "");
    stage.answer(OWNER, &[&redirection("MOVED", "k", OTHER)]);
    stage.expect(OTHER, "ASKING SET k 1");
    stage.answer(OTHER, &["+OK", "+OK"]);
    stage.expect(OTHER, "INCR k");
    stage.answer(OTHER, &[":2"]);
    assert_eq!(stage.replies(), ["+OK", "+value", ":2"]);
}

#[test]
fn nothing_in_its_slot_passes_a_part_with_several_keys() {
    let mut stage = Stage::new(&["MSET {t}a 1 {t}b 1", "INCR {t}a"]);
    stage.expect(OWNER, "MSET {t}a 1 {t}b 1");
    stage.answer(OWNER, &["-TRYAGAIN Multiple keys request during rehashing of slot"]);
    stage.expect(OWNER, "");
    stage.pass(100);
    stage.expect(OWNER, "MSET {t}a 1 {t}b 1");
    stage.answer(OWNER, &["+OK"]);
    stage.expect(OWNER, "INCR {t}a");
}

#[test]
fn an_overtaken_part_fails_rather_than_run_out_of_order() {
    const DOWN: &str = "-CLUSTERDOWN The cluster is down";
    let mut stage = Stage::new(&["SET k old", "SET other 1", "SET k new"]);
    stage.expect(OWNER, "SET k old SET other 1 SET k new");
    stage.answer(OWNER, &[DOWN, DOWN, "+OK"]);
    stage.pass(100);
    stage.expect(OWNER, "SET other 1");
    stage.answer(OWNER, &["+OK"]);
    assert!(stage.replies()[0].starts_with("-TRYAGAIN The command was not run"));
    assert_eq!(stage.replies()[1..], ["+OK", "+OK"]);
}

#[test]
fn after_a_broken_link_a_read_is_sent_again_and_a_write_is_not() {
    let mut stage = Stage::new(&["INCR a", "GET b"]);
    stage.network.links.broken(stage.links[&OWNER]);
    stage.pass(0);
    stage.pass(100);
    stage.expect(OWNER, "GET b");
    stage.answer(OWNER, &["+value"]);
    assert!(stage.replies()[0].ends_with("may or may not have run"));
    assert_eq!(stage.replies()[1], "+value");
}

#[test]
fn a_redirection_out_of_the_cluster_is_never_followed() {
    let mut stage = Stage::new(&["GET k"]);
    while stage.replies().is_empty() {
        assert!(stage.network.now_ms <= DEADLINE_MS);
        stage.expect(OWNER, "GET k");
        stage.answer(OWNER, &[&redirection("MOVED", "k", 9)]);
        stage.pass(1000);
    }
    assert_eq!(stage.links.len(), 1);
    assert!(stage.replies()[0].starts_with("-TRYAGAIN"));
}

#[test]
fn what_has_no_key_waits_for_all_before_it_and_holds_up_all_after_it() {
    let mut stage = Stage::new(&["SET k 1", "FLUSHALL", "SET k 2"]);
    for request in ["SET k 1", "FLUSHALL", "SET k 2"] {
        stage.expect(OWNER, request);
        stage.answer(OWNER, &["+OK"]);
    }
}

#[test]
fn a_node_that_babbles_or_answers_in_the_wrong_shape_causes_an_error() {
    for (replies, error) in [(["?", ""], "no reply"), (["*0", "*0"], "cannot join")] {
        let mut stage = Stage::new(&["MGET a b"]);
        stage.answer(OWNER, &replies);
        assert!(stage.replies()[0].contains(error), "{:?}", stage.replies());
    }
}
