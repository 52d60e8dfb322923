//! Sketches that are huge, or too big.

use super::*;

#[test]
fn a_sketch_past_its_limit_is_refused() {
    let server = launch().start();
    check_all(
        &mut server.client(),
        &[
            ("CF.RESERVE key 9223372036854775807 BUCKETSIZE 1", "-ERR Insufficient memory to create filter"),
            ("CMS.INITBYDIM key 4294967296 4294967296", "-CMS: Insufficient memory to create the key"),
            ("CMS.INITBYPROB key 1e-300 0.5", "-CMS: Insufficient memory to create the key"),
            ("CMS.INITBYPROB key 0.5 1e-300", "-CMS: invalid init arguments"),
            ("TOPK.RESERVE key 1000001", "-ERR Insufficient memory to create topk data structure"),
            ("TOPK.RESERVE key 1 536870913 1 0.9", "-ERR Insufficient memory to create topk data structure"),
            ("TDIGEST.CREATE key COMPRESSION 100001", "-ERR T-Digest: allocation failed"),
            ("DBSIZE", "0"),
        ],
    );
}

const HUGE: [&str; 4] = [
    "BF.RESERVE bloom 0.01 1000000000",
    "CF.RESERVE cuckoo 1000000000",
    "CMS.INITBYDIM counts 100000000 4",
    "TOPK.RESERVE top 1000000 10000000 7 0.9",
];

#[test]
fn a_huge_sketch_takes_memory_as_it_is_written() {
    let server = launch().start();
    let mut client = server.client();
    let before = client.used_memory();
    client.run_all(HUGE);
    client.run_all(["BF.ADD bloom a", "CF.ADD cuckoo a", "CMS.INCRBY counts a 1", "TOPK.ADD top a"]);
    client.run_all(["CMS.MERGE counts 2 counts counts"]);
    client.check("CMS.QUERY counts a", "[2]");
    assert!(client.used_memory() < before + (8 << 20));
    client.run_all([format!("BF.MADD bloom {}", numbers(1000))]);
    assert!(client.call("MEMORY USAGE bloom").integer() > 24 << 20 && client.used_memory() > before + (24 << 20));
}

#[test]
fn a_sketch_is_neither_made_nor_grown_beyond_maxmemory() {
    let mut server = launch().set("maxmemory", "100mb").set("appendonly", "yes").start();
    let mut client = server.client();
    for request in HUGE {
        client.check(request, "-OOM ...");
    }
    client
        .run_all(["BF.RESERVE bloom 1e-9 2 EXPANSION 20000000", "CF.RESERVE cuckoo 8192 BUCKETSIZE 1 EXPANSION 32768"]);
    client.check("BF.MADD bloom a b c", "[1, 1, -OOM ...");
    client.check("CF.INSERT cuckoo ITEMS a a a b", "[1, 1, -1, -1]");
    client.check("CF.ADD cuckoo a", "-OOM ...");
    server.restart(&[]);
    check_all(&mut server.client(), &[("BF.MEXISTS bloom b c", "[1, 0]"), ("CF.MEXISTS cuckoo a b", "[1, 0]")]);
}
