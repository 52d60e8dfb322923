"""Runs Redis's own Tcl tests against percore, and fails on any that Redis 8.2 passes and percore does not.

`scripts/tcl` fetches the tests and calls this. They are older than Redis 8.2, which fails some of them itself.
"""

import argparse
import hashlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

# These share one server that is started for them. The slowest come first, so that the workers end together.
HOSTED = """
    hyperloglog scripting type/list-3 type/stream type/zset type/list type/set geo bitops sort other expire multi
    type/list-2 type/hash type/string type/incr type/stream-cgroups bitfield dump functions info-command
    introspection introspection-2 keyspace latency-monitor lazyfree pause protocol pubsub quit scan slowlog tracking
""".split()
# These need several servers, or settings of their own, and start them.
SELF_SERVED = "obuf-limits acl acl-v2 auth limits pubsubshard wait".split()
UNITS = HOSTED + SELF_SERVED

# Each unit has a block of ports to itself.
FIRST_PORT = 24000
PORTS_PER_UNIT = 100
UNIT_TIMEOUT_SECS = 600
# Many tests allow the server a few milliseconds, which a busy machine may not give it. A real miss repeats.
MORE_TRIES = 3
# One unit fills sockets 31 bytes at a time, which takes minutes unless it can have a network with small buffers.
SMALL_BUFFERS = (
    'ip link set lo up && echo 4096 65536 65536 | tee /proc/sys/net/ipv4/tcp_[rw]mem >/dev/null && exec "$@"'
)
IN_NAMESPACE = ["unshare", "--map-root-user", "--net", "sh", "-c", SMALL_BUFFERS, "sh"]
PASSED = re.compile(r"^\[ok\]: (.+?)(?: \(\d+ ms\))?$", re.MULTILINE)

EXCUSES = Path(__file__).with_name("excused.txt").read_text()
EXCUSED = [line for line in EXCUSES.splitlines() if line and not line.startswith("#")]


@dataclass(frozen=True)
class Subject:
    """A server to test."""

    name: str
    program: Path
    settings: dict[str, str]


@contextmanager
def running(command: list[str], folder: Path, log: Path) -> Iterator["subprocess.Popen[bytes]"]:
    """Runs a command, and ends it and all that it started on leaving."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | {"TERM": "dumb"},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for_port(port: int, server: "subprocess.Popen[bytes]") -> None:
    deadline = time.monotonic() + 60
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.05)
    raise RuntimeError(f"the server did not start: {server.args!r}")


@dataclass(frozen=True)
class Suite:
    source: Path
    results: Path
    percore: Subject
    redis: Subject

    def passes(self, subject: Subject, unit: str) -> set[str]:
        """Runs a unit, and returns the names of the tests that passed."""
        port = FIRST_PORT + PORTS_PER_UNIT * UNITS.index(unit)
        log = self.results / f"{subject.name}-{unit.replace('/', '-')}.log"
        command = f"tclsh tests/test_helper.tcl --single unit/{unit} --clients 1 --durable --ignore-encoding".split()
        # The harness listens just below its base port.
        command += ["--baseport", str(port + PORTS_PER_UNIT // 2), "--portcount", str(PORTS_PER_UNIT // 2)]
        command += [word for name in EXCUSED for word in ("--skiptest", name)]
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            shutil.copytree(self.source / "tests", folder / "tests")
            (folder / "src").mkdir()
            (folder / "src/redis-server").symlink_to(subject.program)
            (folder / "src/redis-cli").symlink_to(shutil.which("redis-cli") or sys.exit("redis-cli is needed"))
            if unit in HOSTED:
                settings = subject.settings | {"bind": "127.0.0.1", "port": str(port), "save": ""}
                settings |= {"enable-debug-command": "local", "enable-protected-configs": "local"}
                flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
                server = running([str(subject.program), *flags], folder, log.with_suffix(".server.log"))
                wait_for_port(port, stack.enter_context(server))
                command += ["--host", "127.0.0.1", "--port", str(port), "--tags", "-needs:repl"]
            else:
                command += [word for name, value in subject.settings.items() for word in ("--config", name, value)]
            if unit == "obuf-limits" and subprocess.run([*IN_NAMESPACE, "true"], check=False).returncode == 0:
                command = IN_NAMESPACE + command
            with suppress(subprocess.TimeoutExpired):
                stack.enter_context(running(command, folder, log)).wait(UNIT_TIMEOUT_SECS)
        return set(PASSED.findall(log.read_text(errors="replace")))

    def compare(self, unit: str) -> tuple[set[str], set[str]]:
        """The tests that Redis passes, and those of them that percore does not."""
        inputs = f"{self.source.name} {self.redis.program.name} {unit} {EXCUSED}"
        memo = self.results / f"wanted-{hashlib.sha256(inputs.encode()).hexdigest()[:16]}.txt"
        passed = self.passes(self.percore, unit)
        if not memo.exists():
            wanted = self.passes(self.redis, unit)
            if wanted - passed:
                # Some names hold a random number, and some tests pass only by luck.
                wanted &= self.passes(self.redis, unit)
            if not wanted:
                raise RuntimeError(f"Redis passed nothing in {unit}: see {self.results}")
            memo.write_text("\n".join(sorted(wanted)))
        wanted = set(memo.read_text().splitlines())
        missed = wanted - passed
        for _ in range(MORE_TRIES):
            if missed:
                print(
                    f"{unit}: running it again, since timing may be why it missed",
                    *sorted(missed)[:5],
                    sep="\n    ",
                    flush=True,
                )
                missed &= wanted - self.passes(self.percore, unit)
        return wanted, missed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("source", "results", "percore", "redis"):
        parser.add_argument(f"--{name}", type=lambda text: Path(text).absolute(), required=True)
    parser.add_argument("--shards", default="4")
    parser.add_argument("--io-backend", default="auto")
    parser.add_argument("--workers", type=int, default=6)
    parser.add_argument("units", nargs="*", default=UNITS)
    options = parser.parse_args()
    if unknown := set(options.units) - set(UNITS):
        parser.error(f"no such unit: {' '.join(sorted(unknown))}")

    options.results.mkdir(parents=True, exist_ok=True)
    percore = Subject("percore", options.percore, {"shards": options.shards, "io-backend": options.io_backend})
    suite = Suite(options.source, options.results, percore, Subject("redis", options.redis, {}))
    total = misses = 0
    with ThreadPoolExecutor(options.workers) as workers:
        for unit, (wanted, missed) in zip(options.units, workers.map(suite.compare, options.units)):
            print(f"{unit}: {len(wanted - missed)} of {len(wanted)}", *sorted(missed), sep="\n    missed: ", flush=True)
            total, misses = total + len(wanted), misses + len(missed)
    print(f"{total - misses} of {total} pass, and {len(EXCUSED)} are excused. The logs are in {options.results}.")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
