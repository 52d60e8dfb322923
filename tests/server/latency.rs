//! The latency monitor and the commands' histograms.

use support::Server;

#[test]
fn the_monitor_records_what_reaches_its_threshold() {
    let server = Server::percore().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.check("DEBUG SLEEP 0.02", "OK");
    client.check("LATENCY LATEST", "[]");
    assert!(client.call("LATENCY DOCTOR").text().contains("is off"));

    client.pipeline(["CONFIG SET latency-monitor-threshold 10", "DEBUG SLEEP 0.02"]);
    client.check("CONFIG SET latency-monitor-threshold 0", "OK");
    let history = client.call("LATENCY HISTORY command");
    assert!(history.items().iter().any(|sample| sample.items()[1].integer() >= 19), "{history}");
    assert_eq!(client.call("LATENCY LATEST").items()[0].items()[0].text(), "command");
    assert!(client.call("LATENCY GRAPH command").text().starts_with("command - high "));
    assert!(client.call("LATENCY DOCTOR").text().contains("SLOWLOG GET"));

    client.check("LATENCY RESET command nosuch", "1");
    client.check("LATENCY HISTORY command", "[]");
    client.check("LATENCY GRAPH command", "-ERR No samples available for event 'command'");
}

#[test]
fn histograms_count_each_call_once_on_whichever_core() {
    let server = Server::percore().shards(4).start();
    let mut client = server.resp3_client();
    client.pipeline((0..100).map(|key| format!("SET {key} v")));
    client.pipeline(["MGET 1 2 3 4 5 6", "CONFIG GET port"]);
    let histograms = client.call("LATENCY HISTOGRAM set SET mget config get nosuch");
    assert_eq!(histograms.aggregate().unwrap().len(), 2 * 3, "{histograms}");
    for (name, calls) in [("set", 100), ("mget", 1), ("config|get", 1)] {
        let steps = histograms.field(name).field("histogram_usec").aggregate().unwrap();
        assert_eq!((histograms.field(name).field("calls").integer(), steps.last().unwrap().integer()), (calls, calls));
    }

    client.check(["CONFIG", "SET", "latency-tracking-info-percentiles", "0 99.5"], "OK");
    let line = client.info("latencystats").text("latency_percentiles_usec_set").to_owned();
    let (least, most) = line.strip_prefix("p0=").unwrap().split_once(",p99.5=").unwrap();
    assert!(least.parse::<f64>().unwrap() <= most.parse().unwrap(), "{line}");

    client.pipeline(["CONFIG SET latency-tracking no", "CONFIG RESETSTAT", "SET k v"]);
    client.check("LATENCY HISTOGRAM", "{}");
}
