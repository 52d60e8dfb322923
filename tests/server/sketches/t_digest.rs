//! T-digests.

use super::*;

#[test]
fn estimates_are_those_of_redis() {
    for server in loaded_and_filled() {
        check_all(
            &mut server.resp3_client(),
            &[
                (
                    "TDIGEST.QUANTILE digest 0 0.1 0.5 0.99",
                    "[,0, ,7.28185195188495, ,47.02721511010281, ,95.90217391304348]",
                ),
                ("TDIGEST.CDF digest 0 30.5 96", "[,0.0035, ,0.3312920539974624, ,0.9955]"),
                ("TDIGEST.RANK digest -1 30 97", "[-1, 326, 1000]"),
                ("TDIGEST.REVRANK digest -1 30 97", "[1000, 674, -1]"),
                ("TDIGEST.BYRANK digest 0 300 1000", "[,0, ,27.4416615450226, ,inf]"),
                ("TDIGEST.BYREVRANK digest 0 300 1000", "[,96, ,67.86926876936599, ,-inf]"),
                ("TDIGEST.TRIMMED_MEAN digest 0.1 0.8", ",42.604438584818084"),
                ("TDIGEST.INFO digest", "{Compression: 20, Capacity: 130, Merged nodes: 14, Unmerged nodes: 0, ..."),
            ],
        );
    }
}

#[test]
fn a_sole_observation_is_kept_and_answers_for_every_quantile() {
    for server in loaded_and_filled() {
        check_all(
            &mut server.client(),
            &[
                ("TDIGEST.QUANTILE sole 0 0.5", r#"["5", "5"]"#),
                ("DEBUG RELOAD", "OK"),
                ("TDIGEST.ADD sole 7", "OK"),
                ("TDIGEST.TRIMMED_MEAN sole 0 1", r#""6""#),
                ("TDIGEST.RESET sole", "OK"),
                ("TDIGEST.MIN sole", r#""nan""#),
                ("TDIGEST.RANK sole 5", "[-2]"),
            ],
        );
    }
}

#[test]
fn digests_merge_across_shards() {
    let server = launch().start();
    let mut client = server.client();
    client.run_all(["TDIGEST.CREATE a COMPRESSION 50", "TDIGEST.CREATE b", "TDIGEST.ADD a 1 2", "TDIGEST.ADD b 9"]);
    check_all(
        &mut client,
        &[
            ("TDIGEST.MERGE all 2 a b", "OK"),
            ("TDIGEST.INFO all", "[Compression, 100, ..."),
            ("TDIGEST.MERGE all 1 a", "OK"),
            ("TDIGEST.BYRANK all 0 1 2 3 4 5", r#"["1", "1", "2", "2", "9", "inf"]"#),
            ("TDIGEST.MERGE all 1 a OVERRIDE", "OK"),
            ("TDIGEST.MAX all", r#""2""#),
            ("TDIGEST.INFO all", "[Compression, 50, ..."),
            ("TDIGEST.MERGE all 2 a", "-ERR wrong number of arguments..."),
            ("TDIGEST.MERGE all 1 a b", "-ERR T-Digest: wrong keyword"),
            ("TDIGEST.MERGE new 1 new", "-ERR T-Digest: key does not exist"),
            ("TDIGEST.ADD a 3 inf", "-ERR T-Digest: val parameter needs to be a finite number"),
            ("TDIGEST.QUANTILE a 2", "-ERR T-Digest: quantile should be in [0,1]"),
            ("TDIGEST.MAX a", r#""2""#),
        ],
    );
    let last = client.pipeline(["TDIGEST.MERGE a 1 a"; 70]).pop().unwrap();
    assert_eq!(last.to_string(), "-ERR T-Digest: overflow detected");
    client.check("DEBUG RELOAD", "OK");
}

#[test]
fn a_digest_of_a_vast_weight_keeps_to_its_capacity_and_loads_again() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.run_all(["TDIGEST.CREATE a COMPRESSION 10", "TDIGEST.ADD a 1 2 3 4"]);
    client.run_all(["TDIGEST.MERGE a 1 a"; 60]);
    client.run_all((10..400).map(|value| format!("TDIGEST.ADD a {value}")));
    assert!(client.call("TDIGEST.INFO a").field("Merged nodes").integer() < 70);
    let payload = client.call("DUMP a");
    client.check([b"RESTORE", &b"b"[..], b"0", payload.bytes()], "OK");
    client.check("TDIGEST.MAX b", r#""399""#);
}
