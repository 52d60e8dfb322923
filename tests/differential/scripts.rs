//! Lua is not worth generating, so its cases are written out, in `scripts.txt`.

use support::{Server, split_words};

#[test]
fn scripts_and_functions() {
    let lines = include_str!("scripts.txt").lines().filter(|line| !line.is_empty() && !line.starts_with("--"));
    let mut differences = Vec::new();
    for connect in [Server::client, Server::resp3_client] {
        let servers = [Server::redis().start(), super::subject(3).start()];
        let mut clients = servers.each_ref().map(connect);
        for line in lines.clone() {
            let request =
                line.strip_prefix("> ").map_or_else(|| ["EVAL", line, "0"].map(Vec::from).into(), split_words);
            let [wanted, got] = clients.each_mut().map(|client| client.call(&request));
            if wanted != got {
                differences.push(format!("{line}\n  Redis: {wanted}\n  here:  {got}"));
            }
        }
    }
    assert!(differences.is_empty(), "replies differ:\n{}", differences.join("\n"));
}
