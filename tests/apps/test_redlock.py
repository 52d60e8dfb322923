from concurrent.futures import ThreadPoolExecutor

import pytest
from pottery import QuorumIsImpossible, Redlock


def test_three_servers_keep_a_lock_until_two_are_lost(start_server):
    servers = [start_server() for _ in range(3)]
    masters = {server.client(decode_responses=False, retry=None) for server in servers}
    ledger = servers[0].client()

    def lock(**options):
        return Redlock(key="ledger", masters=masters, auto_release_time=60, **options)

    def work(_):
        for _ in range(8):
            with lock():
                ledger.set("count", int(ledger.get("count") or 0) + 1)

    def lose(server):
        server.process.kill()
        server.process.wait()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert ledger.get("count") == "24"

    # A contender that lost may have left its mark on a minority.
    for server in servers:
        server.client().delete("redlock:ledger")
    lose(servers[2])
    with lock() as held:
        held.extend()
        assert not lock().acquire(blocking=False)
    lose(servers[1])
    with pytest.raises(QuorumIsImpossible):
        lock(raise_on_redis_errors=True).acquire(blocking=False)
