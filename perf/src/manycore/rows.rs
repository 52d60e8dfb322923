//! The workloads.

pub const KEYS: u32 = 20_000;
pub const QUEUES: u32 = 100;
pub const VALUE_BYTES: usize = 32;
const CONNECTIONS: usize = 512;
const WORKERS: usize = 200;

/// In a command, this stands for the digest of the row's script.
pub const DIGEST: &str = "<digest>";

const AOF: &[(&str, &str)] = &[("appendonly", "yes"), ("auto-aof-rewrite-percentage", "0")];

const COPY: &str = "COPY <key> to-<key> REPLACE";
const PUBLISH: &str = "PUBLISH news @";
const PUSH: &str = "LPUSH q<queue> @";

/// A counter whose name is built from the declared key.
const COUNTER_SCRIPT: &str = "return redis.call('INCR', KEYS[1] .. ':n')";
/// As Redisson releases a lock: the name of the command that announces it is an argument.
const UNLOCK_SCRIPT: &str = "redis.call('DEL', KEYS[1]) redis.call(ARGV[1], KEYS[2], 0) return 1";
/// As BullMQ names a job: from the queue's name and a counter.
const BUILT_JOB_KEY: &str = "KEYS[1] .. ':' .. (redis.call('INCR', KEYS[1]) % 8)";

#[derive(Clone, Default)]
pub struct Row {
    pub name: &'static str,
    pub description: &'static str,
    /// Whether it is in the manual's table.
    pub is_published: bool,
    /// The first is the one whose latency is reported.
    pub groups: Vec<Group>,
    pub script: Option<String>,
    pub settings: &'static [(&'static str, &'static str)],
    pub has_replica: bool,
    pub has_workers: bool,
}

/// Connections that behave alike.
#[derive(Clone)]
pub struct Group {
    pub connections: usize,
    /// How many tasks each sends before it waits for their replies.
    pub depth: usize,
    /// Each has a weight, by which it is picked at random. A task is made of [templates](crate::template): `,` joins
    /// those that are sent together, and `;` waits for the replies so far.
    pub tasks: Vec<(u32, &'static str)>,
}

/// The usual clients, with each task as likely as the next.
fn clients(depth: usize, tasks: &[&'static str]) -> Group {
    Group { connections: CONNECTIONS, depth, tasks: tasks.iter().map(|&task| (1, task)).collect() }
}

/// `GET` and `SET`, with each of `rare_tasks` about once in a hundred.
fn get_and_set(depth: usize, rare_tasks: &[&'static str]) -> Group {
    let mut tasks = vec![(99, "GET <key>"), (99, "SET <key> @")];
    tasks.extend(rare_tasks.iter().map(|&task| (2, task)));
    Group { connections: CONNECTIONS, depth, tasks }
}

/// Twelve commands on one hash.
fn job_script(key: &str) -> String {
    format!(
        "local k = {key} for i = 1, 4 do redis.call('HSET', k, 'f' .. i, ARGV[1]) redis.call('HGET', k, 'f' .. i) \
         redis.call('HINCRBY', k, 'n', 1) end return 1"
    )
}

fn row(name: &'static str, description: &'static str, clients: Group) -> Row {
    Row { name, description, groups: vec![clients], ..Row::default() }
}

impl Row {
    fn published(self) -> Row {
        Row { is_published: true, ..self }
    }

    fn script(self, text: impl Into<String>) -> Row {
        Row { script: Some(text.into()), ..self }
    }

    fn settings(self, settings: &'static [(&'static str, &'static str)]) -> Row {
        Row { settings, ..self }
    }

    fn with_replica(self) -> Row {
        Row { has_replica: true, ..self }
    }

    fn with_one_client(mut self, tasks: &[&'static str]) -> Row {
        self.groups.push(Group { connections: 1, ..clients(1, tasks) });
        self
    }

    fn with_workers(mut self) -> Row {
        self.groups.push(Group { connections: WORKERS, ..clients(1, &["BRPOP q<queue> low<same-queue> 0"]) });
        Row { has_workers: true, ..self }
    }
}

/// In a name, `d1` and `d16` are the depth of the pipelines. It is 1 where the name does not say.
pub fn rows() -> Vec<Row> {
    [plain(), mixed(), queues(), logs(), scripts(), vec![all()]].concat()
}

fn plain() -> Vec<Row> {
    let mget = "MGET % % % % % % % % % % % % % % % % % % % %";
    let hot = ["GET <hot-key>", "SET <hot-key> @"];
    let hashes = ["HSET h<key> f<queue> @", "HGET h<key> f<queue>"];
    vec![
        row("plain/d1", "`GET` and `SET`", get_and_set(1, &[])).published(),
        row("plain/d16", "`GET` and `SET`, in pipelines", get_and_set(16, &[])).published(),
        row("plain/mget-20", "`MGET` of 20 keys", clients(1, &[mget])),
        row("plain/zipf-d16", "`GET` and `SET` with hot keys, by Zipf's law", clients(16, &hot)),
        row("plain/hashes-d16", "`HSET` and `HGET`", clients(16, &hashes)),
    ]
}

fn mixed() -> Vec<Row> {
    let watch = "WATCH <key>; GET <same-key>; MULTI, SET <same-key> @, EXEC";
    let limit = "MULTI, INCR n<key>, EXPIRE n<same-key> 60, EXEC";
    let transfer = "MULTI, DECR n<key>, INCR n<key>, EXEC";
    vec![
        row("mixed/copy-1%-d16", "1% `COPY`", get_and_set(16, &[COPY])).published(),
        row("mixed/publish-1%-d16", "1% `PUBLISH`", get_and_set(16, &[PUBLISH])).published(),
        row("mixed/watch-only", "only `WATCH` transactions, on unrelated keys", clients(1, &[watch])).published(),
        row("mixed/rate-limits", "only transactions of `INCR` and `EXPIRE`", clients(1, &[limit])),
        row("mixed/transfers", "only transactions on two keys", clients(1, &[transfer])),
        row("mixed/scan-d1", "a client that repeats `SCAN`", get_and_set(1, &[]))
            .with_one_client(&["SCAN <serial> COUNT 100"]),
        row("mixed/info-d1", "a client that polls `INFO` and `DBSIZE`", get_and_set(1, &[]))
            .with_one_client(&["INFO", "DBSIZE"])
            .published(),
    ]
}

fn queues() -> Vec<Row> {
    vec![
        row("queues/idle-workers-d16", "200 idle `BRPOP` workers", get_and_set(16, &[])).with_workers().published(),
        row("queues/fed-workers-d16", "200 workers, fed by 1% `LPUSH`", get_and_set(16, &[PUSH]))
            .with_workers()
            .published(),
    ]
}

fn logs() -> Vec<Row> {
    vec![
        row("log/aof-d1", "the AOF on", get_and_set(1, &[])).settings(AOF),
        row("log/aof-d16", "the AOF on", get_and_set(16, &[])).settings(AOF).published(),
        row("log/replica-d1", "a replica", get_and_set(1, &[])).with_replica().published(),
        row("log/events-d1", "keyspace events for expiry", get_and_set(1, &[]))
            .settings(&[("notify-keyspace-events", "Ex")]),
    ]
}

fn scripts() -> Vec<Row> {
    let job = clients(1, &["EVALSHA <digest> 1 j<client> @"]);
    let tagged_job = clients(1, &["EVALSHA <digest> 1 {j<client>} @"]);
    let unlock = clients(1, &["EVALSHA <digest> 2 l<client> ch{l<client>} PUBLISH"]);
    let counter = get_and_set(1, &["EVALSHA <digest> 1 <key>"]);
    vec![
        row("scripts/declared-jobs", "only job scripts that declare their key", job.clone())
            .script(job_script("KEYS[1]")),
        row("scripts/tagged-jobs", "only job scripts that build keys under a hash tag", tagged_job)
            .script(job_script(BUILT_JOB_KEY))
            .published(),
        row("scripts/untagged-jobs", "only job scripts that build keys with no hash tag", job)
            .script(job_script(BUILT_JOB_KEY)),
        row("scripts/unlock", "only scripts that release a lock and publish", unlock).script(UNLOCK_SCRIPT),
        row("scripts/derived-1%-d1", "1% scripts that build a key with no hash tag", counter).script(COUNTER_SCRIPT),
    ]
}

fn all() -> Row {
    let clients = get_and_set(16, &[COPY, PUBLISH, PUSH, "EVALSHA <digest> 1 {t<client>}"]);
    row("all/d16", "`COPY`, `PUBLISH`, workers, scripts and the AOF together", clients)
        .script(COUNTER_SCRIPT)
        .with_workers()
        .settings(AOF)
        .published()
}
