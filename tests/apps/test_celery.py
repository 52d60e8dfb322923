import sys
import time
from pathlib import Path

import pytest
from celery import chord
from conftest import PATIENCE_S, running, wait_until


def test_a_worker_runs_chords_delays_and_retries(server, monkeypatch):
    monkeypatch.setenv("REDIS_URL", server.url)
    import celery_tasks as tasks

    worker = [sys.executable, "-m", "celery", "--app", "celery_tasks", "worker", "--concurrency", "2"]
    with running(worker, cwd=Path(__file__).parent):
        squares = chord(tasks.square.s(number) for number in range(50))
        assert (squares(tasks.total.s() | tasks.square.s())).get(PATIENCE_S) == 40425**2

        due = time.time() + 1
        assert tasks.now.apply_async(countdown=1).get(PATIENCE_S) >= due - 0.01

        assert tasks.fail_at_first.delay(2).get(PATIENCE_S) == 2
        with pytest.raises(OSError, match="not yet"):
            tasks.fail_at_first.delay(3).get(PATIENCE_S)

        # Remote control goes out by pub/sub.
        wait_until(lambda: tasks.app.control.ping(limit=1))
        wait_until(lambda: not server.client().exists("celery", "unacked"))
