//! JSON documents. The replies are those of RedisJSON 2.8, but where docs/json.md says otherwise.

mod big;
mod files;
mod replay;

use support::{Client, Reply, Server};

const SHOP: &str = r#"{"name":"shop","open":true,"tags":["a","b","c","d"],"none":null,"books":[
    {"title":"Emma","price":8.5,"stock":3},{"title":"Ulysses","price":12,"isbn":"0-19"},{"title":"été","price":22.0}]}"#;

/// As a reply prints, but with its strings bare, since they are full of quotes.
fn show(reply: &Reply) -> String {
    match reply {
        Reply::Bulk(_) => reply.text(),
        Reply::Array(items) => format!("({})", items.iter().map(show).collect::<Vec<_>>().join(" ")),
        _ => reply.to_string(),
    }
}

/// Each line is a request, `=>` and its reply.
#[track_caller]
fn check(client: &mut Client, lines: &str) {
    for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (request, wanted) = line.split_once(" => ").expect("a request and a reply");
        assert_eq!(show(&client.call(request)), wanted, "{request}");
    }
}

fn with_shop() -> (Server, Client) {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check(["JSON.SET", "k", "$", SHOP], "OK");
    (server, client)
}

#[test]
fn paths_select_by_name_index_slice_union_descent_and_filter() {
    let (_server, mut client) = with_shop();
    check(
        &mut client,
        r#"
        JSON.GET k $.name => ["shop"]
        JSON.GET k name => "shop"
        JSON.GET k .books[-1]["title"] => "été"
        JSON.GET k $.missing => []
        JSON.GET k missing => -ERR Path '$.missing' does not exist
        JSON.GET k $.tags[1:] => ["b","c","d"]
        JSON.GET k $.tags[:-1:2] => ["a","c"]
        JSON.GET k $.tags[3,0,-9,99999999999999999999] => ["d","a","a"]
        JSON.GET k $['open','none'] => [true,null]
        JSON.GET k $..price => [8.5,12,22.0]
        JSON.GET k ..price => 8.5
        JSON.GET k $.books[0].* => ["Emma",8.5,3]
        JSON.GET k $.books[?(@.price>10)].title => ["Ulysses","été"]
        JSON.GET k $.books[?(@.price==22)].title => ["été"]
        JSON.GET k $.books[?(@.isbn)].title => ["Ulysses"]
        JSON.GET k $.books[?(@.stock!=3)].title => ["Ulysses","été"]
        JSON.GET k '$.books[?(@.stock || @.price < 20 && @.isbn)].price' => [8.5,12]
        JSON.GET k '$.books[?((@.stock || @.price < 20) && @.isbn)].price' => [12]
        JSON.GET k $.books[?(@.price>=$.books[1].price)].price => [12,22.0]
        JSON.GET k $.books[?(@.title=~"(?i)^(e|É)")].title => ["Emma","été"]
        JSON.GET k $.books[?(@.title=~"\\bé\\w+\\b")].title => ["été"]
        JSON.GET k $.books[?(@.title=~"\\B(t|x|yz)+é\\b")].title => ["été"]
        JSON.GET k $.books[?(@.title=~"\\bt")].title => []
        JSON.GET k $.books[?(@.title=~"(")].title => []
        JSON.GET k name open name => {"name":"shop","open":true}
        JSON.GET k name $.open $[ => {"name":["shop"],"$.open":[true]}
        JSON.GET k INDENT - NEWLINE / SPACE _ $.books[2] => [/-{/--"title":_"été",/--"price":_22.0/-}/]
        SET text 1 => OK
        JSON.MGET k missing text k $.name => (["shop"] nil nil ["shop"])
        JSON.GET text => -Existing key has wrong Redis type
        JSON.GET k $.a! => -Error occurred on position 3, "$.a ---->>>> !", expected one of the following: EOI, '..'.
        JSON.GET k a[1, => -Error occurred on position 6, "$.a[1, <<<<----", expected one of the following: '<number>'.
        "#,
    );
}

#[test]
fn values_are_described() {
    let (server, mut client) = with_shop();
    check(
        &mut client,
        r#"
        TYPE k => ReJSON-RL
        JSON.TYPE k $.* => (string boolean array null array)
        JSON.TYPE k $..price => (number integer number)
        JSON.TYPE k missing => nil
        JSON.STRLEN k $..title => (4 7 5)
        JSON.STRLEN k open => -WRONGTYPE wrong type of path value - expected string but found boolean
        JSON.ARRLEN k $.* => (nil nil 4 nil 3)
        JSON.ARRLEN k name => -ERR Path 'name' does not exist or not an array
        JSON.ARRLEN missing $ => -ERR could not perform this operation on a key that doesn't exist
        JSON.OBJLEN k => 5
        JSON.OBJKEYS k $.books[1:] => ((title price isbn) (title price))
        JSON.ARRINDEX k tags '"c"' => 2
        JSON.ARRINDEX k $.tags '"c"' 0 -2 => (-1)
        JSON.ARRINDEX k books {"price":22.0,"title":"été"} => 2
        JSON.ARRINDEX k books {"price":22,"title":"été"} => -1
        JSON.RESP k books[0] => ({ title Emma price 8.5 stock 3)
        JSON.DEBUG MEMORY k $.name => (5)
        JSON.DEBUG MEMORY missing => 0
        JSON.DEBUG MEMORY => -ERR wrong number of arguments for 'json.debug' command
        JSON.DEBUG => -ERR wrong number of arguments for 'json.debug' command
        "#,
    );
    check(
        &mut server.resp3_client(),
        r#"
        JSON.TYPE k $.name => ((string))
        JSON.TYPE k => (object)
        JSON.GET k $.books[0] FORMAT EXPAND => (({"title": "Emma", "price": ,8.5, "stock": 3}))
        JSON.GET k FORMAT EXPAND1 $.name open => (("shop") (true))
        JSON.NUMINCRBY k $.books[0].* 1 => (nil ,9.5 4)
        JSON.ARRPOP k FORMAT EXPAND $.tags => (d)
        "#,
    );
}

#[test]
fn text_comes_back_in_its_order_and_with_redis_s_spelling() {
    let (_server, mut client) = with_shop();
    check(
        &mut client,
        r#"
        JSON.SET k $ [1.0,1e2,-0,1e21,1e16,1e15,1.5e-7,0.00001,123456789012345678901] => OK
        JSON.GET k => [1.0,100.0,-0.0,1e21,1e16,1000000000000000.0,1.5e-7,0.00001,1.2345678901234567e20]
        JSON.SET k $ [111,112,-1,128,-129,-9223372036854775808,18446744073709551615] => OK
        JSON.GET k => [111,112,-1,128,-129,-9223372036854775808,18446744073709551615]
        JSON.SET k $ ["\u00e9\/\u0001\n\"\\"] => OK
        JSON.GET k => ["é/\u0001\n\"\\"]
        JSON.SET k $ {"a":1,"b":2,"c":3,"d":4,"a":5} => OK
        JSON.GET k => {"a":5,"b":2,"c":3,"d":4}
        JSON.DEL k a => 1
        JSON.GET k => {"d":4,"b":2,"c":3}
        JSON.SET k $ 1e999 => -number out of range at line 1 column 5
        JSON.SET k $ [1, => -EOF while parsing a value at line 1 column 3
        JSON.SET k $ "\xff" => -Couldn't parse as UTF-8 string
        "#,
    );
}

#[test]
fn a_character_is_escaped_wherever_it_stands() {
    let (_server, mut client) = with_shop();
    let mut strings = Vec::new();
    for special in ['\0', '\x1f', ' ', '"', '#', '\\', '\x7f', 'é'] {
        for (before, after) in (0..10).flat_map(|before| (0..10).map(move |after| (before, after))) {
            strings.push(format!("{}{special}{}", "x".repeat(before), "y".repeat(after)));
        }
    }
    let text = serde_json::to_string(&strings).unwrap();
    client.check(["JSON.SET", "k", "$", &text], "OK");
    assert_eq!(client.call("JSON.GET k").text(), text);
}

#[test]
fn values_are_set_merged_and_deleted() {
    let (_server, mut client) = with_shop();
    check(
        &mut client,
        r#"
        JSON.SET new $.a 1 => -ERR new objects must be created at the root
        JSON.SET new $ 1 XX => nil
        EXISTS new => 0
        JSON.SET k $ {"a":{"a":1},"l":[0,1,2,3,4,5,6,7,8,9,10]} => OK
        JSON.SET k $.a 1 NX => nil
        JSON.SET k $.b 1 XX => nil
        JSON.SET k $.b.c 1 => nil
        JSON.SET k $..b 1 => -Err wrong static path
        JSON.SET k $.l[11] 1 => -ERR array index out of range
        JSON.SET k $..a {"a":2} => OK
        JSON.SET k $.a["it's"] {"x":1} NX => OK
        JSON.SET k $.a[?(@.x)].x 3 => OK
        JSON.DEL k $.l[1,10,1,2] => 3
        JSON.GET k => {"a":{"a":2,"it's":{"x":3}},"l":[0,3,4,5,6,7,8,9]}
        JSON.MERGE k $ {"a":{"it's":null,"n":{"gone":null}},"l":1.5} => OK
        JSON.GET k => {"a":{"a":2,"n":{}},"l":1.5}
        JSON.MSET k $.l 2 other $ [] missing $.a 1 => -ERR new objects must be created at the root
        JSON.MGET k other $.l => ([1.5] nil)
        JSON.MSET k $.l 2 other $ [] => OK
        JSON.CLEAR k $..* => 2
        JSON.GET k => {"a":{},"l":0}
        JSON.FORGET k => 1
        JSON.DEL k => 0
        "#,
    );
}

#[test]
fn scalars_and_arrays_are_changed_in_place_and_an_error_changes_nothing() {
    let (_server, mut client) = with_shop();
    check(
        &mut client,
        r#"
        JSON.NUMINCRBY k $.books[0].* 2 => [null,10.5,5]
        JSON.NUMMULTBY k ..price 2 => 44.0
        JSON.NUMPOWBY k $..stock 2 => [25]
        JSON.NUMMULTBY k $..price 9223372036854775807 => -ERR numeric overflow
        JSON.NUMMULTBY k $..price 5e306 => -ERR result is not a number
        JSON.GET k $..price => [21.0,24,44.0]
        JSON.NUMINCRBY k name 1 => -ERR Path '$.name' does not exist or does not contains a number
        JSON.NUMINCRBY k $..price true => -bad input number
        JSON.TOGGLE k open => false
        JSON.TOGGLE k $['open','name'] => (1 nil)
        JSON.STRAPPEND k name '"s"' => 5
        JSON.STRAPPEND k name 1 => -WRONGTYPE wrong type of path value - expected string but found 1
        JSON.ARRAPPEND k $.tags 1 [] => (6)
        JSON.ARRINSERT k tags -2 true => 7
        JSON.ARRINSERT k $.* 5 0 => -ERR index out of bounds
        JSON.ARRPOP k tags => []
        JSON.ARRPOP k $.tags -99 => ("a")
        JSON.ARRTRIM k tags 1 -2 => 3
        JSON.GET k tags => ["c","d",true]
        JSON.ARRTRIM k $.tags 3 9 => (0)
        JSON.ARRPOP k tags => nil
        "#,
    );
}

#[test]
fn each_change_is_announced_and_keeps_the_ttl() {
    let (server, mut client) = with_shop();
    client.run_all(["EXPIRE k 1000", "CONFIG SET notify-keyspace-events Kd"]);
    let mut listener = server.client();
    listener.call("SUBSCRIBE __keyspace@0__:k");
    client.run_all(["JSON.SET k $ 1 NX", "JSON.DEL k $.missing", "JSON.TOGGLE k $.name"]);
    for write in [
        r#"SET k $ {"n":1,"b":true,"s":"","l":[]}"#,
        "MSET k n 2",
        "MERGE k n 3",
        "NUMINCRBY k n 1",
        "NUMMULTBY k n 2",
        "NUMPOWBY k n 2",
        "TOGGLE k b",
        r#"STRAPPEND k s '"x"'"#,
        "ARRAPPEND k l 1",
        "ARRINSERT k l 0 1",
        "ARRPOP k l",
        "ARRTRIM k l 0 0",
        "CLEAR k l",
        "DEL k l",
    ] {
        client.run_all([format!("JSON.{write}")]);
        let name = write.split(' ').next().unwrap().to_lowercase();
        assert_eq!(listener.read().items()[2].text(), format!("json.{name}"));
    }
    assert!(client.call("TTL k").integer() > 0);
}

#[test]
fn what_is_too_deep_too_big_or_too_slow_is_refused() {
    let (_server, mut client) = with_shop();
    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    client.check(["JSON.SET", "deep", "$", &nested(100_000)], "-recursion limit exceeded at line 1 column 128");
    client.check(["JSON.SET", "deep", "$", &nested(127)], "OK");
    let innermost = format!("${}", "[0]".repeat(126));
    client.check(["JSON.ARRAPPEND", "deep", &innermost, "[]"], "-ERR recursion limit exceeded");
    client.check("JSON.SET deep $[0][0] [[]]", "OK");
    client.check(["JSON.MERGE", "deep", "$[0]", &nested(127)], "-ERR recursion limit exceeded");
    client.check(["JSON.SET", "deep", "$", &nested(127)], "OK");

    let explosive = format!("${}.missing", "..*".repeat(20));
    client.check(["JSON.GET", "deep", &explosive], "-ERR the path takes too many steps...");
    client.check(["JSON.DEL", "deep", &explosive], "-ERR the path takes too many steps...");
    let filters = |depth: usize| format!("${}{}", "..[?@".repeat(depth), "]".repeat(depth));
    assert!(!client.call(["JSON.GET", "k", &filters(32)]).is_error());
    let regex_at_the_bottom = filters(32).replacen(']', &format!("=~'{}x{}']", "(".repeat(15), ")".repeat(15)), 1);
    client.check(["JSON.SET", "tall", "$", &nested(127).replace("[]", r#"["x"]"#)], "OK");
    client.check(["JSON.GET", "tall", &regex_at_the_bottom], "-ERR the path takes too many steps...");
    assert_eq!(client.call(["JSON.ARRINDEX", "deep", "$..*", &nested(100)]).items()[25].integer(), 0);
    client.check(["JSON.GET", "deep", &filters(33)], "-ERR the path's filters are nested more than 32 deep");
    client.check(["JSON.GET", "k", &"a.".repeat(1 << 20)], "-ERR the path is longer than 1048576 bytes");
    client.check(r#"JSON.GET k $.name[?(@=~"(x{999}){999}")]"#, "-ERR the regular expression is too big");

    let many = format!("[{}]", ["0"; 2000].join(","));
    client.check(["JSON.SET", "many", "$", &many], "OK");
    let long = format!("\"{}\"", "x".repeat(1 << 20));
    client.check(["JSON.SET", "many", "$[*]", &long], "-ERR the document would take more than 1 GB");
    client.check(["JSON.SET", "many", "$[0]", &long], "OK");
    client.check(["JSON.GET", "many", &format!("$[{}]", ["0"; 5000].join(","))], "-ERR the reply would be longer...");
}

#[test]
fn a_regular_expression_is_charged_for_what_it_takes() {
    let (_server, mut client) = with_shop();
    let matching = |pattern: &str| format!("$.name[?(@=~'{}')]", pattern.replace('\\', r"\\"));
    client.check(["JSON.STRLEN", "k", &matching(&format!("(?i){}", "[A-Z]?".repeat(17)))], "[4]");
    client.check(["JSON.STRLEN", "k", &matching(&r"[\s\S]?".repeat(17))], "[4]");
    let folded = matching(&format!("(?i){}", r"[\s\S]?".repeat(17)));
    client.check(["JSON.STRLEN", "k", &folded], "-ERR the regular expression is too big");

    // It has many states, of which few are alive at once.
    client.check(["JSON.SET", "k", "name", &format!("\"é{} z\"", "a".repeat(50_000))], "OK");
    client.check(["JSON.STRLEN", "k", &matching(r"\b(z|y{9000})\b")], "[50004]");
}

#[test]
fn a_write_with_many_places_cannot_multiply_its_memory() {
    let (_server, mut client) = with_shop();
    let (zeros, long) = (format!("[{}]", ["0"; 1000].join(",")), format!("\"{}\"", "x".repeat(100_000)));
    client.check(["JSON.SET", "k", "$", &format!("{{{long}:{zeros}}}")], "OK");
    client.check("JSON.SET k $.*[*] 1", "-ERR the path has too many matches...");

    client.check(["JSON.SET", "k", "$", &zeros], "OK");
    let limit = client.used_memory() + 50 * support::MB;
    client.check(format!("CONFIG SET maxmemory {limit}"), "OK");
    client.check(["JSON.SET", "k", "$[*]", &long], "-OOM...");
    client.check(["JSON.SET", "k", "$[:10]", &long], "OK");
}

#[test]
fn a_deletion_needs_the_right_to_read_since_its_filter_tells_what_is_there() {
    let (_server, mut client) = with_shop();
    client.run_all(["ACL SETUSER writer on nopass +@all %W~k", "AUTH writer any"]);
    client.check("JSON.DEL k $..[?(@.price>10)]", "-NOPERM...");
    client.check("JSON.FORGET k $..[?(@.price>10)]", "-NOPERM...");
    client.check("DEL k", "1");
}
