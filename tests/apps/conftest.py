"""Starts servers on loopback. PERCORE names the binary; with PEER set it is Redis, which checks the tests themselves."""

import os
import random
import re
import select
import socket
import subprocess
import termios
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyte
import pytest
import redis

PATIENCE_S = 60
ROOT = Path(__file__).resolve().parents[2]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(PATIENCE_S)
            finally:
                process.kill()


def free_port():
    """A port that is free, and that no other test takes while this process lives.

    It is claimed as in tests/support/src/port.rs, and lies below the ports that those tests and the kernel hand out.
    """
    for port in random.sample(range(7100, 10000), 1000):
        claim = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        try:
            claim.bind(f"\0percore-port-{port}")
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
        else:
            claim.detach()
            return port
    raise AssertionError("no port is free")


def percore():
    return Path(os.environ.get("PEER") or os.environ["PERCORE"]).resolve()


class Terminal:
    """A program on an emulated terminal of its own, for as long as a `with` lasts."""

    def __init__(self, command, **options):
        self.screen = pyte.Screen(140, 50)
        self.stream = pyte.ByteStream(self.screen)
        self.far_end, self.line = os.openpty()
        termios.tcsetwinsize(self.line, (self.screen.lines, self.screen.columns))
        streams = dict.fromkeys(["stdin", "stdout", "stderr"], self.line)
        self.process = subprocess.Popen(["setsid", "--ctty", *command], **streams, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self.far_end)
        os.close(self.line)
        print(self.text())

    def type(self, text):
        os.write(self.far_end, text.encode())

    def text(self):
        return "\n".join(self.screen.display).rstrip()

    def shows(self, pattern):
        if select.select([self.far_end], [], [], 0)[0]:
            self.stream.feed(os.read(self.far_end, 65536))
        return re.search(pattern, self.text(), re.MULTILINE)

    def expect(self, pattern):
        wait_until(lambda: self.shows(pattern))

    def echoes(self):
        return bool(termios.tcgetattr(self.line)[3] & termios.ECHO)


class Server:
    def __init__(self, stack, folder, settings, program):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        shards = [] if "PEER" in os.environ else ["--shards", "4", "--pin-cores", "no"]
        place = ["--bind", "127.0.0.1", "--port", str(self.port), "--dir", folder, "--save", ""]
        self.process = stack.enter_context(running([program or percore(), *place, *shards, *settings]))
        wait_until(self.is_listening)

    def is_listening(self):
        assert self.process.poll() is None, "the server has exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def client(self, **options):
        return redis.Redis("127.0.0.1", self.port, **{"decode_responses": True, "socket_timeout": PATIENCE_S} | options)


@pytest.fixture
def start_server(tmp_path_factory):
    with ExitStack() as stack:
        yield lambda *settings, program=None: Server(stack, tmp_path_factory.mktemp("server"), settings, program)


@pytest.fixture
def server(start_server):
    started = start_server()
    yield started
    assert started.client().ping()


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(server, request):
    with server.client(protocol=request.param) as connected:
        yield connected
