"""Gives each test that is written in JavaScript or Ruby a server of its own."""

import os
import subprocess
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "command", ["node node/ioredis.test.js", "node node/bullmq.test.js", "ruby ruby/sidekiq_test.rb"]
)
def test_passes(server, command):
    environment = os.environ | {"REDIS_URL": server.url}
    subprocess.run(command.split(), cwd=Path(__file__).parent, env=environment, check=True, timeout=150)
