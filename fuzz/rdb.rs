//! RDB files and `RESTORE` payloads. What loads must then bear every kind of use.
//!
//! An input is a file if it starts as one. Any other is the body of a payload, which is given its checksum here.

use percore::rdb::{Checksum, Limits};
use percore::snapshot::loader::Distributor;

use crate::commands;
use crate::session::Session;

const VERSION: u16 = 12;

/// By the name of a type. `k` stands for the key.
const USES: &[(&str, &str)] = &[
    ("string", "PFCOUNT k; PFADD k a; PFMERGE copy k; INCRBYFLOAT k 1; BITCOUNT k; APPEND k x"),
    ("list", "LRANGE k 0 -1; LINSERT k AFTER a b; LSET k -1 x; LREM k 0 a; SORT k ALPHA; LMOVE k k LEFT RIGHT"),
    ("set", "SRANDMEMBER k -3; SADD k 1 a; SDIFF k copy; SREM k 1; SPOP k 2"),
    ("zset", "ZRANGE k 0 -1 REV; ZADD k 1 a; ZRANK k a; ZLEXCOUNT k - +; GEOPOS k a; ZUNION 2 k copy; ZPOPMIN k 2"),
    ("hash", "HRANDFIELD k -3; HSET k f0 1; HEXPIRE k 1 FIELDS 1 f0; HTTL k FIELDS 1 f1; HDEL k f1; HGETALL k"),
    (
        "stream",
        "XINFO STREAM k FULL; XINFO GROUPS k; XREVRANGE k + -; XADD k * f v; XREADGROUP GROUP g0 c0 STREAMS k >; \
         XREADGROUP GROUP g0 c0 STREAMS k 0; XPENDING k g0 - + 9; XAUTOCLAIM k g0 c1 0 0; XINFO CONSUMERS k g0; \
         XGROUP DELCONSUMER k g0 c1; XTRIM k MAXLEN 1; XINFO GROUPS k",
    ),
    ("MBbloom--", "BF.INFO k; BF.DEBUG k; BF.EXISTS k a; BF.MADD k a b c d e f g h; BF.SCANDUMP k 0; BF.SCANDUMP k 1"),
    (
        "MBbloomCF",
        "CF.INFO k; CF.INSERT k ITEMS a a a a a b c; CF.COUNT k a; CF.DEL k a; CF.COMPACT k; CF.SCANDUMP k 1",
    ),
    ("CMSk-TYPE", "CMS.INFO k; CMS.INCRBY k a 9; CMS.QUERY k a b; CMS.MERGE k 2 k k WEIGHTS 2 -1"),
    ("TopK-TYPE", "TOPK.INFO k; TOPK.ADD k a b c; TOPK.INCRBY k d 99; TOPK.COUNT k a d; TOPK.LIST k WITHCOUNT"),
    (
        "TDIS-TYPE",
        "TDIGEST.QUANTILE k 0 0.01 0.5 0.99 1; TDIGEST.CDF k -1 0 2 5 9; TDIGEST.ADD k 1 2 2; TDIGEST.RANK k 2; \
         TDIGEST.BYREVRANK k 1 3; TDIGEST.MERGE k 2 k k; TDIGEST.TRIMMED_MEAN k 0.1 0.9; TDIGEST.INFO k",
    ),
    ("TSDB-TYPE", "TS.INFO k DEBUG; TS.RANGE k - + AGGREGATION avg 7; TS.ADD k 9 1; TS.ADD k * 1; TS.DEL k 0 20"),
    (
        "vectorset",
        "VINFO k; VRANGE k - +; VEMB k e0; VLINKS k e1 WITHSCORES; VSIM k ELE e0 COUNT 1 EF 1 FILTER .n; VREM k e1; \
         VADD k VALUES 3 1 2 3 e0; VADD k VALUES 3 3 2 1 e9 M 4; VREM k e2; VREM k e0; VSIM k VALUES 3 1 1 1 COUNT 1 EF 1",
    ),
];

pub fn run(input: &[u8]) {
    let mut session = Session::new(input.len() as u8 & 2);
    if input.starts_with(b"REDIS") || input.starts_with(b"VALKEY") {
        load(&mut session, input.to_vec());
    } else {
        let sealed = [input, &VERSION.to_le_bytes()].concat();
        let payload = [&sealed[..], &Checksum::of(&sealed).value().to_le_bytes()].concat();
        session.call([&b"RESTORE"[..], b"key", b"0", &payload]);
    }
    session.check_that_values_reload();
    for key in session.call("KEYS *").items() {
        let kind = session.call([b"TYPE", key.bytes()]).text();
        let own = USES.iter().filter(|(name, _)| *name == kind).flat_map(|(_, uses)| uses.split("; "));
        for line in ["COPY k copy REPLACE", "MEMORY USAGE k", "DEBUG OBJECT k"].into_iter().chain(own) {
            let words = line.split(' ').map(|word| if word == "k" { key.bytes() } else { word.as_bytes() });
            session.call(words.collect::<Vec<_>>());
        }
    }
    session.wait(2000);
    session.check_that_values_reload();
}

fn load(session: &mut Session, file: Vec<u8>) {
    session.with_everything(move |job| {
        let config = &job.rules.config;
        let mut reader = std::io::BufReader::with_capacity(97, &file[..]);
        let mut distributor = Distributor::new(config, job.server.shard_count(), job.keys.now_ms);
        while let Ok(Some(batches)) = distributor.deal(&mut reader)
            && batches
                .iter()
                .all(|batch| batch.insert(job.keys, &job.server.series_links, &Limits::from(config), false).is_ok())
        {
        }
    });
}

/// The values that the seeds of `commands` leave, each as a payload and as a file, and one of each old encoding.
pub fn seeds() -> Vec<Vec<u8>> {
    let sessions = commands::seeds().into_iter().filter_map(|seed| commands::play(&seed));
    let payloads = sessions.flat_map(|mut session| session.dumps()).map(|(_, payload)| payload);
    let mut bodies: Vec<_> = payloads.map(|payload| payload[..payload.len() - 10].to_vec()).collect();
    bodies.retain(|body| body.len() < 2000);
    let string = |bytes: &[u8]| [&[bytes.len() as u8], bytes].concat();
    let ziplist = string(b"\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff");
    let listpack = string(b"\x0c\0\0\0\x02\0\x81a\x02\x01\x01\xff");
    let timed = string(b"\x16\0\0\0\x03\0\x81a\x02\x01\x01\xf4\0\0\0\0\0\x02\0\0\x09\xff");
    bodies.extend([10, 12, 13].map(|code| [&[code], &ziplist[..]].concat()));
    bodies.extend([16, 17, 20].map(|code| [&[code], &listpack[..]].concat()));
    bodies.extend([
        b"\x03\x01\x01a\x031.5".to_vec(),
        [b"\x09", &string(b"\x01\x01a\x01\0b\xff")[..]].concat(),
        [b"\x0b", &string(b"\x02\0\0\0\x02\0\0\0\x01\0\x02\0")[..]].concat(),
        [b"\x0e\x01", &ziplist[..]].concat(),
        [b"\x12\x02\x01\x01a\x02", &listpack[..]].concat(),
        [b"\x19\0\0\0\0\0\x02\0\0", &timed[..]].concat(),
    ]);
    let file = |body: &Vec<u8>| {
        let preamble = b"REDIS0012\xfa\x01a\x01b\xfe\0\xfb\x01\x01\xfc\0\0\0\0\0\x02\0\0\xf8\x05";
        [&preamble[..], &body[..1], b"\x01k", &body[1..], b"\xff\0\0\0\0\0\0\0\0"].concat()
    };
    let files: Vec<_> = bodies.iter().step_by(4).map(file).collect();
    [bodies, files].concat()
}
