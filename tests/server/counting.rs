//! Figures that count as Redis's do, where that is not the obvious way.

use support::{Client, Server, wait_until};

fn blpop_stats(client: &mut Client) -> String {
    let info = client.call("INFO commandstats").text();
    let figures = info.lines().find_map(|line| line.strip_prefix("cmdstat_blpop:")).unwrap_or_default();
    Vec::from_iter(figures.split(',').filter(|figure| !figure.starts_with("usec"))).join(",")
}

#[test]
fn a_blocked_command_counts_once_its_wait_is_over() {
    let server = Server::percore().shards(3).start();
    let (mut waiter, mut other) = (server.client(), server.client());
    waiter.send("BLPOP list 0");
    other.wait_for_blocked(1);
    assert_eq!(blpop_stats(&mut other), "");
    other.check("LPUSH list a", "1");
    waiter.check_next(r#"["list", "a"]"#);
    assert!(waiter.call("BLPOP list 0.01").is_nil());
    assert_eq!(blpop_stats(&mut other), "calls=2,rejected_calls=0,failed_calls=0");

    waiter.send("BLPOP list 0");
    other.wait_for_blocked(1);
    other.run_all(["ACL SETUSER default -blpop", "LPUSH list a"]);
    assert!(waiter.read().is_error());
    assert_eq!(blpop_stats(&mut other), "calls=2,rejected_calls=1,failed_calls=0");
}

#[test]
fn a_move_between_lists_is_one_change() {
    let server = Server::percore().shards(3).start();
    let mut client = server.client();
    client.run_all(["LPUSH from a", "LMOVE from to LEFT LEFT"]);
    assert_eq!(client.info("persistence").number("rdb_changes_since_last_save"), 2);
}

#[test]
fn replies_that_refer_to_a_value_are_shared_until_its_key_goes() {
    const VALUE_BYTES: u64 = 32 << 20;
    let server = Server::percore().start();
    let (mut slow, mut other) = (server.client(), server.client());
    let figures = |client: &mut Client| {
        let info = client.info("memory");
        ["mem_clients_normal_shared", "mem_clients_normal_unshared"].map(|name| info.number(name))
    };
    other.check(["SET", "big", &"x".repeat(VALUE_BYTES as usize)], "OK");
    slow.send("GET big");
    wait_until("the reply is shared", || figures(&mut other) == [VALUE_BYTES, 0]);
    other.check("DEL big", "1");
    wait_until("the reply is all that is left", || figures(&mut other) == [VALUE_BYTES; 2]);
    assert!(other.call("CLIENT LIST").text().contains(&format!("omem-unshared={VALUE_BYTES} ")));
    slow.read();
    wait_until("the reply is gone", || figures(&mut other) == [0, 0]);
}

#[test]
fn a_small_flush_in_a_transaction_frees_nothing_lazily() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.run_all(["SET key 1", "MULTI", "FLUSHALL", "EXEC"]);
    assert_eq!(client.info("memory").number("lazyfreed_objects"), 0);
    client.run_all(["SET key 1", "FLUSHALL"]);
    assert_eq!(client.info("memory").number("lazyfreed_objects"), 1);
}

#[test]
fn libraries_take_lua_s_memory_and_can_be_freed_later() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.run_all([["FUNCTION", "LOAD", "#!lua name=one\nredis.register_function('one', function() return 1 end)"]]);
    assert!(client.info("memory").number("used_memory_vm_functions") > 0);
    client.check("FUNCTION FLUSH ASYNC", "OK");
    assert_eq!(client.info("memory").number("used_memory_vm_functions"), 0);
    wait_until("it and its index are freed", || client.info("memory").number("lazyfreed_objects") == 2);
}
