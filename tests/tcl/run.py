"""Runs Redis's own Tcl tests against percore, and fails on any that Redis 8.8 passes and percore does not.

`scripts/tcl` fetches the tests and calls this. They are older than Redis 8.8, which fails some of them itself.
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
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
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

# Each unit has a block of ports to itself, above those of the other tests and below those of outgoing connections.
FIRST_PORT = 30000
PORTS_PER_UNIT = 64
UNIT_TIMEOUT_SECS = 600
# How often a unit is run again, at most, for the tests in retried.txt.
MORE_TRIES = 2
# One unit fills sockets 31 bytes at a time, which takes minutes unless it can have a network with small buffers.
SMALL_BUFFERS = (
    'ip link set lo up && echo 4096 65536 65536 | tee /proc/sys/net/ipv4/tcp_[rw]mem >/dev/null && exec "$@"'
)
IN_NAMESPACE = ["unshare", "--map-root-user", "--net", "sh", "-c", SMALL_BUFFERS, "sh"]
PASSED = re.compile(r"^\[ok\]: (.+?)(?: \(\d+ ms\))?$", re.MULTILINE)
# The first lines of a failure's report.
FAILED = re.compile(r"^\[(?:err|exception|TIMEOUT)\]: .*(?:\n[^\[\n].*){0,3}", re.MULTILINE)


def read_list(name: str) -> list[str]:
    lines = Path(__file__).with_name(name).read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


EXCUSED = read_list("excused.txt")
RETRIED = read_list("retried.txt")


def may_retry(test: str) -> bool:
    return any(fnmatchcase(test, pattern) for pattern in RETRIED)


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
            # In a session of its own, Linux would not give it priority over the builds beside it.
            process_group=0,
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
    logs: Path
    percore: Subject
    redis: Subject

    def log(self, subject: Subject, unit: str, attempt: int) -> Path:
        return self.logs / f"{subject.name}-{unit.replace('/', '-')}-{attempt}.log"

    def passes(self, subject: Subject, unit: str, attempt: int) -> Counter[str]:
        """Runs a unit, and returns the names of the tests that passed. They are counted, since some share a name."""
        port = FIRST_PORT + PORTS_PER_UNIT * UNITS.index(unit) + PORTS_PER_UNIT // 2
        log = self.log(subject, unit, attempt)
        command = f"tclsh tests/test_helper.tcl --single unit/{unit} --clients 1 --durable --ignore-encoding".split()
        # The harness listens on one of the 32 ports below its base port, and the servers from there on.
        command += ["--baseport", str(port), "--portcount", str(PORTS_PER_UNIT // 2)]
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
                command += ["--dump-logs"]
            if unit == "obuf-limits" and subprocess.run([*IN_NAMESPACE, "true"], check=False).returncode == 0:
                command = IN_NAMESPACE + command
            with suppress(subprocess.TimeoutExpired):
                stack.enter_context(running(command, folder, log)).wait(UNIT_TIMEOUT_SECS)
        return Counter(PASSED.findall(log.read_text(errors="replace")))

    def wanted(self, unit: str, passed: Counter[str]) -> Counter[str]:
        """The tests that Redis passes, which are found once and then remembered."""
        inputs = f"{self.source.name} {self.redis.program.name} {unit} {EXCUSED}"
        memo = self.results / f"redis-passes-{hashlib.sha256(inputs.encode()).hexdigest()[:16]}.txt"
        if not memo.exists():
            wanted = self.passes(self.redis, unit, 1)
            if wanted - passed:
                # Some names hold a random number, and some tests pass only by luck.
                wanted &= self.passes(self.redis, unit, 2)
            if not wanted:
                raise RuntimeError(f"Redis passed nothing in {unit}: see {self.logs}")
            memo.write_text("\n".join(sorted(wanted.elements())))
        return Counter(memo.read_text().splitlines())

    def report(self, unit: str, attempt: int, missed: Counter[str]) -> None:
        """Prints why a run of percore missed tests. Its logs are kept only if it did."""
        log = self.log(self.percore, unit, attempt)
        if not missed:
            log.unlink()
            log.with_suffix(".server.log").unlink(missing_ok=True)
            return
        failures = FAILED.findall(log.read_text(errors="replace"))
        failures = [text for text in failures if not text.startswith("[err]") or any(name in text for name in missed)]
        print("\n".join([f"{unit}: run {attempt} missed {missed.total()}, as {log} shows", *failures]), flush=True)

    def compare(self, unit: str) -> tuple[Counter[str], Counter[str]]:
        """The tests that Redis passes, and those of them that percore does not.

        A test in retried.txt must pass in one run. Any other must pass in every run.
        """
        passed = self.passes(self.percore, unit, 1)
        wanted = self.wanted(unit, passed)
        missed = wanted - passed
        self.report(unit, 1, missed)
        for attempt in range(2, 2 + MORE_TRIES):
            if not missed or not all(map(may_retry, missed)):
                break
            missed_now = wanted - self.passes(self.percore, unit, attempt)
            self.report(unit, attempt, missed_now)
            missed = Counter({name: n for name, n in missed_now.items() if name in missed or not may_retry(name)})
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
    logs = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=options.results))
    percore = Subject("percore", options.percore, {"shards": options.shards, "io-backend": options.io_backend})
    suite = Suite(options.source, options.results, logs, percore, Subject("redis", options.redis, {}))
    total = misses = 0
    with ThreadPoolExecutor(options.workers) as workers:
        for unit, (wanted, missed) in zip(options.units, workers.map(suite.compare, options.units)):
            score = f"{unit}: {wanted.total() - missed.total()} of {wanted.total()}"
            print("\n    missed: ".join([score, *sorted(missed)]), flush=True)
            total += wanted.total()
            misses += missed.total()
    print(f"{total - misses} of {total} pass, and {len(EXCUSED)} are excused. The logs of any misses are in {logs}.")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
