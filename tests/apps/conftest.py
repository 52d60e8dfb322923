"""Starts servers on loopback. PERCORE names the binary; with PEER set it is Redis, which checks the tests themselves."""

import os
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import redis

PATIENCE_S = 60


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
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    def __init__(self, stack, folder):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        program = Path(os.environ.get("PEER") or os.environ["PERCORE"]).resolve()
        shards = [] if "PEER" in os.environ else ["--shards", "4", "--pin-cores", "no"]
        place = ["--bind", "127.0.0.1", "--port", str(self.port), "--dir", folder, "--save", ""]
        self.process = stack.enter_context(running([program, *place, *shards]))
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
        yield lambda: Server(stack, tmp_path_factory.mktemp("server"))


@pytest.fixture
def server(start_server):
    started = start_server()
    yield started
    assert started.client().ping()


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(server, request):
    with server.client(protocol=request.param) as connected:
        yield connected
