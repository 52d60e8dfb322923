# Prometheus's alert rules for servers that are scraped as the job "percore". See docs/monitoring.md.
groups:
  - name: percore
    rules:
      - alert: PercoreDown
        expr: up{job="percore"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer on its metrics port."
      - alert: PercoreNotReady
        expr: percore_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /ready says why."
      - alert: PercoreOutOfMemory
        expr: percore_memory_exhausted == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes, since it is at maxmemory and has no key to evict."
      - alert: PercoreSaveFailing
        expr: percore_save_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its snapshot. Its log says why."
      - alert: PercoreAppendOnlyFileFailing
        expr: percore_aof_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its append-only file, and so refuses writes."
      - alert: PercoreClusterDown
        expr: percore_cluster_down == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} finds its cluster down. See CLUSTER NODES."
      - alert: PercoreReplicaUnfit
        # A full sync may mend it between two scrapes, but the next such write makes it unfit again.
        expr: max_over_time(percore_replica_unfit[5m]) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} could not apply a write of its master's. Its log names the command."
      - alert: PercoreLacksReplicas
        expr: percore_ack_replicas_lacking == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes, since fewer replicas answer than min-replicas-to-ack."
      - alert: PercoreElectionNeeded
        expr: percore_election_needed == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is a master that waits for a failover. You may have to choose the master."
      - alert: PercoreMasterLinkDown
        expr: percore_is_replica - percore_master_link_up == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to its master."
      - alert: PercoreReplicaBehind
        expr: percore_replica_lag_bytes > 64e6
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a replica that is over 64 MB behind."
      - alert: PercoreSlowRequests
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(percore_request_duration_seconds_bucket[5m]))) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a p99 of over 10 ms. Run percore top."
      - alert: PercoreCoreSaturated
        expr: rate(percore_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has shard {{ $labels.shard }} over 90% busy. Look for a hot key in percore top."
      - alert: PercoreConnectionsRunningOut
        expr: sum by (instance) (percore_connections) / max by (instance) (percore_max_connections) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used 90% of maxclients."
