//! Lists too big for the differential test.

use support::{Reply, Server};

#[test]
fn huge_elements_keep_their_place_among_small_ones() {
    let server = Server::percore().start();
    let mut client = server.client();
    let [x, y, z] = ["x", "y", "z"].map(|letter| letter.repeat(3 << 20));
    client.check(["RPUSH", "list", "a", &x, "b", "c", "d"], "5");
    client.check(["LINSERT", "list", "BEFORE", &x, "1"], "6");
    client.check(["LINSERT", "list", "AFTER", "b", &y], "7");
    client.check(["LSET", "list", "-2", &z], "OK");
    client.check(["LREM", "list", "0", &x], "1");
    assert_eq!(client.call("LMOVE list list LEFT RIGHT").text(), "a");
    let elements: Vec<_> = client.call("LRANGE list 0 -1").items().iter().map(Reply::text).collect();
    assert!(elements == ["1", "b", &y, &z, "d", "a"]);
}

#[test]
fn a_copy_of_a_long_list_goes_its_own_way() {
    let server = Server::percore().set("list-max-listpack-size", 8).start();
    let mut client = server.client();
    let words = ["RPUSH", "list"].map(String::from).into_iter().chain((0..20_000).map(|number| number.to_string()));
    client.check(words.collect::<Vec<_>>(), "20000");
    client.check("COPY list copy", "1");
    client.pipeline(["LSET list 12345 changed", "LTRIM list 10000 -2", "LPUSH list left", "RPUSH list right"]);
    for (index, element) in [(0, "left"), (1, "10000"), (2346, "changed"), (-2, "19998"), (-1, "right")] {
        assert_eq!(client.call(format!("LINDEX list {index}")).text(), element);
    }
    client.check("DEL list", "1");
    assert!(
        client.call("LRANGE copy 0 -1").items().iter().map(|item| item.text().parse::<u32>().unwrap()).eq(0..20_000)
    );
}
