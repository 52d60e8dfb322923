"""`cargo install`, from git and from the packaged crates. They build unoptimised, and share their dependencies."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from conftest import ROOT

# The builds get only the CPU that other tests leave, and may wait for cargo's lock.
pytestmark = pytest.mark.timeout(2400)

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()


def run(*command, cwd):
    subprocess.run(["nice", "-n", "19", *command], cwd=cwd, check=True)


@pytest.fixture
def source(tmp_path):
    """A repository with the files of this checkout as they are now."""
    copy = tmp_path / "source"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".git", "target", "node_modules"))
    run("git", "init", "--quiet", cwd=copy)
    run("git", "add", ".", cwd=copy)
    run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "--quiet", "-m", "All", cwd=copy)
    return copy


@pytest.fixture
def install(tmp_path, source, start_server):
    def install_and_serve(*flags):
        root = tmp_path / "installed"
        run("cargo", "install", "--locked", "--debug", "--root", root, "--target-dir", TARGET, *flags, cwd=tmp_path)
        shutil.rmtree(source)
        client = start_server(program=root / "bin/percore").client()
        assert client.eval("return redis.call('INCRBY', KEYS[1], 7)", 1, "key") == 7

    return install_and_serve


def test_from_a_git_url(source, install):
    install("--git", source.as_uri(), "percore-server")


def test_from_the_packaged_crates(source, tmp_path, install):
    run("cargo", "package", "--locked", "--no-verify", "--target-dir", tmp_path, cwd=source)
    for name in ["percore-server", "percore-numa"]:
        [crate] = tmp_path.glob(f"package/{name}-*.crate")
        (tmp_path / name).mkdir()
        run("tar", "xf", crate, "--strip-components=1", cwd=tmp_path / name)
    install("--path", "percore-server", "--config", "patch.crates-io.percore-numa.path='percore-numa'")
