"""redis-py and ioredis find the master through three Sentinels, and follow it when it crashes."""

import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import redis
from conftest import PATIENCE_S, free_port, percore, running, wait_until


def succeeds(attempt):
    with suppress(redis.RedisError):
        return attempt()


@pytest.fixture
def servers(start_server):
    master = start_server("--repl-diskless-sync-delay", "0")
    replica = start_server("--replicaof", "127.0.0.1", str(master.port))
    wait_until(lambda: replica.client().info()["master_link_status"] == "up")
    return master, replica


@pytest.fixture
def sentinel_ports(servers, tmp_path):
    ports = [free_port() for _ in range(3)]
    watch = [f"monitor main 127.0.0.1 {servers[0].port} 2", "down-after-milliseconds main 2000"]
    watch += ["failover-timeout main 5000"]
    with ExitStack() as stack:
        for port in ports:
            file = tmp_path / f"{port}.conf"
            file.write_text("\n".join([f"port {port}", "bind 127.0.0.1", *(f"sentinel {line}" for line in watch)]))
            stack.enter_context(running([percore(), file, "--sentinel"], cwd=tmp_path))
        for client in [redis.Redis("127.0.0.1", port) for port in ports]:
            # On a busy machine a Sentinel may be held up, and must not then sit out the test.
            wait_until(lambda: succeeds(lambda: client.execute_command("SENTINEL", "DEBUG", "TILT-PERIOD", 500)))
            wait_until(lambda: client.sentinel_master("main")["num-other-sentinels"] == 2)
        yield ports


def test_clients_follow_a_failover(servers, sentinel_ports):
    master, replica = servers
    addresses = [("127.0.0.1", port) for port in sentinel_ports]
    sentinels = [redis.Sentinel(addresses, sentinel_kwargs={"protocol": n}, protocol=n) for n in (2, 3)]
    clients = [sentinel.master_for("main") for sentinel in sentinels]
    for sentinel, client in zip(sentinels, clients):
        assert sentinel.discover_slaves("main") == [("127.0.0.1", replica.port)]
        assert client.incr("redis-py")
    wait_until(lambda: replica.client().get("redis-py") == "2")

    script = ["node", Path(__file__).parent / "node/sentinel.js", *map(str, sentinel_ports)]
    with running(script, stdout=subprocess.PIPE) as ioredis:
        assert int(ioredis.stdout.readline()) == master.port
        master.process.kill()
        assert ioredis.wait(PATIENCE_S) == 0 and int(ioredis.stdout.readline()) == replica.port
    for client in clients:
        wait_until(lambda: succeeds(lambda: client.incr("redis-py")))
    assert replica.client().get("redis-py") == "4"
