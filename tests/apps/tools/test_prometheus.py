"""Debian's Prometheus and its exporter for Redis, and every query in monitoring/."""

import json
import re
import subprocess
from contextlib import suppress
from urllib.error import URLError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import redis
from conftest import PATIENCE_S, ROOT, free_port, running, wait_until


def get(port, path, **query):
    """The body, or nothing while the program is starting."""
    with suppress(URLError, ConnectionError):
        url = f"http://127.0.0.1:{port}{path}?{urlencode(query)}"
        with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE_S) as response:
            return response.read().decode()
    return ""


def work(server):
    with server.client() as client:
        client.mset({f"key:{index}": index for index in range(20)})
        client.xadd("events", {"field": 1})
        client.execute_command("DEBUG", "SLEEP", 0.02)
        with suppress(redis.ResponseError):
            client.incr("events")


@pytest.fixture
def monitored(start_server):
    port = free_port()
    settings = ["--latency-monitor-threshold", "10", "--enable-debug-command", "yes", "--appendonly", "yes"]
    server = start_server("--metrics-port", str(port), *settings)
    wait_until(lambda: get(port, "/ready"))
    work(server)
    return server, port


def test_the_exporter_scrapes_without_an_error(monitored, tmp_path):
    server, port, log = monitored[0], free_port(), tmp_path / "exporter.log"
    server.client().xgroup_create("events", "readers", 0)
    flags = ["-redis.addr", server.url, "-web.listen-address", f"127.0.0.1:{port}", "-export-client-list"]
    flags += ["-check-keys", "key:*", "-check-streams", "events", "-include-config-metrics", "-include-system-metrics"]
    with log.open("w") as output, running(["prometheus-redis-exporter", *flags], stderr=output):
        wait_until(lambda: get(port, "/health"))
        page = get(port, "/metrics").splitlines()
    for line in [
        "redis_up 1",
        'redis_exporter_last_scrape_error{err=""} 0',
        'redis_db_keys{db="db0"} 21',
        'redis_commands_total{cmd="mset"} 1',
        'redis_latency_percentiles_usec_count{cmd="mset"} 1',
        'redis_errors_total{err="WRONGTYPE"} 1',
        'redis_key_value{db="db0",key="key:7"} 7',
        'redis_stream_groups{db="db0",stream="events"} 1',
    ]:
        assert line in page
    assert any(line.startswith('redis_latency_spike_last{event_name="command"}') for line in page)
    assert "level=error" not in log.read_text()


def test_promtool_accepts_the_metrics(monitored):
    page = get(monitored[1], "/metrics")
    assert 'shard="3"' in page
    subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)


def test_every_query_returns_data(monitored, tmp_path):
    (server, metrics_port), port = monitored, free_port()
    instance = f"127.0.0.1:{metrics_port}"
    job = {"job_name": "percore", "static_configs": [{"targets": [instance]}]}
    rule_files = [str(ROOT / "monitoring/alerts.yml")]
    config = tmp_path / "prometheus.yml"
    config.write_text(
        json.dumps({"global": {"scrape_interval": "1s"}, "rule_files": rule_files, "scrape_configs": [job]})
    )

    def api(path, **query):
        return json.loads(get(port, f"/api/v1/{path}", **query) or "{}").get("data", {})

    def has_data(query):
        query = query.replace("$instance", instance).replace("$__rate_interval", "1m")
        return any(series["value"][1] != "NaN" for series in api("query", query=query).get("result", []))

    flags = [
        f"--config.file={config}",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with running(["prometheus", *flags]):
        wait_until(lambda: api("rules").get("groups"))
        alerts = [rule["query"] for rule in api("rules")["groups"][0]["rules"]]
        dashboard = json.loads((ROOT / "monitoring/grafana-dashboard.json").read_text())
        # A rule is a query and a threshold, which a sound server does not reach.
        unanswered = {re.fullmatch(r"(.*) (==|>) \S+", alert)[1] for alert in alerts}
        unanswered |= {target["expr"] for panel in dashboard["panels"] for target in panel["targets"]}
        unanswered.add(re.fullmatch(r"label_values\((.*), instance\)", dashboard["templating"]["list"][1]["query"])[1])
        assert len(unanswered) > 30

        def all_are_answered():
            work(server)
            unanswered.difference_update(list(filter(has_data, unanswered)))
            return not unanswered

        try:
            wait_until(all_are_answered)
        finally:
            print("No data for", unanswered)

        server.client().config_set("maxmemory", 1)
        [out_of_memory] = [alert for alert in alerts if "memory_exhausted" in alert]
        wait_until(lambda: has_data(out_of_memory))
