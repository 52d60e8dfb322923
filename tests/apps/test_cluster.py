"""Cluster clients, a plain client on the proxy port and redis-benchmark all keep writing while slots move."""

import itertools
import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import redis
from conftest import PATIENCE_S, free_port, percore, running, wait_until
from redis.crc import key_slot

RANGES = [(0, 5460), (5461, 10922), (10923, 16383)]
MOVED_SLOTS = 8
# redis-cli moves a node's lowest slots, so every one of these is in a slot that moves there and back.
TAGS = list(itertools.islice((tag for tag in itertools.count() if key_slot(b"%d" % tag) < MOVED_SLOTS), 16))
WRITERS = ["redis-py", "proxy", "ioredis"]


def lists_of(writer):
    return [f"{writer}:{{{tag}}}" for tag in TAGS]


def form_cluster(start_server, proxy_port):
    """Three masters, of which the last has the proxy. None is suspected, however slow the machine."""
    servers, bus_ports = [], []
    for first, last in RANGES:
        bus_ports.append(free_port())
        proxy = proxy_port if last == RANGES[-1][1] else 0
        settings = {"enabled": "yes", "port": bus_ports[-1], "proxy-port": proxy}
        settings |= {"node-timeout": PATIENCE_S * 1000, "ping-interval": 100}
        words = [word for name, value in settings.items() for word in (f"--cluster-{name}", str(value))]
        servers.append(start_server("--shards", "2", *words))
        node = servers[-1].client()
        wait_until(lambda node=node: not node.info("persistence")["loading"])
        node.execute_command("CLUSTER", "SET-CONFIG-EPOCH", len(servers))
        node.execute_command("CLUSTER", "ADDSLOTSRANGE", first, last)
        for other, bus_port in zip(servers[:-1], bus_ports):
            node.execute_command("CLUSTER", "MEET", "127.0.0.1", other.port, bus_port)
    wait_until(lambda: all(server.client().cluster("INFO")["cluster_state"] == "ok" for server in servers))
    return servers


def tool(action, server, *options):
    command = ["redis-cli", "--cluster", action, f"127.0.0.1:{server.port}", *options]
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)


def reshard(source, target):
    wait_until(lambda: tool("check", source).returncode == 0)
    source_id, target_id = (server.client().execute_command("CLUSTER", "MYID") for server in (source, target))
    options = f"--cluster-from {source_id} --cluster-to {target_id} --cluster-slots {MOVED_SLOTS} --cluster-yes"
    outcome = tool("reshard", source, *options.split(), "--cluster-pipeline", "100")
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr


def append(client, writer, is_over):
    """Appends each round's number to every list, and makes a new key beside it. Returns the number of rounds."""
    for number in itertools.count():
        if is_over.is_set():
            return number
        pipeline = client.pipeline(transaction=False)
        for key in lists_of(writer):
            pipeline.rpush(key, number)
        assert pipeline.execute() == [number + 1] * len(TAGS)
        assert client.set(f"new:{lists_of(writer)[number % len(TAGS)]}:{number}", number, nx=True)


@pytest.mark.timeout(600)
def test_clients_run_through_a_reshard(start_server):
    proxy_port, is_over = free_port(), threading.Event()
    servers = form_cluster(start_server, proxy_port)
    nodes, options = [server.client() for server in servers], {"decode_responses": True, "socket_timeout": PATIENCE_S}
    cluster = redis.RedisCluster("127.0.0.1", servers[0].port, **options)
    plain = redis.Redis("127.0.0.1", proxy_port, **options)

    def increments():
        return sum(node.info("commandstats").get("cmdstat_incr", {"calls": 0})["calls"] for node in nodes)

    def progress():
        assert ioredis.poll() is None and benchmark.poll() is None
        for future in futures:
            assert not future.done(), future.result()
        return [increments()] + [plain.llen(lists_of(writer)[0]) for writer in WRITERS]

    def wait_for_progress():
        before = progress()
        wait_until(lambda: all(now > then + 1 for now, then in zip(progress(), before)))

    script = ["node", Path(__file__).parent / "node/append.js", str(servers[0].port), *lists_of("ioredis")]
    load = f"redis-benchmark --cluster -p {servers[0].port} -t incr -r 3 -c 3 -n 2000000000 -q"
    with (
        ThreadPoolExecutor() as pool,
        running(script, stdout=subprocess.PIPE) as ioredis,
        running(load.split(), stdout=subprocess.DEVNULL) as benchmark,
    ):
        futures = [pool.submit(append, client, name, is_over) for client, name in zip([cluster, plain], WRITERS)]
        try:
            for source, target in [(0, 1), (1, 2), (2, 0)]:
                wait_for_progress()
                reshard(servers[source], servers[target])
            wait_for_progress()
        finally:
            is_over.set()
        ioredis.terminate()
        rounds = [future.result() for future in futures] + [int(ioredis.communicate(timeout=PATIENCE_S)[0])]

    for writer, count in zip(WRITERS, rounds):
        for key in lists_of(writer):
            assert cluster.lrange(key, 0, -1) == [str(number) for number in range(count)], key
    keys = [key for node in nodes for key in node.keys()]
    assert len(keys) == len(set(keys))
    assert sum(key.startswith("new:") for key in keys) == sum(rounds)
    # redis-benchmark drops what is redirected, so the nodes' count of what they ran is the measure.
    wait_until(lambda: sum(int(count) for count in plain.mget(plain.keys("counter:*"))) == increments())
    assert nodes[2].info("proxy")["proxy_failures"] == 0
    assert all(node.info("commandstats")["cmdstat_restore-asking"]["calls"] >= 3 * len(TAGS) for node in nodes)


def test_libraries_take_the_proxy_for_one_server(start_server):
    proxy_port = free_port()
    form_cluster(start_server, proxy_port)
    for protocol in (2, 3):
        options = {"protocol": protocol, "client_name": "app", "decode_responses": True, "socket_timeout": PATIENCE_S}
        client = redis.Redis("127.0.0.1", proxy_port, **options)
        keys = {f"key:{number}": number for number in range(50)}
        client.mset(keys)
        assert set(client.scan_iter()) == set(keys) and client.info()["db0"]["keys"] == len(keys)
        with client.pubsub() as listener:
            listener.subscribe("news")
            assert listener.get_message(timeout=PATIENCE_S)["type"] == "subscribe"
            client.publish("news", "hello")
            assert listener.get_message(timeout=PATIENCE_S)["data"] == "hello"
    environment = os.environ | {"REDIS_URL": f"redis://127.0.0.1:{proxy_port}"}
    subprocess.run(["node", Path(__file__).parent / "node/proxy.test.js"], env=environment, check=True, timeout=150)


def test_protected_mode_holds_on_the_proxy_port(tmp_path):
    """In a network namespace of its own, where a client can come from an address that is not loopback's."""
    namespace = ["unshare", "--map-root-user", "--net"]
    prepare = "ip link set lo up && ip address add 192.0.2.1/32 dev lo"
    if subprocess.run([*namespace, "sh", "-c", prepare], check=False).returncode != 0:
        pytest.skip("this user may not make a network namespace")
    script = f"""
        {prepare}
        "$0" --port 7000 --cluster-enabled yes --cluster-proxy-port 7001 --shards 1 --pin-cores no >log &
        trap "kill $!; wait" EXIT
        until grep -qs "Ready to accept" log; do kill -0 $! || exit; sleep 0.1; done
        redis-cli -p 7001 ping
        redis-cli -h 192.0.2.1 -p 7001 ping 2>&1
        redis-cli -p 7000 config set requirepass secret
        redis-cli -h 192.0.2.1 -p 7001 ping
        REDISCLI_AUTH=secret redis-cli -h 192.0.2.1 -p 7001 acl whoami
    """
    said = subprocess.check_output([*namespace, "sh", "-c", script, percore()], cwd=tmp_path, text=True)
    assert [line.split()[0] for line in said.splitlines() if line] == ["PONG", "DENIED", "OK", "NOAUTH", "default"]
