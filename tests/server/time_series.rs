//! Time series. The replies are those of RedisTimeSeries 1.12, and for NaN and several aggregators those of 8.8.

mod compactions;
mod files;

use support::{Client, Server};

fn with_two_series() -> (Server, Client) {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("TS.CREATE a LABELS kind heat room hall", "OK");
    client.check("TS.CREATE b LABELS kind heat", "OK");
    client.check("TS.MADD a 1 1 a 2 3 a 11 5.5 a 42 7 b 2 10 b 30 1", "[1, 2, 11, 42, 2, 30]");
    (server, client)
}

#[test]
fn samples_obey_retention_and_the_duplicate_policy() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("TS.ADD s 1000 1.5 RETENTION 100", "1000");
    client.check("TS.ADD s 1000 2", "-ERR TSDB: Error at upsert, update is not supported...");
    client.check("TS.ADD s 1000 2 ON_DUPLICATE SUM", "1000");
    client.check(
        "TS.MADD s 899 1 s 900 2 none 1 1",
        "[-ERR TSDB: Timestamp is older than retention, 900, -ERR TSDB: the key is not a TSDB key]",
    );
    client.check("TS.RANGE s - +", "[[900, 2], [1000, 3.5]]");
    client.check("TS.INCRBY s 2 TIMESTAMP 1001", "1001");
    client.check("TS.DECRBY s 0.5 TIMESTAMP 1001", "1001");
    client.check("TS.REVRANGE s - +", "[[1001, 5], [1000, 3.5]]");
    client.check("TS.ALTER s DUPLICATE_POLICY LAST LABELS a b IGNORE 5 1", "OK");
    client.check("TS.ADD s 1003 5.5", "1001");
    client.check("TS.DEL s 1001 +", "1");
    client.check("TS.GET s", "[1000, 3.5]");
    let info = client.call("TS.INFO s");
    let facts = ["totalSamples", "retentionTime", "duplicatePolicy", "labels"].map(|name| info.field(name).to_string());
    assert_eq!(facts, ["1", "100", "last", r#"[["a", "b"]]"#]);
    assert!(client.call("TS.ADD s * 1").integer() > 1_700_000_000_000);
}

#[test]
fn a_range_is_filtered_and_aggregated() {
    let (_server, mut client) = with_two_series();
    for (query, reply) in [
        ("2 11", "[[2, 3], [11, 5.5]]"),
        ("- + FILTER_BY_TS 42 1 11 FILTER_BY_VALUE 2 9 COUNT 1", "[[11, 5.5]]"),
        ("- + AGGREGATION avg 10", "[[0, 2], [10, 5.5], [40, 7]]"),
        ("- + AGGREGATION max 20 BUCKETTIMESTAMP ~ EMPTY", "[[10, 5.5], [30, NaN], [50, 7]]"),
        ("2 + ALIGN start AGGREGATION count 10", "[[2, 2], [42, 1]]"),
        ("5 1", "[]"),
    ] {
        client.check(format!("TS.RANGE a {query}"), reply);
    }
}

#[test]
fn series_are_found_by_label_across_shards() {
    let (server, mut client) = with_two_series();
    let mut resp3 = server.resp3_client();
    client.check("TS.QUERYINDEX kind=(heat,cold)", r#"["a", "b"]"#);
    client.check("TS.QUERYINDEX kind=heat room!=", r#"["a"]"#);
    resp3.check("TS.QUERYINDEX kind=heat room!=hall", r#"~["b"]"#);
    client.check("TS.MGET SELECTED_LABELS room FILTER kind=heat room=", r#"[["b", [["room", nil]], [30, 1]]]"#);
    resp3.check("TS.MGET WITHLABELS FILTER kind=heat room=", r#"{"b": [{"kind": "heat"}, [30, ,1]]}"#);
    client.check("TS.MREVRANGE - + COUNT 1 FILTER kind=heat", r#"[["a", [], [[42, 7]]], ["b", [], [[30, 1]]]]"#);
    resp3.check(
        "TS.MRANGE - 9 AGGREGATION sum 10 FILTER room=hall",
        r#"{"a": [{}, {"aggregators": ["sum"]}, [[0, ,4]]]}"#,
    );
    let grouped = "TS.MRANGE 0 2 WITHLABELS FILTER kind=heat GROUPBY kind REDUCE sum";
    client.check(
        grouped,
        r#"[["kind=heat", [["kind", "heat"], ["__reducer__", "sum"], ["__source__", "a,b"]], [[1, 1], [2, 13]]]]"#,
    );
    resp3.check(
        grouped,
        r#"{"kind=heat": [{"kind": "heat"}, {"reducers": ["sum"]}, {"sources": ["a", "b"]}, [[1, ,1], [2, ,13]]]}"#,
    );
}

#[test]
fn a_filter_may_have_many_conditions_with_the_rarest_anywhere() {
    let server = Server::percore().shards(2).start();
    let mut client = server.client();
    client.run_all((0..200).map(|n| format!("TS.CREATE s{n} LABELS all yes id {n}")));
    let common = " all=yes".repeat(500);
    client.check(format!("TS.QUERYINDEX id=(7,70){common}"), r#"["s7", "s70"]"#);
    client.check(format!("TS.QUERYINDEX{common} id=(7,70)"), r#"["s7", "s70"]"#);
    assert_eq!(client.call(format!("TS.QUERYINDEX{common}")).items().len(), 200);
}

#[test]
fn a_query_follows_keys_wherever_they_go() {
    let (_server, mut client) = with_two_series();
    for (change, found) in [
        ("TS.ALTER a LABELS kind cold", r#"["b"]"#),
        ("TS.ALTER a LABELS kind heat kind heat", r#"["a", "b"]"#),
        ("RENAME a c", r#"["b", "c"]"#),
        ("MSET b text", r#"["c"]"#),
        ("COPY c b REPLACE", r#"["b", "c"]"#),
        ("MOVE c 1", r#"["b"]"#),
        ("SWAPDB 0 1", r#"["c"]"#),
        ("PEXPIREAT c 1", "[]"),
        ("SELECT 1", r#"["b"]"#),
        ("FLUSHALL", "[]"),
    ] {
        assert!(!client.call(change).is_error(), "{change}");
        client.check("TS.QUERYINDEX kind=heat", found);
    }
}

#[test]
fn the_index_is_put_back_with_a_script_that_is_undone() {
    let (_server, mut client) = with_two_series();
    let script = "local before = #redis.call('ts.get', KEYS[1]) redis.call('del', KEYS[1]) \
        local found = redis.call(ARGV[1], 'kind=heat') return {before, found}";
    client.check(["EVAL", script, "1", "a", "ts.queryindex"], r#"[2, ["b"]]"#);
    client.check("TS.QUERYINDEX kind=heat", r#"["b"]"#);
    assert_eq!(client.info("all").number("script_guesses"), 1);
}

#[test]
fn nan_counts_only_for_the_aggregators_that_ask_for_it() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.run_all(["TS.CREATE s", "TS.MADD s 1 2 s 2 nan s 11 nan s 31 6"]);
    client.check("TS.RANGE s 2 2", "[[2, NaN]]");
    client.check("TS.RANGE s - + AGGREGATION avg 10", "[[0, 2], [30, 6]]");
    client.check("TS.RANGE s - + AGGREGATION countnan 10 EMPTY", "[[0, 1], [10, 1], [20, 0], [30, 0]]");
    client.check("TS.REVRANGE s - + AGGREGATION max,countall 10", "[[30, 6, 1], [10, NaN, 1], [0, 2, 2]]");
    client.check("TS.ADD s 2 1 ON_DUPLICATE SUM", "-ERR TSDB: Error at upsert...");
    client.check("TS.ADD s 2 1 ON_DUPLICATE FIRST", "2");
    client.check("TS.RANGE s 2 2", "[[2, 1]]");
}

#[test]
fn a_query_shows_only_the_keys_that_its_user_may_read() {
    let (_server, mut client) = with_two_series();
    client.check("ACL SETUSER guest on nopass ~b +@timeseries", "OK");
    client.check("AUTH guest any", "OK");
    client.check("TS.QUERYINDEX kind=heat", r#"["b"]"#);
}

#[test]
fn bad_input_gets_an_error_and_creates_nothing() {
    let (_server, mut client) = with_two_series();
    client.check("TS.ADD b 9223372036854775807 1", "9223372036854775807");
    for (request, error) in [
        ("TS.CREATE a", "key already exists"),
        ("TS.CREATE new RETENTION x", "Couldn't parse RETENTION"),
        ("TS.CREATE new CHUNK_SIZE 50", "CHUNK_SIZE value must be a multiple of 8..."),
        ("TS.CREATE new LABELS a x,y", "Couldn't parse LABELS"),
        ("TS.ADD new 1 inf", "invalid value"),
        ("TS.ADD new -1 1", "invalid timestamp, must be a nonnegative integer"),
        ("TS.ADD a 1 1 ON_DUPLICATE newest", "Unknown DUPLICATE_POLICY"),
        ("TS.INCRBY new 1 TIMESTAMP x", "invalid timestamp"),
        ("TS.GET new", "the key does not exist"),
        ("TS.RANGE a + -", "wrong fromTimestamp"),
        ("TS.RANGE a - + AGGREGATION avg 0", "bucketDuration must be greater than zero"),
        ("TS.RANGE a - + ALIGN start AGGREGATION avg 1", "start alignment can only be used with explicit start..."),
        ("TS.MRANGE - + AGGREGATION avg 1 EMPTY FILTER kind=heat", "too many empty buckets..."),
        ("TS.MRANGE - + FILTER kind=heat GROUPBY kind REDUCE first", "Invalid reducer type"),
        ("TS.MGET FILTER kind!=heat", "please provide at least one matcher"),
        ("TS.QUERYINDEX kind=(heat", "failed parsing labels"),
    ] {
        client.check(request, &format!("-ERR TSDB: {error}"));
    }
    client.check("DBSIZE", "2");
}
