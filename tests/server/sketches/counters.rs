//! Count-min and top-k sketches.

use super::*;

#[test]
fn estimates_are_those_of_redis() {
    for server in loaded_and_filled() {
        check_all(
            &mut server.client(),
            &[
                ("CMS.QUERY counts item:5 item:99 x", "[17, 128, 17]"),
                ("CMS.INFO counts", "[width, 30, depth, 6, count, 4950]"),
                ("TOPK.LIST top", r#"["item:33", "item:11", "item:16", "item:1", "item:4"]"#),
                ("TOPK.COUNT top item:1 item:4 item:2", "[11, 11, 0]"),
            ],
        );
    }
}

#[test]
fn count_min_sketches_merge_whole_or_not_at_all() {
    let server = launch().start();
    let mut client = server.client();
    client.run_all(["a", "b", "sum"].map(|key| format!("CMS.INITBYPROB {key} 0.001 0.01")));
    check_all(
        &mut client,
        &[
            ("CMS.INCRBY a x 5 y 1 x 1", "[5, 1, 6]"),
            ("CMS.INCRBY b x 2 y -1", "-CMS: Number cannot be negative"),
            ("CMS.INCRBY b x 2", "[2]"),
            ("CMS.MERGE sum 2 a b WEIGHTS 3 -1", "OK"),
            ("CMS.MERGE sum 2 a b WEIGHTS 1 -3", "OK"),
            ("CMS.MERGE sum 2 sum b", "OK"),
            ("CMS.MERGE sum 2 a b WEIGHTS -1 9", "-CMS: MERGE overflow"),
            ("CMS.MERGE sum 1 a WEIGHTS 4294967295", "-CMS: MERGE overflow"),
            ("CMS.MERGE sum 9223372036854775807 a", "-CMS: wrong number of keys"),
            ("CMS.MERGE sum 1 a WEIGHTS", "-CMS: wrong number of keys/weights"),
            ("CMS.MERGE sum 1 missing", "-CMS: key does not exist"),
            ("CMS.INITBYDIM other 9 9", "OK"),
            ("CMS.MERGE sum 1 other", "-CMS: width/depth is not equal"),
            ("CMS.QUERY sum x y", "[2, 1]"),
            ("CMS.INFO sum", "[width, 2000, depth, 7, count, 3]"),
            ("CMS.INCRBY a x 4294967295 y 1", "[-CMS: INCRBY overflow, 2]"),
        ],
    );
}

#[test]
fn the_top_drops_its_least_item_for_a_more_frequent_one() {
    let server = launch().start();
    let mut client = server.resp3_client();
    check_all(
        &mut client,
        &[
            ("TOPK.RESERVE top 2 100 4 1.5", "-TopK: invalid decay value..."),
            ("TOPK.RESERVE top 2 100 4 0.9", "OK"),
            ("TOPK.INCRBY top a 5 b 2 c 1 d 3", r#"[nil, nil, nil, "b"]"#),
            ("TOPK.INCRBY top a 1 a 100001 a 1", "[nil, -TopK: increment must be..."),
            ("TOPK.QUERY top a b", "[true, false]"),
            ("TOPK.LIST top WITHCOUNT", r#"["a", 6, "d", 3]"#),
            ("TOPK.INFO top", "{k: 2, width: 100, depth: 4, decay: ,0.9}"),
        ],
    );
    client.run_all([["TOPK.INCRBY", "top", "", "9", "x\0y", "8"]]);
    client.check("DEBUG RELOAD", "OK");
    client.check("TOPK.LIST top", r#"["", "x\x00y"]"#);
}

#[test]
fn frequent_items_wear_down_rare_ones_that_came_first() {
    let server = launch().start();
    let mut client = server.client();
    client.run_all(["TOPK.RESERVE one-cell 1 1 1 0.9", "TOPK.INCRBY one-cell early 30"]);
    client.run_all([format!("TOPK.ADD one-cell {}", "late ".repeat(1000).trim_end())]);
    client.check("TOPK.LIST one-cell", r#"["late"]"#);

    client.check("TOPK.RESERVE wide 300 3000 5 0.9", "OK");
    let stream =
        words(20_000, |index| if index % 2 == 0 { (index / 2 % 300).to_string() } else { format!("rare:{index}") });
    client.run_all([format!("TOPK.ADD wide {stream}")]);
    assert_eq!(sum(&mut client, format!("TOPK.QUERY wide {}", numbers(300))), 300);
}
