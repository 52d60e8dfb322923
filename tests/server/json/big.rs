//! Documents that are too big to be packed.

use serde_json::{Value, json};
use support::{Client, MB, Server, wait_until};

/// About 1 KB of text for each of `count` records, in an object of arrays.
fn records(count: usize) -> String {
    let record = |n| format!(r#""r{n}":[{n},0.5,"{}"]"#, "x".repeat(1000));
    format!("{{{}}}", (0..count).map(record).collect::<Vec<_>>().join(","))
}

fn get(client: &mut Client, key: &str, path: &str) -> Value {
    serde_json::from_slice(client.call(["JSON.GET", key, path]).bytes()).unwrap()
}

/// Of every size about which the form of a value changes.
fn any_value(random: &mut fastrand::Rng) -> Value {
    match random.u8(..20) {
        0 => json!("\"".repeat(random.usize(2030..2060))),
        1 => json!(vec![1000; random.usize(670..700)]),
        2..6 => json!({ "s": "x".repeat(random.usize(..300)) }),
        _ => json!(random.i64(..) >> random.u32(..64)),
    }
}

#[test]
fn containers_agree_with_a_model_as_they_grow_and_shrink() {
    const STEPS: usize = 3000;
    let server = Server::percore().start();
    let mut client = server.client();
    client.check(r#"JSON.SET k $ {"in":{"array":[],"object":{}}}"#, "OK");
    let mut array: Vec<Value> = Vec::new();
    let mut object: Vec<(String, Value)> = Vec::new();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..STEPS / 100 {
        let mut requests = Vec::new();
        let share_of_growth = if round < STEPS / 200 { 8 } else { 2 };
        for _ in 0..100 {
            let value = any_value(&mut random);
            let (index, name) = (random.usize(..=array.len()), format!("n{}", random.u16(..500)));
            let position = object.iter().position(|entry| entry.0 == name);
            if random.u8(..10) < share_of_growth {
                requests.push(format!("JSON.ARRINSERT k in.array {index} '{value}'"));
                requests.push(format!("JSON.SET k in.object.{name} '{value}'"));
                array.insert(index, value.clone());
                match position {
                    Some(position) => object[position].1 = value,
                    None => object.push((name, value)),
                }
                continue;
            }
            requests.push(format!("JSON.DEL k in.object.{name}"));
            if let Some(position) = position {
                object.swap_remove(position);
            }
            if index < array.len() && random.bool() {
                requests.push(format!("JSON.SET k in.array[{index}] '{value}'"));
                array[index] = value;
            } else if index < array.len() {
                requests.push(format!("JSON.ARRPOP k in.array {index}"));
                array.remove(index);
            }
        }
        requests.push("JSON.ARRTRIM k in.array 7 -9".into());
        array = array[7..array.len() - 8].to_vec();
        client.run_all(requests);
        let entries = Vec::from_iter(object.iter().map(|(name, value)| format!("\"{name}\":{value}")));
        let text = format!(r#"{{"array":{},"object":{{{}}}}}"#, json!(array), entries.join(","));
        assert!(client.call("JSON.GET k in").text() == text, "round {round}");
        let (name, value) = &object[object.len() / 2];
        assert_eq!(&get(&mut client, "k", &format!("in.object.{name}")), value);
        assert_eq!(
            get(&mut client, "k", "$.in.array[70:200:3]"),
            json!(Vec::from_iter(array.iter().take(200).skip(70).step_by(3)))
        );
        if round % 10 == 5 {
            let payload = client.call("DUMP k");
            client.check([b"RESTORE", &b"k"[..], b"0", payload.bytes(), b"REPLACE"], "OK");
        }
    }
}

#[test]
fn memory_is_counted_and_given_back() {
    let server = Server::percore().start();
    let mut client = server.client();
    let empty_bytes = client.used_memory();
    let text = format!("[{}]", records(10_000));
    for removal in ["DEL k", "JSON.DEL k $[0]", "JSON.CLEAR k", "JSON.SET k $[0] 1", "JSON.ARRTRIM k $ 1 0"] {
        client.check(["JSON.SET", "k", "$", &text], "OK");
        let bytes = client.call("MEMORY USAGE k").integer() as u64;
        assert!((10 * MB..12 * MB).contains(&bytes), "{bytes}");
        assert!(client.used_memory() > empty_bytes + 9 * MB);
        let freed_later = client.info("memory").number("lazyfreed_objects");
        client.run_all([removal]);
        wait_until("it is freed in slices", || client.info("memory").number("lazyfreed_objects") > freed_later);
        wait_until("its memory is back", || client.used_memory() < empty_bytes + 3 * MB);
    }
}

#[test]
fn defragmentation_moves_the_blocks_of_documents() {
    let server = Server::percore().shards(1).set("active-defrag-ignore-bytes", "1mb");
    let server = server.set("active-defrag-cycle-min", 25).start();
    let mut client = server.client();
    let text = |key: usize| records(1 + key % 2 * 3);
    // The server's estimate of waste errs low after a huge pipeline.
    for first in (0..6000).step_by(100) {
        client.run_all((first..first + 100).map(|key| format!("JSON.SET {key} $ {}", text(key))));
    }
    client.run_all((0..6000).filter(|key| key % 5 > 0).map(|key| format!("DEL {key}")));
    client.check("CONFIG SET activedefrag yes", "OK");
    wait_until("blocks have moved", || {
        let info = client.info("stats");
        info.number("active_defrag_hits") > info.number("active_defrag_key_hits") + 1000
    });
    assert!((0..6000).step_by(5).all(|key| client.call(format!("JSON.GET {key}")).text() == text(key)));
}

#[test]
fn a_long_read_works_on_a_share_of_which_a_write_copies_little() {
    let server = Server::percore().start();
    let [mut reader, mut writer] = [(); 2].map(|()| server.client());
    let text = records(30_000);
    writer.check(["JSON.SET", "k", "$", &text], "OK");
    let bytes = writer.call("MEMORY USAGE k").integer() as u64;
    wait_until("the request's buffer is freed", || writer.used_memory() < bytes + 10 * MB);
    let before_bytes = writer.used_memory();
    reader.send("JSON.GET k");
    wait_until("the read is under way", || writer.info("percore").number("slow_commands") == 1);
    writer.run_all(["JSON.SET k r20000[0] null", "JSON.DEL k r29000", "JSON.SET k new 1"]);
    assert!(writer.used_memory() < before_bytes + 5 * MB);
    assert!(reader.read().bytes() == text.as_bytes());

    let postponed = |client: &mut Client| client.info("everything").number("postponed_reads");
    let count = postponed(&mut writer);
    assert_eq!(get(&mut writer, "k", "$.r20000[:2]"), json!([null, 0.5]));
    assert_eq!(postponed(&mut writer), count);
    assert_eq!(get(&mut writer, "k", "$[?(@[0]>29997)][0]"), json!([29999, 29998]));
    assert_eq!(postponed(&mut writer), count + 1);
}

#[test]
fn an_array_equals_no_longer_one_that_starts_with_it() {
    let server = Server::percore().start();
    let mut client = server.client();
    let arrays = [0, 1, 600, 601, 2000, 3000, 3001].map(|len| json!(vec![0; len]));
    client.check(["JSON.SET", "k", "$", &json!(arrays).to_string()], "OK");
    for (index, array) in arrays.iter().enumerate() {
        assert_eq!(get(&mut client, "k", &format!("$[?(@==$[{index}])]")), json!([array]));
    }
}
