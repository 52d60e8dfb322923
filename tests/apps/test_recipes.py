"""Runs the code in docs/recipes.md as it stands there."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType

import pytest
from conftest import wait_until
from redis import Redis

PAGE = Path(__file__).parents[2] / "docs/recipes.md"
recipes = ModuleType("recipes")
exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)), vars(recipes))


@pytest.fixture
def redis(server):
    return Redis.from_url(server.url)


class Source:
    def __init__(self, delay_s=0):
        self.loads, self.delay_s = [], delay_s

    def load(self, key):
        self.loads.append(key)
        time.sleep(self.delay_s)
        return key.upper().encode()


def test_cache_aside_loads_once_and_spreads_deadlines(redis):
    source, keys = Source(), [f"page:{index}" for index in range(100)]
    for key in keys * 2:
        assert recipes.cached(redis, key, source.load, lifetime_s=10_000) == key.upper().encode()
    assert source.loads == keys
    lifetimes = [redis.ttl(key) for key in keys]
    assert 8_800 < min(lifetimes) < 9_700 and 10_300 < max(lifetimes) <= 11_000


def test_the_filter_keeps_misses_from_the_source(redis):
    source, keys = Source(), [f"user:{index}" for index in range(200)]
    recipes.note_existing(redis, keys[:100])
    found = [recipes.cached_if_existing(redis, key, source.load) for key in keys]
    assert all(found[:100]) and not any(found[100:])
    assert source.loads == keys[:100]


def test_a_stampede_loads_once(redis):
    source = Source(delay_s=0.2)
    with ThreadPoolExecutor(16) as pool:
        assert set(pool.map(lambda _: recipes.cached_once(redis, "hot", source.load), range(16))) == {b"HOT"}
    assert source.loads == ["hot"]


def test_the_limiter_allows_a_burst_and_refills(redis):
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(lambda _: recipes.is_allowed(redis, "first", 10, 0.001), range(80))) == 10
    assert recipes.is_allowed(redis, "second", 10, 0.001)
    wait_until(lambda: recipes.is_allowed(redis, "first", 10, 20))


def test_the_queue_loses_no_job_to_a_crash(redis):
    jobs, done = [b"%d" % index for index in range(20)], []
    recipes.create_queue(redis)
    for job in jobs:
        recipes.submit(redis, job)
    with pytest.raises(ZeroDivisionError):
        recipes.work_once(redis, "crashing", lambda job: 1 / 0)
    while recipes.work_once(redis, "steady", done.append, patience_ms=3_600_000):
        pass
    assert done == jobs[1:]
    assert recipes.work_once(redis, "steady", done.append, patience_ms=0)
    assert sorted(done) == sorted(jobs) and redis.xlen("jobs") == 0
