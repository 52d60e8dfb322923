"""redis-cli's modes, and `percore top`, as an operator runs them."""

import re
import subprocess

import pytest
from conftest import PATIENCE_S, Terminal, percore, wait_until


@pytest.fixture
def filled(start_server):
    server = start_server("--maxmemory-policy", "allkeys-lfu")
    with server.client().pipeline(transaction=False) as batch:
        batch.mset({f"small:{index}": index for index in range(2000)})
        batch.set("text", "x" * 100_000).rpush("queue", *range(500)).sadd("members", *range(300))
        batch.hset("fields", mapping=dict.fromkeys(range(200), 1)).zadd("ranks", dict.fromkeys(range(100), 1))
        batch.xadd("events", {"field": 1})
        for _ in range(5000):
            batch.get("small:7")
        batch.execute()
    return server


def command(server, *flags):
    return ["redis-cli", "-h", "127.0.0.1", "-p", str(server.port), *flags]


def run(server, *flags, **options):
    return subprocess.check_output(command(server, *flags), text=True, timeout=PATIENCE_S, **options)


def biggest(report):
    return {
        kind: (key, int(size)) for kind, key, size in re.findall(r"Biggest +(\w+) found \W+(\w+)\W+ has (\d+)", report)
    }


def test_bigkeys(filled):
    assert biggest(run(filled, "--bigkeys")) == {
        "string": ("text", 100_000),
        "list": ("queue", 500),
        "set": ("members", 300),
        "hash": ("fields", 200),
        "zset": ("ranks", 100),
        "stream": ("events", 1),
    }


def test_memkeys(filled):
    found = biggest(run(filled, "--memkeys"))
    assert len(found) == 6 and found["string"][0] == "text"
    assert all(size == filled.client().memory_usage(key) for key, size in found.values())


def test_hotkeys(filled):
    assert (
        re.findall(r"hot key found with counter: \d+\s+keyname: \W?([\w:]+)", run(filled, "--hotkeys"))[0] == "small:7"
    )


def test_scan(filled):
    assert sorted(run(filled, "--scan", "--pattern", "small:*").split()) == sorted(f"small:{n}" for n in range(2000))


def test_pipe(server):
    requests = "".join(f"*2\r\n$4\r\nINCR\r\n$2\r\nk{index % 10}\r\n" for index in range(50_000))
    assert "errors: 0, replies: 50000" in run(server, "--pipe", input=requests)
    assert server.client().get("k3") == "5000"


def test_stat(filled):
    with Terminal(command(filled, "--stat", "-i", "0.1")) as terminal:
        terminal.expect(r"^2006 +[\d.]+[KM] +\d+ +0 +\d+ \(\+\d+\) +\d+")


def test_latency_history(server):
    with Terminal(command(server, "--latency-history", "-i", "0.2")) as terminal:
        terminal.expect(r"min: \d+, max: \d+, avg: [\d.]+ \(\d+ samples\) -- [\d.]+ seconds range")


def test_top_follows_a_server_outlives_it_and_restores_the_terminal(filled):
    with Terminal([percore(), "top", "-p", str(filled.port), "--interval", "0.1"]) as terminal:
        terminal.expect(r"B +list +0 +queue")
        assert not terminal.echoes()
        client = filled.client()
        wait_until(lambda: client.mget(["\x1b]2;title\x07"] * 100) and terminal.shows(r'"\\x1b\]2;title\\a"'))
        assert terminal.screen.title == ""
        filled.process.kill()
        terminal.expect("refused")
        terminal.type("q")
        wait_until(lambda: terminal.shows("") and not terminal.screen.cursor.hidden)
        assert terminal.process.wait(PATIENCE_S) == 0 and terminal.echoes()
