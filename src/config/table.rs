//! Every setting, declared once. The file, the flags, `CONFIG` and `docs/settings.md` all come from this table.
//!
//! A row starts with its [`State`]. After a change here, `UPDATE_DOCS=1 cargo test --test server docs` rewrites the page.

use std::path::PathBuf;

use numa::{CpuList, MAX_SHARDS};

use super::Directives;
use super::choices::*;
use super::compound::*;
use super::events::{EventClasses, Letters};
use super::setting::{Flag, Setting, State, settings};
use super::syntax::*;
use super::time_series::*;

const INT: i64 = i32::MAX as i64;
const LONG: i64 = i64::MAX;
const MIB: i64 = 1 << 20;
const COUNT: Integer = Integer(0, LONG);
const PORT: Integer = Integer(0, 65535);
const HOSTNAME: HostText =
    HostText { punctuation: "-.", len_limit: 256, kind: "Hostnames", alphabet: "hyphens or dots" };
const ADDRESS: HostText =
    HostText { punctuation: "-.:_%", len_limit: 46, kind: "Addresses", alphabet: "hyphens, dots or colons" };
/// Offsets into a request are 32 bits wide.
const REQUEST_SIZE: Clamped<Bytes> = Clamped(Bytes(MIB), 0, u32::MAX as usize);

settings! {
    "Cores and memory placement" {
        /// The number of shards, which may exceed the cores. `auto` is one for each usable physical core.
        Works "shards" => shards: Option<usize> = "auto", Auto(Integer(1, MAX_SHARDS as i64)), Fixed, Extra;
        /// The cores that run shards. Planned from the topology if empty.
        Works "shard-cores" => shard_cores: Option<CpuList> = "", Optional(List), Fixed, Extra;
        /// The cores for syncing, snapshot writing and freeing. Planned if empty.
        Works "housekeeping-cores" => housekeeping_cores: Option<CpuList> = "", Optional(List), Fixed, Extra;
        /// The cores that `percore tune` gives the NIC's interrupts to. Planned if empty.
        Works "irq-cores" => irq_cores: Option<CpuList> = "", Optional(List), Fixed, Extra;
        /// The network interface that clients arrive on.
        Works "nic" => nic: Option<String> = "", Optional(Text), Fixed, Extra;
        /// Keeps the shards to these NUMA nodes.
        Works "numa-nodes" => numa_nodes: Option<CpuList> = "", Optional(List), Fixed, Extra;
        /// Pins each thread to its core. `auto` does so, but not under a CPU quota without a cpuset, nor on a crowded core.
        Works "pin-cores" => pin_cores: Option<bool> = "auto", Auto(YesNo), Fixed, Extra;
        /// The kernel interface for sockets. `auto` is io_uring where it is allowed, and epoll elsewhere.
        Works "io-backend" => io_backend: IoBackend = "auto", OneOf, Fixed, Extra;
        /// The longest time, in microseconds, that a core polls for work before it sleeps.
        Works "busy-poll-us" => busy_poll_us: u32 = "50", Integer(0, 1_000_000);
        /// How many connections start on one lightly loaded core, if opened between requests. It has no effect on later moves.
        Works "gather-connections" => gather_connections: usize = "8", Integer(0, INT);
        /// Asks for transparent huge pages for the shards' memory.
        Works "huge-pages" => huge_pages: bool = "yes", YesNo, Fixed, Extra;
        /// A NUMA node with memory alone, such as CXL, that takes the big values.
        Works "memory-tier-node" => memory_tier_node: Option<u32> = "", Optional(Integer(0, 1023)), Fixed, Extra;
        /// The size from which a value goes to `memory-tier-node`.
        Works "memory-tier-min-size" => memory_tier_min_bytes: usize = "4kb", Bytes(1024), Fixed, Extra;
        /// Stands for `shard-cores` if that is empty. Absent cores are left out, here and in the next two.
        Works "server-cpulist" | "server_cpulist" => server_cpulist: Option<CpuList> = "", Optional(List), Fixed;
        /// With `bgsave-cpulist`, stands for `housekeeping-cores` if that is empty.
        Works "bio-cpulist" | "bio_cpulist" => bio_cpulist: Option<CpuList> = "", Optional(List), Fixed;
        /// With `bio-cpulist`, stands for `housekeeping-cores` if that is empty.
        Works "bgsave-cpulist" | "bgsave_cpulist" => bgsave_cpulist: Option<CpuList> = "", Optional(List), Fixed;
        /// There is no rewriting process to place.
        NoEffect "aof-rewrite-cpulist" | "aof_rewrite_cpulist" => aof_rewrite_cpulist: String = "", Text, Fixed;
        /// Every shard does its own I/O.
        NoEffect "io-threads" => io_threads: u16 = "1", Integer(1, 256), Fixed;
        /// Every shard does its own I/O.
        NoEffect "io-threads-always-active" => io_threads_always_active: bool = "no", YesNo, Hidden;
        /// Whether a reply copies its value is not tunable.
        NoEffect "min-io-threads-avoid-copy-reply" => min_io_threads_avoid_copy_reply: u32 =
            "7", Integer(0, INT), Hidden;
        /// Whether a reply copies its value is not tunable.
        NoEffect "min-string-size-avoid-copy-reply" => min_string_size_avoid_copy_reply: u32 =
            "16384", Integer(0, INT), Hidden;
        /// Whether a reply copies its value is not tunable.
        NoEffect "min-string-size-avoid-copy-reply-threaded" => min_string_size_avoid_copy_reply_threaded: u32 =
            "65536", Integer(0, INT), Hidden;
        /// A pipeline is always parsed ahead, and its keys are prefetched in batches.
        NoEffect "lookahead" => lookahead: u32 = "16", Integer(1, INT);
        /// A whole batch is always prefetched.
        NoEffect "prefetch-batch-max-size" => prefetch_batch_max_size: u8 = "16", Integer(0, 128);
        /// See `huge-pages`.
        NoEffect "disable-thp" => disable_thp: bool = "yes", YesNo, Fixed;
        /// The allocator is not jemalloc.
        NoEffect "jemalloc-bg-thread" => jemalloc_bg_thread: bool = "yes", YesNo;
    }

    "Connections" {
        /// The addresses to listen on. One with a leading `-` is skipped if the host lacks it.
        Works "bind" => bind: Vec<BindAddress> = "* -::*", Parts;
        /// The TCP port, or 0 for none.
        Works "port" => port: u16 = "6379", PORT;
        /// The length of the kernel's queue of connections not yet accepted.
        Works "tcp-backlog" => tcp_backlog: i32 = "511", Integer(0, INT), Fixed;
        /// A Unix socket to listen on.
        Works "unixsocket" => unixsocket: Option<PathBuf> = "", Optional(Text), Fixed;
        /// The Unix socket's permissions, or 0 to leave them to the umask.
        Works "unixsocketperm" => unixsocketperm: u32 = "0", Octal, Fixed;
        /// The group that owns the Unix socket.
        Works "unixsocketgroup" => unixsocketgroup: Option<String> = "", Optional(Text), Fixed, Extra;
        /// Closes a connection after this many idle seconds, or never if 0.
        Works "timeout" => timeout_secs: u32 = "0", Integer(0, INT);
        /// The idle seconds before TCP probes a peer, or 0 for no probes.
        Works "tcp-keepalive" => tcp_keepalive_secs: u32 = "300", Integer(0, INT);
        /// The most connections at a time.
        Works "maxclients" => maxclients: usize = "10000", Integer(1, u32::MAX as i64);
        /// The longest argument, and the longest string value.
        Works "proto-max-bulk-len" => proto_max_bulk_len: usize = "512mb", REQUEST_SIZE;
        /// Closes a connection that has sent this much that has not run yet.
        Works "client-query-buffer-limit" => client_query_buffer_limit: usize = "1gb", REQUEST_SIZE;
        /// Closes a `normal`, `replica` or `pubsub` client whose unsent replies pass the hard limit, or stay over the
        /// soft one for so many seconds.
        Works "client-output-buffer-limit" => client_output_buffer_limit: OutputLimits =
            "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Parts;
        /// The local address of outgoing connections.
        Works "bind-source-addr" => bind_source_addr: Option<String> = "", Optional(Text);
        /// A mark on the listening sockets, for firewall and routing rules.
        Refused "socket-mark-id" => socket_mark_id: u32 = "0", Integer(0, u32::MAX as i64), Fixed;
        /// Offers Multipath TCP to clients.
        NotBuilt "mptcp" => mptcp: bool = "no", YesNo, Fixed, Extra;
        /// The port for RDMA.
        NotBuilt "rdma-port" => rdma_port: u16 = "0", PORT;
        /// The addresses for RDMA.
        NotBuilt "rdma-bind" => rdma_bind: Vec<BindAddress> = "", Parts;
        /// The size of an RDMA connection's buffer.
        NotBuilt "rdma-rx-size" => rdma_rx_size: u32 = "1048576", Integer(64 << 10, 16 * MIB), Fixed, Extra;
        /// The interrupt vector for RDMA.
        NotBuilt "rdma-completion-vector" => rdma_completion_vector: i32 = "-1", Integer(-1, 1024), Fixed, Extra;
        /// The zone that `INFO server` and `HELLO` name, so that clients can prefer a near server.
        Works "availability-zone" => availability_zone: Option<String> = "", Optional(Text);
        /// The server always calls itself Redis.
        NoEffect "extended-redis-compatibility" => extended_redis_compatibility: bool = "no", YesNo;
        /// Connections are accepted as they come.
        NoEffect "max-new-connections-per-cycle" => max_new_connections_per_cycle: usize = "10", COUNT;
        /// Connections are accepted as they come.
        NoEffect "max-new-tls-connections-per-cycle" => max_new_tls_connections_per_cycle: usize = "1", COUNT;
    }

    "Access" {
        /// Turns away clients from other hosts while the default user has no password.
        Works "protected-mode" => protected_mode: bool = "yes", YesNo;
        /// The default user's password.
        Works "requirepass" => requirepass: Option<Vec<u8>> = "", Optional(Text), Secret;
        /// The file that holds the users, for `ACL LOAD` and `ACL SAVE`.
        Works "aclfile" => aclfile: Option<PathBuf> = "", Optional(Text), Fixed;
        /// The most entries in `ACL LOG`.
        Works "acllog-max-len" => acllog_max_len: usize = "128", Integer(0, LONG);
        /// The channels that a new user may use.
        Works "acl-pubsub-default" => acl_pubsub_default: ChannelDefault = "resetchannels", OneOf;
        /// Who may change the settings that choose where the server writes.
        Works "enable-protected-configs" => enable_protected_configs: Guard = "no", OneOf, Fixed;
        /// Who may run `DEBUG`.
        Works "enable-debug-command" => enable_debug_command: Guard = "no", OneOf, Fixed;
        /// Modules cannot be loaded.
        NoEffect "enable-module-command" => enable_module_command: Guard = "no", OneOf, Fixed;
    }

    "TLS" {
        /// The port for TLS, or 0 for none.
        Works "tls-port" => tls_port: u16 = "0", PORT, Fixed;
        /// The server's certificate chain, in PEM.
        Works "tls-cert-file" => tls_cert_file: Option<PathBuf> = "", Optional(Text);
        /// The server's private key, in PEM.
        Works "tls-key-file" => tls_key_file: Option<PathBuf> = "", Optional(Text);
        /// The authorities that sign clients' certificates, in PEM.
        Works "tls-ca-cert-file" => tls_ca_cert_file: Option<PathBuf> = "", Optional(Text);
        /// A directory of such authorities.
        Works "tls-ca-cert-dir" => tls_ca_cert_dir: Option<PathBuf> = "", Optional(Text);
        /// Whether a client must show a certificate.
        Works "tls-auth-clients" => tls_auth_clients: ClientAuth = "yes", OneOf;
        /// Logs a client in as the user that this field of its certificate names.
        Works "tls-auth-clients-user" => tls_auth_clients_user: CertificateUser = "off", OneOf;
        /// The seconds between looks for a renewed certificate, on a server that starts with one. With 0, only `CONFIG SET` loads one.
        Works "tls-auto-reload-interval" => tls_auto_reload_interval_secs: u32 = "0", Integer(0, INT);
        /// The versions allowed, out of `TLSv1`, `TLSv1.1`, `TLSv1.2` and `TLSv1.3`. The last two if empty.
        Works "tls-protocols" => tls_protocols: String = "", Text;
        /// The cipher suites allowed in TLS 1.3, separated by colons.
        Works "tls-ciphersuites" => tls_ciphersuites: String = "", Text;
        /// Picks the cipher suite by the server's order, not the client's.
        Works "tls-prefer-server-ciphers" => tls_prefer_server_ciphers: bool = "no", YesNo;
        /// Lets clients resume sessions.
        Works "tls-session-caching" => tls_session_caching: bool = "yes", YesNo;
        /// The most sessions kept for clients that resume without tickets.
        Works "tls-session-cache-size" => tls_session_cache_size: usize = "20480", Integer(0, INT);
        /// The seconds for which a session can be resumed.
        Works "tls-session-cache-timeout" => tls_session_cache_timeout_secs: u32 = "300", Integer(0, INT);
        /// The ciphers allowed up to TLS 1.2, as an OpenSSL cipher string.
        Works "tls-ciphers" => tls_ciphers: String = "", Text;
        /// The parameters for the DHE ciphers, in PEM. OpenSSL chooses them if empty.
        Works "tls-dh-params-file" => tls_dh_params_file: Option<PathBuf> = "", Optional(Text);
        /// The passphrase of an encrypted `tls-key-file`.
        Works "tls-key-file-pass" => tls_key_file_pass: Option<Vec<u8>> = "", Optional(Text), Secret;
        /// The certificate for links to other servers.
        Works "tls-client-cert-file" => tls_client_cert_file: Option<PathBuf> = "", Optional(Text);
        /// The private key for links to other servers.
        Works "tls-client-key-file" => tls_client_key_file: Option<PathBuf> = "", Optional(Text);
        /// The passphrase of an encrypted `tls-client-key-file`.
        Works "tls-client-key-file-pass" => tls_client_key_file_pass: Option<Vec<u8>> = "", Optional(Text), Secret;
        /// Uses TLS on the link to the master.
        Works "tls-replication" => tls_replication: bool = "no", YesNo;
        /// Uses TLS on the cluster bus.
        Works "tls-cluster" => tls_cluster: bool = "no", YesNo;
    }

    "Process and log" {
        /// Detaches from the terminal, unless a supervisor is in use.
        Works "daemonize" => daemonize: bool = "no", YesNo, Fixed;
        /// The supervisor to tell when the server is ready.
        Works "supervised" => supervised: Supervisor = "no", OneOf, Fixed;
        /// A file that holds the process id while the server runs. A daemon's default is `/var/run/redis.pid`.
        Works "pidfile" => pidfile: Option<PathBuf> = "", Optional(Text), Fixed;
        /// The working directory, which holds the data files.
        Works "dir" => dir: PathBuf = ".", Text, Protected, NotWhileLoading;
        /// The least severe lines that are logged.
        Works "loglevel" => loglevel: LogLevel = "notice", OneOf;
        /// The log's file, or standard output if empty. It is opened for each line, so it can be rotated.
        Works "logfile" => logfile: Option<PathBuf> = "", Optional(Text), Protected;
        /// Redis's line format, `name=value` pairs, or one JSON object a line.
        Works "log-format" => log_format: LogFormat = "legacy", OneOf;
        /// How a line gives its time. `legacy` is Redis's form, but ISO 8601 in JSON.
        Works "log-timestamp-format" => log_timestamp_format: LogTimeFormat = "legacy", OneOf;
        /// Also logs to syslog.
        Works "syslog-enabled" => syslog_enabled: bool = "no", YesNo, Fixed;
        /// The program's name in syslog.
        Works "syslog-ident" => syslog_ident: String = "redis", Text, Fixed;
        /// The facility in syslog.
        Works "syslog-facility" => syslog_facility: SyslogFacility = "local0", OneOf, Fixed;
        /// What SIGINT does, as options of `SHUTDOWN`.
        Works "shutdown-on-sigint" => shutdown_on_sigint: ShutdownOptions = "default", Parts;
        /// What SIGTERM does, as options of `SHUTDOWN`.
        Works "shutdown-on-sigterm" => shutdown_on_sigterm: ShutdownOptions = "default", Parts;
        /// The seconds that a shutdown waits for replicas to catch up.
        Works "shutdown-timeout" => shutdown_timeout_secs: u32 = "10", Integer(0, INT);
        /// Sets the process's score with the kernel's out-of-memory killer.
        Works "oom-score-adj" => oom_score_adj: OomScoreAdjust = "no", OneOf;
        /// The scores for `oom-score-adj`. The third is unused, since there is no background process.
        Works "oom-score-adj-values" => oom_score_adj_values: [i16; 3] = "0 200 800", Parts;
        /// There is no periodic tick to tune.
        NoEffect "hz" => hz: usize = "10", Clamped(Integer(0, INT), 1, 500);
        /// There is no periodic tick to tune.
        NoEffect "dynamic-hz" => dynamic_hz: bool = "yes", YesNo;
        /// Logs the `PID:` line that Redis prints beside its logo. There is no logo.
        Works "always-show-logo" => always_show_logo: bool = "no", YesNo, Fixed;
        /// The process keeps its command line as its title.
        NoEffect "set-proc-title" => set_proc_title: bool = "yes", YesNo, Fixed;
        /// The process keeps its command line as its title.
        NoEffect "proc-title-template" => proc_title_template: String = "{title} {listen-addr} {server-mode}", Text;
        /// Strings always compare as bytes.
        NoEffect "locale-collate" => locale_collate: String = "", Text;
        /// No warning stops the start.
        NoEffect "ignore-warnings" => ignore_warnings: String = "", Text;
        /// There is no crash report with keys and values in it.
        NoEffect "hide-user-data-from-log" => hide_user_data_from_log: bool = "no", YesNo;
        /// A crash always logs its message.
        NoEffect "crash-log-enabled" => crash_log_enabled: bool = "yes", YesNo;
        /// A crash never tests the memory.
        NoEffect "crash-memcheck-enabled" => crash_memcheck_enabled: bool = "yes", YesNo;
        /// A crash always aborts.
        NoEffect "use-exit-on-panic" => use_exit_on_panic: bool = "no", YesNo, Hidden;
        /// There is no watchdog.
        NoEffect "watchdog-period" => watchdog_period_ms: u32 = "0", Integer(0, INT), Hidden;
        /// A release build has no optional assertions.
        NoEffect "enable-debug-assert" => enable_debug_assert: bool = "no", YesNo, Fixed, Extra, Hidden;
        /// There is no crash report to put it in.
        NoEffect "debug-context" => debug_context: String = "", Text, Hidden;
    }

    "Data" {
        /// The number of databases.
        Works "databases" => databases: usize = "16", Integer(1, 65536), Fixed;
        /// The most fields in a packed hash.
        Works "hash-max-listpack-entries" | "hash-max-ziplist-entries" => hash_max_listpack_entries: usize = "512", COUNT;
        /// The longest field or value in a packed hash.
        Works "hash-max-listpack-value" | "hash-max-ziplist-value" => hash_max_listpack_value: usize = "64", Bytes(0);
        /// The most elements in a list's block, or from -1 to -5 for blocks of 4, 8, 16, 32 or 64 KB.
        Works "list-max-listpack-size" | "list-max-ziplist-size" => list_max_listpack_size: i32 =
            "-2", Integer(-INT - 1, INT);
        /// The most members in a packed set of integers.
        Works "set-max-intset-entries" => set_max_intset_entries: usize = "512", COUNT;
        /// The most members in a packed set of strings.
        Works "set-max-listpack-entries" => set_max_listpack_entries: usize = "128", COUNT;
        /// The longest member in a packed set.
        Works "set-max-listpack-value" => set_max_listpack_value: usize = "64", Bytes(0);
        /// The most members in a packed sorted set.
        Works "zset-max-listpack-entries" | "zset-max-ziplist-entries" => zset_max_listpack_entries: usize = "128", COUNT;
        /// The longest member in a packed sorted set.
        Works "zset-max-listpack-value" | "zset-max-ziplist-value" => zset_max_listpack_value: usize = "64", Bytes(0);
        /// The size at which a HyperLogLog turns dense.
        Works "hll-sparse-max-bytes" => hll_sparse_max_bytes: usize = "3000", Bytes(0);
        /// The most bytes in a stream's block, or 0 for no limit.
        Works "stream-node-max-bytes" => stream_node_max_bytes: usize = "4096", Bytes(0);
        /// The most entries in a stream's block, or 0 for no limit.
        Works "stream-node-max-entries" => stream_node_max_entries: usize = "100", Integer(0, LONG);
        /// The seconds for which a new stream remembers the id of an idempotent `XADD`.
        Works "stream-idmp-duration" => stream_idmp_duration_secs: u64 = "100", Integer(1, 86_400);
        /// The most such ids that a new stream remembers for each producer.
        Works "stream-idmp-maxsize" => stream_idmp_maxsize: u64 = "100", Integer(1, 10_000);
        /// The indices in each slice of a new array: a power of two.
        Works "array-slice-size" => array_slice_size: usize = "4096", Integer(256, 65_536);
        /// The most elements in a sparse slice of an array, or 0 for no sparse slices.
        Works "array-sparse-kmax" => array_sparse_kmax: usize = "10", Integer(0, 256);
        /// The elements at which a dense slice turns sparse again. It is less than `array-sparse-kmax`.
        Works "array-sparse-kmin" => array_sparse_kmin: usize = "5", Integer(0, 256);
        /// Stops expiry and eviction while a tool copies data in.
        Refused "import-mode" => import_mode: bool = "no", YesNo;
        /// Gives `SCAN` the same order on every server.
        NotBuilt "hash-seed" => hash_seed: Option<Vec<u8>> = "", Optional(Text), Fixed, Extra, Secret;
        /// Whether `SCAN` and `RANDOMKEY` delete the expired keys that they meet inside a transaction or a script.
        Works "lazyexpire-nested-arbitrary-keys" => lazyexpire_nested_arbitrary_keys: bool = "yes", YesNo, Hidden;
        /// Lists are not compressed.
        NoEffect "list-compress-depth" => list_compress_depth: u32 = "0", Integer(0, INT);
        /// Tables grow one segment at a time, and are never rehashed whole.
        NoEffect "activerehashing" => activerehashing: bool = "yes", YesNo;
        /// No command starts a thread.
        NoEffect "vset-force-single-threaded-execution" => vset_force_single_threaded_execution: bool = "no", YesNo;
    }
    "Bloom and cuckoo filters" {
        /// The error rate of a Bloom filter that is created without one.
        Works "bf-error-rate" => bf_error_rate: f64 = "0.01", Fraction;
        /// The capacity of a Bloom filter that is created without one.
        Works "bf-initial-size" => bf_initial_size: i64 = "100", Integer(1, 1 << 30);
        /// The expansion of a Bloom filter that is created without one. With 0 it does not grow.
        Works "bf-expansion-factor" => bf_expansion_factor: i64 = "2", Integer(0, 32768);
        /// The capacity of a cuckoo filter that is created without one. It gets two buckets at least.
        Works "cf-initial-size" => cf_initial_size: u64 = "1024", Integer(2, 1 << 30);
        /// The bucket size of a cuckoo filter that is created without one.
        Works "cf-bucket-size" => cf_bucket_size: u8 = "2", Integer(1, 255);
        /// How many items a cuckoo filter moves aside for a new one before it grows, if it is created without that number.
        Works "cf-max-iterations" => cf_max_iterations: u16 = "20", Integer(1, 65535);
        /// The expansion of a cuckoo filter that is created without one. With 0 it does not grow.
        Works "cf-expansion-factor" => cf_expansion_factor: u16 = "1", Integer(0, 32768);
        /// A cuckoo filter that has so many layers refuses requests to add items.
        Works "cf-max-expansions" => cf_max_expansions: u64 = "32", Integer(1, 65536);
    }

    "Time series" {
        /// The retention period of a new series in milliseconds, or 0 to keep all.
        Works "ts-retention-policy" => ts_retention_ms: u64 = "0", COUNT;
        /// The duplicate policy of a new series, and of one from a file that gives it none.
        Works "ts-duplicate-policy" => ts_duplicate_policy: DuplicatePolicy = "block", OneOf;
        /// The chunk size of a new series.
        Works "ts-chunk-size-bytes" => ts_chunk_size_bytes: usize = "4096", ChunkSize;
        /// The encoding of a new series.
        Works "ts-encoding" => ts_encoding: ChunkEncoding = "compressed", OneOf;
        /// The milliseconds in the `IGNORE` of a new series.
        Works "ts-ignore-max-time-diff" => ts_ignore_max_time_diff_ms: u64 = "0", COUNT;
        /// The change in the `IGNORE` of a new series.
        Works "ts-ignore-max-val-diff" => ts_ignore_max_val_diff: f64 = "0", Difference;
        /// The compactions of a series that a sample creates. Times end in `m` (ms), `s`, `M` (minutes), `h` or `d`.
        Works "ts-compaction-policy" => ts_compaction_policy: Vec<DefaultCompaction> = "", CompactionPolicy;
        /// A query by filter reads only this node.
        NoEffect "ts-num-threads" => ts_num_threads: u8 = "3", Integer(1, 16);
        /// A query by filter reads only this node.
        NoEffect "ts-libmr-protocol" => ts_libmr_protocol: String = "INTERNAL", Text;
    }

    "Scripts, notifications and monitoring" {
        /// The milliseconds that a script runs before other clients get `-BUSY`, or 0 for ever.
        Works "busy-reply-threshold" | "lua-time-limit" => busy_reply_threshold_ms: u64 = "5000", Integer(0, LONG);
        /// The most that one Lua interpreter may hold, with the reply that it is making. Over 2gb acts as 2gb.
        Works "lua-memory-limit" => lua_memory_limit: usize = "1gb", Bytes(MIB);
        /// Refuses a script any key that is not in its `KEYS`, so that unproven scripts run in parallel with no guess.
        Works "lua-strict-keys" => lua_strict_keys: bool = "no", YesNo;
        /// Scripts never get `getfenv`, `setfenv` or `newproxy`.
        NoEffect "lua-enable-deprecated-api" | "lua-enable-insecure-api" => lua_enable_deprecated_api: bool =
            "no", YesNo, Fixed, Hidden;
        /// The classes of keyspace notification to publish.
        Works "notify-keyspace-events" => notify_keyspace_events: EventClasses = "", Letters;
        /// The most keys remembered for client-side caching, or 0 for no limit.
        Works "tracking-table-max-keys" => tracking_table_max_keys: usize = "1000000", COUNT;
        /// The microseconds from which a command enters the slow log, or -1 for never.
        Works "slowlog-log-slower-than" | "commandlog-execution-slower-than" => slowlog_log_slower_than_us: i64 =
            "10000", Integer(-1, LONG);
        /// The most entries in the slow log.
        Works "slowlog-max-len" | "commandlog-slow-execution-max-len" => slowlog_max_len: usize =
            "128", Integer(0, LONG);
        /// The most words that an entry keeps of its command.
        Works "slowlog-entry-max-argc" => slowlog_entry_max_argc: usize = "32", Integer(2, INT);
        /// The most bytes that an entry keeps of each word.
        Works "slowlog-entry-max-string-len" => slowlog_entry_max_string_len: usize = "128", Integer(1, LONG);
        /// The bytes beyond which a request enters `COMMANDLOG`, or -1 for never.
        Works "commandlog-request-larger-than" => commandlog_request_larger_than_bytes: i64 =
            "1048576", Integer(-1, LONG);
        /// The most large requests in `COMMANDLOG`.
        Works "commandlog-large-request-max-len" => commandlog_large_request_max_len: usize = "128", Integer(0, LONG);
        /// The bytes of reply beyond which a command enters `COMMANDLOG`, or -1 for never.
        Works "commandlog-reply-larger-than" => commandlog_reply_larger_than_bytes: i64 = "1048576", Integer(-1, LONG);
        /// The most large replies in `COMMANDLOG`.
        Works "commandlog-large-reply-max-len" => commandlog_large_reply_max_len: usize = "128", Integer(0, LONG);
        /// Adds the memory of each type's keys to `INFO keysizes`. `CONFIG SET` can only turn it off.
        Works "key-memory-histograms" => key_memory_histograms: bool = "no", YesNo;
        /// The milliseconds from which `LATENCY` records an event, or 0 for never.
        Works "latency-monitor-threshold" => latency_monitor_threshold_ms: u64 = "0", Integer(0, LONG);
        /// Keeps a histogram of each command's latency.
        Works "latency-tracking" => latency_tracking: bool = "yes", YesNo;
        /// The percentiles in `INFO latencystats`.
        Works "latency-tracking-info-percentiles" => latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Parts;
        /// For measuring its cost: `no` leaves commands uncounted and untimed, with no slow log and no hot keys.
        Works "command-accounting" => command_accounting: bool = "yes", YesNo, Hidden;
        /// The port for Prometheus's metrics and for health checks, on the addresses of `bind`, or 0 for none.
        Works "metrics-port" => metrics_port: u16 = "0", PORT, Fixed, Extra;
    }

    "Memory limit" {
        /// The most memory for data, or 0 for no limit. A percentage is of the control group's memory, or else the host's.
        Works "maxmemory" => maxmemory: MemoryShare = "0", MemoryLimit;
        /// Which keys to evict at the limit.
        Works "maxmemory-policy" => maxmemory_policy: EvictionPolicy = "noeviction", OneOf;
        /// The keys compared for each eviction.
        Works "maxmemory-samples" => maxmemory_samples: usize = "5", Integer(1, 64);
        /// The most memory for all connections' buffers, or 0 for no limit.
        Works "maxmemory-clients" => maxmemory_clients: MemoryShare = "0", BytesOrPercent;
        /// Eviction is always in short slices, and writers wait if they outrun it.
        NoEffect "maxmemory-eviction-tenacity" => maxmemory_eviction_tenacity: u8 = "10", Integer(0, 100);
        /// How slowly a key's frequency counter rises.
        Works "lfu-log-factor" => lfu_log_factor: u32 = "10", Integer(0, INT);
        /// The minutes in which an idle key's frequency counter falls by one.
        Works "lfu-decay-time" => lfu_decay_minutes: u32 = "1", Integer(0, INT);
        /// Moves values out of sparse pages, to give memory back.
        Works "activedefrag" => activedefrag: bool = "no", YesNo;
        /// The least waste at which defragmentation starts.
        Works "active-defrag-ignore-bytes" => active_defrag_ignore_bytes: usize = "100mb", Bytes(1);
        /// The percentage of waste at which defragmentation starts.
        Works "active-defrag-threshold-lower" => active_defrag_threshold_lower: u32 = "10", Integer(0, 1000);
        /// The percentage of waste at which defragmentation works hardest.
        Works "active-defrag-threshold-upper" => active_defrag_threshold_upper: u32 = "100", Integer(0, 1000);
        /// The least percentage of a core that defragmentation takes.
        Works "active-defrag-cycle-min" => active_defrag_cycle_min: u32 = "1", Integer(1, 99);
        /// The greatest percentage of a core that defragmentation takes.
        Works "active-defrag-cycle-max" => active_defrag_cycle_max: u32 = "25", Integer(1, 99);
        /// Background work is sliced by time.
        NoEffect "active-defrag-max-scan-fields" => active_defrag_max_scan_fields: u64 = "1000", Integer(1, LONG);
        /// A slice of background work always takes about 100 µs.
        NoEffect "active-defrag-cycle-us" => active_defrag_cycle_us: u32 = "500", Integer(0, 100_000);
        /// Background work is sliced by time.
        NoEffect "active-expire-effort" => active_expire_effort: u8 = "1", Integer(1, 10);
        /// A value is freed in the same way, whatever removes it.
        NoEffect "lazyfree-lazy-eviction" => lazyfree_lazy_eviction: bool = "no", YesNo;
        /// Whether a write whose expiry time has passed is propagated as `UNLINK`, not `DEL`. Here both free a value in slices.
        Works "lazyfree-lazy-expire" => lazyfree_lazy_expire: bool = "no", YesNo;
        /// A value is freed in the same way, whatever removes it.
        NoEffect "lazyfree-lazy-server-del" => lazyfree_lazy_server_del: bool = "no", YesNo;
        /// A value is freed in the same way, whatever removes it.
        NoEffect "lazyfree-lazy-user-del" => lazyfree_lazy_user_del: bool = "no", YesNo;
        /// A value is freed in the same way, whatever removes it.
        NoEffect "lazyfree-lazy-user-flush" => lazyfree_lazy_user_flush: bool = "no", YesNo;
        /// A value is freed in the same way, whatever removes it.
        NoEffect "replica-lazy-flush" | "slave-lazy-flush" => replica_lazy_flush: bool = "no", YesNo;
    }

    "Snapshots" {
        /// Saves once so many seconds have passed and so many changes were made.
        Works "save" => save: Vec<SavePoint> = "3600 1 300 100 60 10000", Parts;
        /// The snapshot's file.
        Works "dbfilename" => dbfilename: PathBuf = "dump.rdb", FileName("dbfilename"), Protected;
        /// Refuses writes while the last snapshot has failed.
        Works "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool = "yes", YesNo;
        /// Compresses long strings in snapshots.
        Works "rdbcompression" => rdbcompression: bool = "yes", YesNo;
        /// Writes the TTLs of hash fields as Valkey 9 reads them, and Redis does not, in snapshots and for `DUMP`.
        Works "rdb-for-valkey" => rdb_for_valkey: bool = "no", YesNo;
        /// Writes and verifies a snapshot's checksum.
        Works "rdbchecksum" => rdbchecksum: bool = "yes", YesNo, Fixed;
        /// Syncs a snapshot bit by bit as it is written.
        Works "rdb-save-incremental-fsync" => rdb_save_incremental_fsync: bool = "yes", YesNo;
        /// Deletes the snapshots made for replication, on a server that does not persist.
        Works "rdb-del-sync-files" => rdb_del_sync_files: bool = "no", YesNo;
        /// For tests: the microseconds to wait after saving each key. Setting it to 0 also ends the waits of a save in progress.
        Works "rdb-key-save-delay" => rdb_key_save_delay_us: i32 = "0", Integer(-INT - 1, INT), Hidden;
        /// For tests: the microseconds to wait after loading each key.
        Works "key-load-delay" => key_load_delay_us: i32 = "0", Integer(-INT - 1, INT), Hidden;
        /// Loading is sliced by time.
        NoEffect "loading-process-events-interval-bytes" => loading_process_events_interval_bytes: usize =
            "512kb", Bytes(1024), Hidden;
        /// Every payload is checked in full.
        NoEffect "sanitize-dump-payload" => sanitize_dump_payload: Sanitize = "no", OneOf;
        /// A snapshot is always judged by the records in it, not by its version.
        NoEffect "rdb-version-check" => rdb_version_check: VersionCheck = "strict", OneOf;
    }

    "Append-only file" {
        /// Appends every write to the AOF before its reply leaves.
        Works "appendonly" => appendonly: bool = "no", YesNo;
        /// When the AOF is synced to the disk.
        Works "appendfsync" => appendfsync: AppendFsync = "everysec", OneOf;
        /// The stem of the names of the AOF's files.
        Works "appendfilename" => appendfilename: PathBuf = "appendonly.aof", FileName("appendfilename"), Fixed;
        /// The directory of the AOF's files.
        Works "appenddirname" => appenddirname: PathBuf = "appendonlydir", FileName("appenddirname"), Fixed;
        /// Skips syncing while a snapshot or a rewrite runs.
        Works "no-appendfsync-on-rewrite" => no_appendfsync_on_rewrite: bool = "no", YesNo;
        /// Rewrites the AOF when it has grown by this percentage, or never if 0.
        Works "auto-aof-rewrite-percentage" => auto_aof_rewrite_percentage: u32 = "100", Integer(0, INT);
        /// The size under which the AOF is not rewritten automatically.
        Works "auto-aof-rewrite-min-size" => auto_aof_rewrite_min_bytes: usize = "64mb", Bytes(0);
        /// Cuts a torn tail off the AOF at start, instead of stopping.
        Works "aof-load-truncated" => aof_load_truncated: bool = "yes", YesNo;
        /// The most bytes of a corrupt tail to cut off the AOF at start. Such a tail always stops the start.
        NotBuilt "aof-load-corrupt-tail-max-size" => aof_load_corrupt_tail_max_bytes: usize = "0", Integer(0, LONG);
        /// Loads an AOF without the writes in it that cannot be applied, instead of stopping.
        Works "aof-skip-failed-writes" => aof_skip_failed_writes: bool = "no", YesNo;
        /// Writes the AOF's base as a snapshot, not as commands.
        Works "aof-use-rdb-preamble" => aof_use_rdb_preamble: bool = "yes", YesNo;
        /// Notes the time in the AOF.
        Works "aof-timestamp-enabled" => aof_timestamp_enabled: bool = "no", YesNo;
        /// Syncs a rewrite bit by bit as it is written.
        Works "aof-rewrite-incremental-fsync" => aof_rewrite_incremental_fsync: bool = "yes", YesNo;
        /// For tests: keeps the files that a rewrite replaces.
        Works "aof-disable-auto-gc" => aof_disable_auto_gc: bool = "no", YesNo, Hidden;
    }

    "Replication" {
        /// The master to replicate.
        Works "replicaof" | "slaveof" => replicaof: Option<Master> = "", Parts, Fixed;
        /// The user on the master.
        Works "masteruser" | "primaryuser" => masteruser: Option<Vec<u8>> = "", Optional(Text), Secret;
        /// The password on the master.
        Works "masterauth" | "primaryauth" => masterauth: Option<Vec<u8>> = "", Optional(Text), Secret;
        /// Refuses writes on a replica.
        Works "replica-read-only" | "slave-read-only" => replica_read_only: bool = "yes", YesNo;
        /// Answers reads while the link to the master is down.
        Works "replica-serve-stale-data" | "slave-serve-stale-data" => replica_serve_stale_data: bool = "yes", YesNo;
        /// Sentinel promotes the replica with the lowest priority, but never one with 0.
        Works "replica-priority" | "slave-priority" => replica_priority: u32 = "100", Integer(0, INT);
        /// Lets Sentinel tell clients of this replica.
        Works "replica-announced" => replica_announced: bool = "yes", YesNo;
        /// The address that a replica reports to its master.
        Works "replica-announce-ip" | "slave-announce-ip" => replica_announce_ip: Option<String> = "", Optional(Text);
        /// The port that a replica reports to its master.
        Works "replica-announce-port" | "slave-announce-port" => replica_announce_port: u16 = "0", PORT;
        /// A replica leaves eviction to its master.
        Works "replica-ignore-maxmemory" | "slave-ignore-maxmemory" => replica_ignore_maxmemory: bool = "yes", YesNo;
        /// A replica goes on applying its master's writes when its disk fails, and does not exit.
        Works "replica-ignore-disk-write-errors" => replica_ignore_disk_write_errors: bool = "no", YesNo;
        /// During a full sync, the replication stream waits on the master.
        NoEffect "replica-full-sync-buffer-limit" => replica_full_sync_buffer_limit: usize = "0", Bytes(0);
        /// Refuses writes with fewer replicas than this in touch.
        Works "min-replicas-to-write" | "min-slaves-to-write" => min_replicas_to_write: usize = "0", Integer(0, INT);
        /// The seconds of silence after which a replica is out of touch.
        Works "min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag_secs: u32 = "10", Integer(0, INT);
        /// A reply or push that shows a write waits until so many replicas have that write.
        Works "min-replicas-to-ack" => min_replicas_to_ack: usize = "0", Integer(0, INT);
        /// The milliseconds without such an acknowledgement after which the connections that wait are closed.
        Works "min-replicas-ack-timeout" => min_replicas_ack_timeout_ms: u64 = "10000", Integer(1, INT);
        /// The bytes of recent writes kept for partial resyncs.
        Works "repl-backlog-size" => repl_backlog_bytes: usize = "1mb", Bytes(1);
        /// The seconds without replicas after which the backlog is freed, or 0 for never.
        Works "repl-backlog-ttl" => repl_backlog_ttl_secs: u64 = "3600", Integer(0, LONG);
        /// The seconds of silence after which a link is dropped.
        Works "repl-timeout" => repl_timeout_secs: u32 = "60", Integer(1, INT);
        /// The seconds between a master's pings.
        Works "repl-ping-replica-period" | "repl-ping-slave-period" => repl_ping_replica_period_secs: u32 =
            "10", Integer(1, INT);
        /// Sends a full sync straight to the socket.
        Works "repl-diskless-sync" => repl_diskless_sync: bool = "yes", YesNo;
        /// The seconds that a diskless sync waits for more replicas.
        Works "repl-diskless-sync-delay" => repl_diskless_sync_delay_secs: u32 = "5", Integer(0, INT);
        /// The number of replicas that ends that wait, or 0 for none.
        Works "repl-diskless-sync-max-replicas" => repl_diskless_sync_max_replicas: usize = "0", Integer(0, INT);
        /// With `on-empty-db`, an empty replica loads straight from the socket. Any other goes through a file.
        Works "repl-diskless-load" => repl_diskless_load: DisklessLoad = "disabled", OneOf, NotWhileLoading;
        /// Small packets to replicas are never held back.
        NoEffect "repl-disable-tcp-nodelay" => repl_disable_tcp_nodelay: bool = "no", YesNo;
        /// A full sync always shares the replication stream's connection.
        NoEffect "repl-rdb-channel" => repl_rdb_channel: bool = "yes", YesNo, Hidden;
        /// A full sync always shares the replication stream's connection.
        NoEffect "dual-channel-replication-enabled" => dual_channel_replication_enabled: bool = "no", YesNo;
        /// Uses Multipath TCP on the link to the master.
        NotBuilt "repl-mptcp" => repl_mptcp: bool = "no", YesNo, Fixed, Extra;
        /// Whether a replica exits, instead of becoming unfit, when a write from its master fails.
        Works "propagation-error-behavior" => propagation_error_behavior: PropagationError = "ignore", OneOf;
    }

    "Cluster" {
        /// Runs as a node of a Redis Cluster.
        Works "cluster-enabled" => cluster_enabled: bool = "no", YesNo, Fixed;
        /// The file in which the node keeps the cluster's state.
        Works "cluster-config-file" => cluster_config_file: PathBuf = "nodes.conf", Text, Fixed;
        /// The bus's port, or 0 for `port` plus 10000.
        Works "cluster-port" => cluster_port: u16 = "0", PORT, Fixed;
        /// The milliseconds of silence after which a node is suspected.
        Works "cluster-node-timeout" => cluster_node_timeout_ms: u64 = "15000", Integer(0, LONG);
        /// For tests: the milliseconds between pings.
        Works "cluster-ping-interval" => cluster_ping_interval_ms: u64 = "0", Integer(0, LONG), Hidden;
        /// Stops serving while any slot has no owner.
        Works "cluster-require-full-coverage" => cluster_require_full_coverage: bool = "yes", YesNo;
        /// Answers reads while the cluster is down.
        Works "cluster-allow-reads-when-down" => cluster_allow_reads_when_down: bool = "no", YesNo;
        /// Serves shard channels while the cluster is down.
        Works "cluster-allow-pubsubshard-when-down" => cluster_allow_pubsubshard_when_down: bool = "yes", YesNo;
        /// Lets a replica move to a master that has none.
        Works "cluster-allow-replica-migration" => cluster_allow_replica_migration: bool = "yes", YesNo;
        /// The replicas that a master keeps when one moves away.
        Works "cluster-migration-barrier" => cluster_migration_barrier: usize = "1", Integer(0, INT);
        /// Keeps this replica from taking over by itself.
        Works "cluster-replica-no-failover" | "cluster-slave-no-failover" => cluster_replica_no_failover: bool =
            "no", YesNo;
        /// The node time-outs without its master after which a replica is too stale to take over.
        Works "cluster-replica-validity-factor" | "cluster-slave-validity-factor" =>
            cluster_replica_validity_factor: u32 = "10", Integer(0, INT);
        /// The address that the node gives out.
        Works "cluster-announce-ip" => cluster_announce_ip: Option<String> = "", Optional(ADDRESS);
        /// The client port that the node gives out.
        Works "cluster-announce-port" => cluster_announce_port: u16 = "0", PORT;
        /// The TLS port that the node gives out.
        Works "cluster-announce-tls-port" => cluster_announce_tls_port: u16 = "0", PORT;
        /// The bus port that the node gives out.
        Works "cluster-announce-bus-port" => cluster_announce_bus_port: u16 = "0", PORT;
        /// The host name that the node gives out.
        Works "cluster-announce-hostname" => cluster_announce_hostname: Option<String> = "", Optional(HOSTNAME);
        /// The node's name in the logs of Redis nodes, and in `nodes.conf`.
        Works "cluster-announce-human-nodename" => cluster_announce_human_nodename: Option<String> = "", Optional(Text);
        /// How redirections name a node.
        Works "cluster-preferred-endpoint-type" => cluster_preferred_endpoint_type: EndpointType = "ip", OneOf;
        /// The most unsent bytes on a bus link. 0 stands for 1 GiB.
        Works "cluster-link-sendbuf-limit" => cluster_link_sendbuf_limit: usize = "0", Bytes(0);
        /// Counts CPU time and traffic for each slot. Naming any of the figures turns on all of them.
        Works "cluster-slot-stats-enabled" => cluster_slot_stats_enabled: bool = "no", SlotFigures;
        /// The port for clients that know nothing of clusters, on the addresses of `bind`, or 0 for none.
        Works "cluster-proxy-port" => cluster_proxy_port: u16 = "0", PORT, Fixed, Extra;
        /// The threads that serve that port, on the housekeeping cores.
        Works "cluster-proxy-threads" => cluster_proxy_threads: usize = "1", Integer(1, 64), Fixed, Extra;
        /// The milliseconds for which the proxy tries a command again, or waits for a silent node.
        Works "cluster-proxy-timeout" => cluster_proxy_timeout_ms: u64 = "30000", Integer(1, INT);
        /// The percentage of commands checked for whether they would work in a cluster.
        NotBuilt "cluster-compatibility-sample-ratio" => cluster_compatibility_sample_ratio: u8 = "0", Integer(0, 100);
        /// The number of databases in a cluster. There is always one.
        NotBuilt "cluster-databases" => cluster_databases: u32 = "1", Integer(1, INT), Fixed, Extra;
        /// An IPv4 address to give clients, in place of the one that nodes use.
        NotBuilt "cluster-announce-client-ipv4" => cluster_announce_client_ipv4: Option<String> = "", Optional(ADDRESS);
        /// An IPv6 address to give clients, in place of the one that nodes use.
        NotBuilt "cluster-announce-client-ipv6" => cluster_announce_client_ipv6: Option<String> = "", Optional(ADDRESS);
        /// A port to give clients, in place of the one that nodes use.
        NotBuilt "cluster-announce-client-port" => cluster_announce_client_port: u16 = "0", PORT;
        /// A TLS port to give clients, in place of the one that nodes use.
        NotBuilt "cluster-announce-client-tls-port" => cluster_announce_client_tls_port: u16 = "0", PORT;
        /// A forgotten node is always kept out for 60 seconds.
        NoEffect "cluster-blacklist-ttl" => cluster_blacklist_ttl_secs: u64 = "60", Integer(0, LONG);
        /// A manual failover always has 5 seconds.
        NoEffect "cluster-manual-failover-timeout" => cluster_manual_failover_timeout_ms: u32 = "5000", Integer(1, INT);
        /// A node always stores its state before it acts on it.
        NoEffect "cluster-config-save-behavior" => cluster_config_save_behavior: NodeFileSave = "sync", OneOf;
        /// A message always tells of a tenth of the nodes.
        NoEffect "cluster-message-gossip-perc" => cluster_message_gossip_perc: u8 = "10", Integer(1, 100), Hidden;
        /// How far behind its writes a slot's new owner may be when the old one pauses them.
        Works "cluster-slot-migration-handoff-max-lag-bytes" => cluster_slot_migration_handoff_max_lag_bytes: usize =
            "1mb", Bytes(0);
        /// The milliseconds for which the old owner holds writes back, for the new one to take over.
        Works "cluster-slot-migration-write-pause-timeout" => cluster_slot_migration_write_pause_timeout_ms: u64 =
            "10000", Integer(0, LONG);
        /// The least milliseconds that the new owner gets to catch up with the writes.
        Works "cluster-slot-migration-sync-buffer-drain-timeout" => cluster_slot_migration_drain_timeout_ms: u64 =
            "60000", Integer(0, LONG), Hidden;
        /// How many migrations that have ended `CLUSTER MIGRATION STATUS` lists.
        Works "cluster-slot-migration-max-archived-tasks" => cluster_slot_migration_max_archived_tasks: u32 =
            "32", Integer(1, INT), Hidden;
        /// It is for Valkey's `CLUSTER MIGRATESLOTS`, which is not served.
        NoEffect "cluster-slot-migration-log-max-len" => cluster_slot_migration_log_max_len: u64 =
            "1000", Integer(0, LONG);
        /// It is for Valkey's `CLUSTER MIGRATESLOTS`, which is not served.
        NoEffect "slot-migration-max-failover-repl-bytes" => slot_migration_max_failover_repl_bytes: String = "0", Text;
    }
}
