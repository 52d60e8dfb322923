//! What a cluster client needs in order to send a command to several nodes and to join their replies.
//!
//! Nothing in the server depends on these, so they are kept here rather than in each declaration.

use crate::commands::{Command, Join};

const VARIES: &str = "nondeterministic_output";
const ORDER_VARIES: &str = "nondeterministic_output_order";
const ALL_NODES: &str = "request_policy:all_nodes";
const ALL_SHARDS: &str = "request_policy:all_shards";
const BY_KEY: &str = "request_policy:multi_shard";
const ALL_SUCCEED: &str = "response_policy:all_succeeded";
const SUM: &str = "response_policy:agg_sum";
const SPECIAL: &str = "response_policy:special";

/// Tips, and the commands that have them.
const TIPS: &[(&[&str], &str)] = &[
    (
        &[VARIES],
        "CLIENT|INFO CLIENT|LIST CLUSTER|BUMPEPOCH CLUSTER|COUNT-FAILURE-REPORTS CLUSTER|GETKEYSINSLOT CLUSTER|INFO \
         CLUSTER|LINKS CLUSTER|MYSHARDID CLUSTER|NODES CLUSTER|REPLICAS CLUSTER|SHARDS CLUSTER|SLAVES CLUSTER|SLOTS \
         CLUSTER|SYNCSLOTS DUMP HPTTL HRANDFIELD HSCAN HTTL LASTSAVE MIGRATE OBJECT|ENCODING OBJECT|FREQ \
         OBJECT|IDLETIME OBJECT|REFCOUNT PTTL SPOP SRANDMEMBER SSCAN TIME TTL XADD XAUTOCLAIM XCLAIM XINFO|CONSUMERS \
         XPENDING XTRIM ZRANDMEMBER ZSCAN",
    ),
    (
        &[ORDER_VARIES],
        "COMMAND COMMAND|DOCS COMMAND|INFO COMMAND|LIST FUNCTION|LIST HGETALL HKEYS HVALS MODULE|LIST SDIFF SINTER \
         SMEMBERS SUNION",
    ),
    (
        &[ALL_NODES, ALL_SUCCEED],
        "ACL|DELUSER ACL|SAVE ACL|SETUSER CLIENT|SETINFO CLIENT|SETNAME CONFIG|RESETSTAT CONFIG|REWRITE CONFIG|SET \
         SCRIPT|FLUSH SCRIPT|LOAD SLOWLOG|RESET COMMANDLOG|RESET",
    ),
    (&["request_policy:special"], "HOTKEYS|RESET HOTKEYS|START HOTKEYS|STOP"),
    (&[ALL_NODES, SUM], "LATENCY|RESET"),
    (&[ALL_NODES, SUM, VARIES], "COMMANDLOG|LEN SLOWLOG|LEN"),
    (&[ALL_NODES, VARIES], "COMMANDLOG|GET SLOWLOG|GET"),
    (&[VARIES, ALL_NODES, SPECIAL], "LATENCY|DOCTOR LATENCY|GRAPH LATENCY|HISTOGRAM LATENCY|HISTORY LATENCY|LATEST"),
    (
        &[ALL_SHARDS, ALL_SUCCEED],
        "FLUSHALL FLUSHDB FUNCTION|DELETE FUNCTION|FLUSH FUNCTION|LOAD FUNCTION|RESTORE MEMORY|PURGE PING",
    ),
    (&[ALL_SHARDS, "response_policy:one_succeeded"], "FUNCTION|KILL SCRIPT|KILL"),
    (&[ALL_SHARDS, "response_policy:agg_logical_and"], "SCRIPT|EXISTS"),
    (&[ALL_SHARDS, "response_policy:agg_min"], "WAIT WAITAOF"),
    (&[ALL_SHARDS, SUM], "DBSIZE"),
    (&[BY_KEY, ALL_SUCCEED], "MSETEX"),
    (&[VARIES, ALL_SHARDS], "CLUSTER|SLOT-STATS"),
    (&[ALL_SHARDS, ORDER_VARIES], "KEYS"),
    (&[ALL_SHARDS, SPECIAL, VARIES], "RANDOMKEY"),
    (&[VARIES, ALL_SHARDS, SPECIAL], "FUNCTION|STATS INFO MEMORY|DOCTOR MEMORY|MALLOC-STATS MEMORY|STATS"),
    (&[VARIES, "request_policy:special", SPECIAL], "HOTKEYS|GET SCAN"),
];

pub(super) fn of(command: &Command) -> &'static [&'static str] {
    let lists_it = |(_, names): &&(_, &str)| names.split(' ').any(|name| name == command.name());
    // A client splits a command over nodes as this server splits it over shards.
    match command.join {
        Some(Join::Array) => &[BY_KEY],
        Some(Join::Sum) => &[BY_KEY, SUM],
        Some(Join::Ok) => &[BY_KEY, ALL_SUCCEED],
        None => TIPS.iter().find(lists_it).map_or(&[], |(tips, _)| tips),
    }
}
