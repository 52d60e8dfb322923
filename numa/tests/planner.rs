//! The planner on hosts that are only described.

use numa::{CpuList, Host, Nic, Plan, Request, plan};

fn list(text: &str) -> CpuList {
    text.parse().unwrap()
}

/// Node 0 is 0-5,12-17 and node 1 is 6-11,18-23. Core `n` and core `n + 12` are siblings.
fn two_sockets() -> Host {
    Host::synthetic("pack:2 [numa] l3:1 core:6 pu:2(indexes=2*12:1*2)").unwrap()
}

fn with_nic_on(node: usize) -> Host {
    Host { nics: vec![Nic { name: "eth0".into(), node: Some(node), up: true }], ..two_sockets() }
}

/// A request written as `name=value` words.
fn request(settings: &str) -> Request {
    let mut request = Request::default();
    for (name, value) in settings.split_whitespace().map(|word| word.split_once('=').unwrap()) {
        match name {
            "shards" => request.shards = Some(value.parse().unwrap()),
            "shard-cores" => request.shard_cores = Some(list(value)),
            "housekeeping-cores" => request.housekeeping_cores = Some(list(value)),
            "irq-cores" => request.irq_cores = Some(list(value)),
            "numa-nodes" => request.numa_nodes = Some(list(value)),
            "nic" => request.nic = Some(value.into()),
            "pin-cores" => request.pin = Some(value == "yes"),
            _ => panic!("no setting {name}"),
        }
    }
    request
}

fn planned(host: &Host, settings: &str) -> Plan {
    plan(host, &request(settings)).unwrap()
}

/// Expects shard, housekeeping and interrupt cores, and no warning.
#[track_caller]
fn check(host: &Host, settings: &str, expected: [&str; 3]) {
    let plan = planned(host, settings);
    assert_eq!([&plan.shard_cpus(), &plan.housekeeping, &plan.irq].map(CpuList::to_string), expected);
    assert_eq!(plan.shards.len(), plan.shard_cpus().len());
    assert_eq!(plan.warnings, [""; 0]);
}

#[test]
fn siblings_that_are_not_neighbours_get_one_shard() {
    let host = two_sockets();
    assert_eq!(host.nodes[0].cpus, list("0-5,12-17"));
    check(&host, "", ["0-11", "12-23", ""]);
    check(&host, "shard-cores= nic=", ["0-11", "12-23", ""]);
    let plan = planned(&host, "");
    assert!(plan.pinned);
    assert!(plan.shards.iter().all(|place| place.node == place.cpu / 6));
    assert_eq!([plan.memory_node(0), plan.memory_node(11)], [Some(0), Some(1)]);
}

#[test]
fn few_shards_spread_over_sockets_and_leave_whole_cores_to_housekeeping() {
    check(&two_sockets(), "shards=4", ["0-1,6-7", "2-5,8-11,14-17,20-23", ""]);
}

#[test]
fn numa_nodes_keeps_everything_to_one_socket() {
    check(&two_sockets(), "numa-nodes=1", ["6-11", "18-23", ""]);
}

#[test]
fn shards_avoid_cores_named_for_other_work() {
    check(&with_nic_on(1), "housekeeping-cores=0,12 irq-cores=11,23", ["1-10", "0,12", "11,23"]);
}

#[test]
fn interrupts_go_to_the_node_of_the_nic() {
    check(&with_nic_on(1), "", ["0-11", "12-17", "18-23"]);
    check(&with_nic_on(1), "shards=1", ["6", "0-5,12-17", "7-11,19-23"]);
}

#[test]
fn eight_nodes_fill_evenly_by_socket_node_and_cache() {
    let host = Host::synthetic("pack:2 group:4 [numa] l3:3 core:4 pu:2").unwrap();
    assert_eq!((host.nodes.len(), host.caches.len()), (8, 24));
    for count in 1..=96 {
        let cpus = planned(&host, &format!("shards={count}")).shard_cpus();
        assert_eq!(host.cores_of(&cpus).len(), count);
        let sockets = (0..2).map(|socket| host.cpus_where(|cpu| cpu.socket == socket)).collect();
        let nodes = host.nodes.iter().map(|node| node.cpus.clone()).collect();
        let caches = host.caches.iter().map(|cache| cache.cpus.clone()).collect();
        for groups in [sockets, nodes, caches] as [Vec<CpuList>; 3] {
            let loads = groups.iter().map(|group| group.intersection(&cpus).len());
            assert!(loads.clone().max().unwrap() - loads.min().unwrap() <= 1, "{count} shards on {cpus}");
        }
    }
}

#[test]
fn without_smt_housekeeping_shares_the_cores_unless_one_is_left() {
    let host = Host::synthetic("pack:1 core:4 pu:1").unwrap();
    check(&host, "", ["0-3", "0-3", ""]);
    check(&host, "shard-cores=1-3", ["1-3", "0", ""]);
    assert_eq!(planned(&host, "").memory_node(0), None);
}

#[test]
fn a_cpuset_with_holes_is_respected() {
    let host = Host { cpuset: list("1,3,13,16,20-21"), ..two_sockets() };
    check(&host, "", ["1,3,16,20-21", "13", ""]);
    check(&Host { affinity: list("0-15"), ..host }, "", ["1,3", "13", ""]);
}

#[test]
fn one_core_does_everything() {
    let host = Host::synthetic("core:1 pu:1").unwrap();
    check(&host, "", ["0", "0", ""]);
    assert_eq!(planned(&host, "shards=7").shards.len(), 7);
}

#[test]
fn a_huge_host_gets_the_most_shards_allowed() {
    assert_eq!(planned(&Host::synthetic("pack:2 core:150 pu:1").unwrap(), "").shards.len(), numa::MAX_SHARDS);
}

#[test]
fn a_quota_limits_the_count_and_unpins_unless_there_is_a_cpuset() {
    let shape = |host: &Host, settings| {
        let plan = planned(host, settings);
        (plan.shards.len(), plan.pinned)
    };
    let host = Host { quota_millicores: Some(2500), ..two_sockets() };
    assert_eq!(shape(&host, ""), (2, false));
    assert_eq!(planned(&host, "").memory_node(0), None);
    assert_eq!(shape(&host, "pin-cores=yes"), (2, true));
    assert_eq!(shape(&host, "shard-cores=4"), (1, true));
    assert_eq!(shape(&Host { cpuset: list("2-5"), ..host.clone() }, ""), (2, true));
    assert_eq!(shape(&Host { quota_millicores: Some(100), ..host }, ""), (1, false));
}

#[test]
fn an_impossible_map_is_refused_with_the_cause() {
    let mut host = Host { cpuset: list("0-20"), affinity: list("1-22"), offline: list("23"), ..with_nic_on(0) };
    host.cpus.pop();
    for (settings, cause) in [
        ("shards=0", "from 1 to 256"),
        ("shards=257", "from 1 to 256"),
        ("shard-cores=22-23", "shard-cores names core 23, which is offline"),
        ("irq-cores=24", "irq-cores names core 24, which this host does not have"),
        ("shard-cores=20-21", "core 21, which this process's cpuset forbids"),
        ("housekeeping-cores=0", "taskset"),
        ("numa-nodes=2", "node 2, which this host does not have"),
        ("numa-nodes=0 shard-cores=5-6", "core 6, which is outside numa-nodes 0"),
        ("nic=eth9", "(it has eth0)"),
    ] {
        let error = plan(&host, &request(settings)).unwrap_err().to_string();
        assert!(error.contains(cause), "{settings}: {error}");
    }
}

#[test]
fn a_node_with_memory_alone_takes_no_shard() {
    let host = Host::synthetic("[numa(indexes=2,0,1)] pack:2 [numa] core:2 pu:1").unwrap();
    let bare = host.nodes.iter().find(|node| node.cpus.is_empty()).unwrap().id;
    assert!(planned(&host, "").shards.iter().all(|place| place.node != bare));
    assert!(plan(&host, &request(&format!("numa-nodes={bare}"))).unwrap_err().to_string().contains("no cores"));
}

#[test]
fn a_poor_map_is_told_how_to_mend() {
    for (settings, remedy) in [
        ("shard-cores=6-7,18", "Set shard-cores 6-7,"),
        ("shard-cores=6-7 shards=5", "Set shards 2."),
        ("shard-cores=0-11 housekeeping-cores=0", "Choose from 12-23."),
        ("irq-cores=12", "Choose from 6-11,18-23."),
        ("numa-nodes=0", "Use numa-nodes 1."),
        ("shard-cores=6 pin-cores=no", "Set pin-cores yes"),
    ] {
        let warnings = planned(&with_nic_on(1), settings).warnings;
        assert!(matches!(&warnings[..], [one] if one.contains(remedy)), "{settings}: {warnings:?}");
    }
}

#[test]
fn a_bad_description_is_an_error() {
    assert!(Host::synthetic("sockets please").is_err());
    assert!(Host::from_xml(concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml")).is_err());
}
