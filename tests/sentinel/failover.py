"""Fails percore over under Redis's own Sentinels, after a crash and after a partition.

Usage: failover.py PERCORE REDIS namespace|loopback. `scripts/test replication` runs it in a network namespace of its
own, where it gives the first master another, joined by a veth pair that it can take down. On loopback there are only
the crashes.
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import unittest
from collections.abc import Callable
from pathlib import Path
from typing import Any

import redis

PERCORE, REDIS, NETWORK = sys.argv[1:4]
HAS_NAMESPACE = NETWORK == "namespace"
NEAR, FAR = ("10.0.0.1", "10.0.0.2") if HAS_NAMESPACE else ("127.0.0.1", "127.0.0.1")


def reserve_port() -> socket.socket:
    """While this socket is open the kernel gives its port to nobody else, yet a server can listen there."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("0.0.0.0" if HAS_NAMESPACE else NEAR, 0))
    return holder


HOLDERS = [reserve_port() for _ in range(6)]
FIRST, SECOND, THIRD, *SENTINELS = zip([FAR] + [NEAR] * 5, (holder.getsockname()[1] for holder in HOLDERS))
ACCESS = "protected-mode no" if HAS_NAMESPACE else f"bind {NEAR}"
PATIENCE_SECS = 90

Address = tuple[str, int]


def run(command: str) -> str:
    return subprocess.run(command.split(), check=True, capture_output=True, text=True, timeout=30).stdout


def ask(address: Address, *words: object) -> Any:
    client: Any = redis.Redis(*address, socket_timeout=5, decode_responses=True)
    with client:
        return client.execute_command(*words)


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECS
    while time.monotonic() < deadline:
        try:
            if condition():
                return
        except redis.RedisError:
            pass
        time.sleep(0.1)
    raise AssertionError(f"gave up waiting until {what}")


def follows(replica: Address, master: Address) -> bool:
    return bool(ask(replica, "ROLE")[:4] == ["slave", *master, "connected"])


class Failover(unittest.TestCase):
    def spawn(self, name: str, command: list[str], settings: list[str]) -> "subprocess.Popen[bytes]":
        folder = self.folder / name
        folder.mkdir(exist_ok=True)
        if settings:
            (folder / "conf").write_text("\n".join([ACCESS, f"dir {folder}", *settings, ""]))
        with (folder / "log").open("a") as log:
            words = [str(folder / "conf") if word == "CONF" else word for word in command]
            process = subprocess.Popen(words, stdout=log, stderr=log)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def start_percore(self, address: Address, settings: list[str] | None) -> "subprocess.Popen[bytes]":
        """Without settings, it starts from the file as the last run left it."""
        common = [f"port {address[1]}", "shards 2", "pin-cores no", 'save ""', "repl-diskless-sync-delay 0"]
        common += ["min-replicas-to-write 1", "min-replicas-max-lag 2", "enable-debug-command yes"]
        entry = self.far.split() if address == FIRST else []
        return self.spawn(str(address[1]), [*entry, PERCORE, "CONF"], [] if settings is None else common + settings)

    def build_network(self) -> None:
        holder = self.spawn("holder", ["unshare", "--net", "sleep", "infinity"], [])
        own = Path("/proc/self/ns/net").readlink()
        wait_until("the namespace is there", lambda: Path(f"/proc/{holder.pid}/ns/net").readlink() != own)
        self.far = f"nsenter --target {holder.pid} --net"
        run(f"ip link add name near type veth peer name far netns {holder.pid}")
        self.addCleanup(run, "ip link delete dev near")
        for entry, device, host in [("", "near", NEAR), (self.far, "far", FAR)]:
            for change in [f"address add {host}/24 dev {device}", f"link set dev {device} up", "link set dev lo up"]:
                run(f"{entry} ip {change}")

    def start_set(self, priorities: tuple[int, int]) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.far = ""
        if HAS_NAMESPACE:
            self.build_network()
        self.servers = {FIRST: self.start_percore(FIRST, [])}
        for address, priority in zip([SECOND, THIRD], priorities):
            settings = [f"replicaof {FAR} {FIRST[1]}", f"replica-priority {priority}"]
            self.servers[address] = self.start_percore(address, settings)
        wait_until("the replicas are in step", lambda: follows(SECOND, FIRST) and follows(THIRD, FIRST))
        for _, port in SENTINELS:
            settings = [f"port {port}", f"sentinel monitor set {FAR} {FIRST[1]} 2"]
            settings += ["sentinel down-after-milliseconds set 3000", "sentinel failover-timeout set 10000"]
            self.spawn(str(port), [REDIS, "CONF", "--sentinel"], settings)

        def knows_all(sentinel: Address) -> bool:
            known = ask(sentinel, "SENTINEL MASTER", "set")
            return (known["num-slaves"], known["num-other-sentinels"]) == (2, 2)

        wait_until("the Sentinels know everyone", lambda: all(map(knows_all, SENTINELS)))
        sentinel: Any = redis.Sentinel
        self.sentinel: Any = sentinel(SENTINELS, socket_timeout=1)
        self.client: Any = self.sentinel.master_for("set", socket_timeout=1)
        self.addCleanup(self.client.connection_pool.disconnect)
        for connection in self.sentinel.sentinels:
            self.addCleanup(connection.close)
        wait_until("the master takes writes", lambda: self.client.set("before", "kept"))
        wait_until("both replicas have the write", lambda: self.client.wait(2, 500) == 2)

    def await_promotion(self, promoted: Address) -> None:
        wait_until("there is a new master", lambda: self.sentinel.discover_master("set") != FIRST)
        self.assertEqual(self.sentinel.discover_master("set"), promoted)
        wait_until("the client writes again", lambda: self.client.set("after", "written"))
        self.assertEqual(self.client.get("before"), b"kept")

    def await_rejoining(self, promoted: Address) -> None:
        wait_until("the old master is a replica", lambda: follows(FIRST, promoted))
        digests = lambda: {ask(address, "DEBUG", "DIGEST") for address in self.servers}  # noqa: E731
        wait_until("all hold the same data", lambda: len(digests()) == 1)

    def test_a_crash_promotes_the_lowest_priority(self) -> None:
        self.start_set(priorities=(100, 10))
        self.servers[FIRST].kill()
        self.await_promotion(THIRD)
        self.assertEqual(ask(THIRD, "INFO", "stats")["sync_full"], 0)
        self.assertNotIn("replicaof", (self.folder / str(THIRD[1]) / "conf").read_text())
        self.start_percore(FIRST, None)
        self.await_rejoining(THIRD)

    def test_a_replica_that_lacks_a_write_is_not_promoted(self) -> None:
        self.start_set(priorities=(100, 10))
        wait_until("both replicas have a key", lambda: self.client.set("seed", 1) and self.client.wait(2, 1000) == 2)
        ask(THIRD, "CONFIG SET", "replica-read-only", "no")
        ask(THIRD, "DEL", "seed")
        self.client.rename("seed", "plant")
        wait_until("one is unfit", lambda: ask(THIRD, "INFO", "replication")["slave_priority"] == 0)
        wait_until("the other has the write", lambda: ask(SECOND, "GET", "plant") == "1")
        self.servers[FIRST].kill()
        self.await_promotion(SECOND)
        wait_until("a full sync has mended it", lambda: ask(THIRD, "GET", "plant") == "1")

    def test_a_crash_promotes_the_highest_offset(self) -> None:
        self.start_set(priorities=(100, 100))
        # The replica that is stopped loses its link, and so misses the last write.
        self.servers[THIRD].send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.servers[THIRD].pid, os.WSTOPPED)
        self.assertEqual(ask(FIRST, "CLIENT KILL", "TYPE", "replica"), 2)
        wait_until("one replica has the last write", lambda: self.client.set("last", 1) and self.client.wait(1, 1000))
        self.servers[FIRST].kill()
        self.servers[THIRD].send_signal(signal.SIGCONT)
        self.await_promotion(SECOND)
        wait_until("the other has caught up", lambda: ask(THIRD, "GET", "last") == "1")

    @unittest.skipUnless(HAS_NAMESPACE, "a partition needs a network namespace")
    def test_a_master_that_is_cut_off_stops_and_rejoins(self) -> None:
        self.start_set(priorities=(10, 100))
        run(f"{self.far} ip link set dev far down")
        write = f"{self.far} redis-cli -p {FIRST[1]} incr doomed"
        wait_until("the old master refuses writes", lambda: run(write).startswith("NOREPLICAS"))
        self.await_promotion(SECOND)
        run(f"{self.far} ip link set dev far up")
        self.await_rejoining(SECOND)
        self.assertIsNone(ask(FIRST, "GET", "doomed"))


if __name__ == "__main__":
    if HAS_NAMESPACE and run("ip route"):
        sys.exit("failover.py changes the network, so it runs only in a new namespace: see scripts/test")
    unittest.main(argv=[sys.argv[0], "--verbose", *sys.argv[4:]])
