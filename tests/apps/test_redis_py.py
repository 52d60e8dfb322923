import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from conftest import wait_until
from redis.cache import CacheConfig


def side_by_side(work, count=4):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, range(count)))


def test_watched_transfers_keep_the_total(client):
    accounts = [f"account:{index}" for index in range(8)]
    client.mset(dict.fromkeys(accounts, 100))

    def transfer(pipe, source, target):
        balances = [int(balance) for balance in pipe.mget(source, target)]
        pipe.multi()
        pipe.set(source, balances[0] - 1).set(target, balances[1] + 1).incr("transfers")

    def work(worker):
        for turn in range(40):
            pair = accounts[turn % 8], accounts[(turn + worker + 1) % 8]
            client.transaction(lambda pipe, pair=pair: transfer(pipe, *pair), *pair)
            assert sum(map(int, client.mget(accounts))) == 800

    side_by_side(work)
    assert client.get("transfers") == "160"


def test_a_lock_has_one_holder(client):
    def work(_):
        for _ in range(25):
            with client.lock("lock", timeout=60, sleep=0.001):
                client.set("count", int(client.get("count") or 0) + 1)

    side_by_side(work)
    assert client.get("count") == "100"


def test_a_lock_is_extended_and_lost(client):
    first, second = client.lock("lock", timeout=100), client.lock("lock", timeout=100)
    assert first.acquire() and not second.acquire(blocking=False)
    first.extend(500)
    assert client.ttl("lock") > 100
    first.extend(0.01, replace_ttl=True)
    assert second.acquire()
    with pytest.raises(redis.exceptions.LockNotOwnedError):
        first.release()
    assert second.owned()


def test_the_client_side_cache_is_used_and_kept_fresh(server):
    writer, reader = server.client(), server.client(protocol=3, cache_config=CacheConfig())
    keys = [f"page:{index}" for index in range(20)]
    writer.mset(dict.fromkeys(keys, "old"))
    assert [reader.get(key) for key in keys * 5] == ["old"] * 100
    assert writer.info("stats")["keyspace_hits"] == len(keys)

    for change, wanted in [
        (lambda: writer.mset(dict.fromkeys(keys, "new")), "new"),
        (lambda: [writer.pexpire(key, 20) for key in keys], None),
        (lambda: writer.eval("for _, key in ipairs(ARGV) do redis.call('SET', key, 'lua') end", 0, *keys), "lua"),
        (writer.flushall, None),
    ]:
        change()
        wait_until(lambda wanted=wanted: all(reader.get(key) == wanted for key in keys))


def test_subscribers_hear_messages_and_keyspace_events(client):
    client.config_set("notify-keyspace-events", "Ex")
    with client.pubsub() as listener:
        listener.psubscribe("news.*")
        listener.subscribe("__keyevent@0__:expired")
        messages = listener.listen()
        assert [next(messages)["type"] for _ in range(2)] == ["psubscribe", "subscribe"]
        for index in range(50):
            assert client.publish(f"news.{index}", index) == 1
        client.set("session", "x", px=10)
        assert [next(messages)["data"] for _ in range(51)] == [*map(str, range(50)), "session"]


def test_a_consumer_group_hands_over_unfinished_work(client):
    client.xgroup_create("orders", "packers", mkstream=True)
    ids = [client.xadd("orders", {"item": index}) for index in range(5)]
    client.xreadgroup("packers", "first", {"orders": ">"}, block=100)
    assert client.xack("orders", "packers", *ids[:3]) == 3
    assert client.xautoclaim("orders", "packers", "second", 0, justid=True) == ids[3:]
    assert client.xpending("orders", "packers")["consumers"] == [{"name": "second", "pending": 2}]


def test_bloom_filters(client):
    bloom = client.bf()
    assert bloom.create("seen", 0.0001, 100)
    bloom.madd("seen", *range(250))
    assert all(bloom.mexists("seen", *range(250)))
    assert sum(bloom.mexists("seen", *range(1000, 2000))) < 10
    assert bloom.insert("fresh", ["a", "a"], capacity=10) == [1, 0]
    assert bloom.card("fresh") == 1
    info = bloom.info("seen")
    assert (info["Number of filters"] if isinstance(info, dict) else info.filterNum) == 2


def test_time_series(client):
    series = client.ts()
    for room in ["hall", "attic"]:
        series.create(f"heat:{room}", labels={"kind": "heat", "room": room})
    series.madd([(f"heat:{room}", time, time * 2) for room in ["hall", "attic"] for time in range(1, 31)])

    def pairs(samples):
        return [tuple(sample) for sample in samples]

    assert tuple(series.get("heat:hall")) == (30, 60)
    means = series.range("heat:hall", "-", 29, aggregation_type="avg", bucket_size_msec=10)
    assert pairs(means) == [(0, 10), (10, 29), (20, 49)]
    peaks = series.revrange("heat:attic", 1, 19, aggregation_type="max", bucket_size_msec=10)
    assert pairs(peaks) == [(10, 38), (0, 18)]
    assert sorted(series.queryindex(["kind=heat"])) == ["heat:attic", "heat:hall"]
    assert len(series.mrange("-", "+", ["kind=heat"], with_labels=True)) == 2
    assert "heat:attic" in str(series.mget(["room=attic"]))
    info = series.info("heat:hall")
    assert (info["totalSamples"] if isinstance(info, dict) else info.total_samples) == 30


def test_what_the_server_says_of_itself_is_understood(client):
    client.client_setname("inspector")
    client.hset("profile", mapping={"name": "x"})
    assert client.info("everything")["db0"]["keys"] == 1
    assert client.client_info()["name"] == "inspector"
    assert "inspector" in [entry["name"] for entry in client.client_list()]
    assert client.command()["mset"]["step_count"] == 2
    assert client.acl_getuser("default")["enabled"]
    assert client.memory_usage("profile") > 0
    assert list(client.scan_iter(_type="hash")) == ["profile"]


def test_asyncio_consumers_block_on_several_lists(server):
    async def run():
        async with redis.asyncio.from_url(server.url, socket_timeout=None) as client:
            takers = asyncio.gather(*(client.blpop(["high", "low"]) for _ in range(20)))
            for index in range(20):
                await client.rpush("high" if index % 2 else "low", index)
            return sorted(int(item) for _, item in await takers)

    assert asyncio.run(run()) == list(range(20))
