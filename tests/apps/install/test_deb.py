"""The Debian package, unpacked but not installed, so that the host gains no user and no service."""

import os
import re
import socket
import subprocess
from contextlib import contextmanager

import pytest
import redis
from conftest import PATIENCE_S, ROOT, Terminal, free_port, running

UNIT = "usr/lib/systemd/system/percore.service"
SENTINEL_UNIT = "usr/lib/systemd/system/percore-sentinel.service"


def output(*command, **options):
    return subprocess.check_output(command, text=True, **options)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deb")
    package = output(ROOT / "scripts/deb", folder).strip()
    output("dpkg-deb", "--raw-extract", package, folder / "root")
    return folder / "root"


@pytest.fixture
def environment(root, tmp_path):
    return {"PATH": f"{root}/usr/bin:{os.environ['PATH']}", "HOME": str(tmp_path), "TERM": "xterm"}


def test_it_depends_on_its_libraries(root):
    assert re.search(r"^Depends: adduser, .*libhwloc", (root / "DEBIAN/control").read_text(), re.MULTILINE)


def test_it_has_the_changelog(root):
    assert (root / "usr/share/doc/percore/CHANGELOG.md").read_bytes() == (ROOT / "CHANGELOG.md").read_bytes()


@contextmanager
def started(root, unit, *settings):
    """Runs a unit's command until it tells systemd that it is ready, and gives a client. It must then stop cleanly."""
    command = re.search(r"^ExecStart=(.*)", (root / unit).read_text(), re.MULTILINE)[1]
    port = free_port()
    command = command.replace("/usr", f"{root}/usr", 1).replace(" /etc", f" {root}/etc").split()
    command += ["--port", str(port), *settings]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0percore-notify-{port}")
        systemd.settimeout(PATIENCE_S)
        with running(command, env={"NOTIFY_SOCKET": f"@percore-notify-{port}"}, cwd="/") as server:
            assert b"READY=1" in systemd.recv(1024)
            yield redis.Redis("127.0.0.1", port)
    assert server.returncode == 0


def test_the_units_command_gets_ready_serves_and_saves(root, tmp_path):
    with started(root, UNIT, "--dir", tmp_path, "--shards", "2") as client:
        assert client.set("key", "value") and client.info()["process_supervised"] == "systemd"
    assert (tmp_path / "dump.rdb").exists()


def test_the_sentinels_command_gets_ready_and_keeps_its_id(root, tmp_path):
    with started(root, SENTINEL_UNIT, "--dir", tmp_path) as client:
        assert client.execute_command("SENTINEL", "MYID") in (root / "etc/percore/sentinel.conf").read_bytes()


@pytest.mark.parametrize("path", [UNIT, SENTINEL_UNIT])
def test_systemd_finds_the_unit_sound_and_hardened(root, tmp_path, path):
    unit = tmp_path / "percore.service"
    unit.write_text((root / path).read_text().replace("=/usr/bin", f"={root}/usr/bin"))
    assert "percore" not in output("systemd-analyze", "verify", "--man=no", unit, stderr=subprocess.STDOUT)
    # The scale is from 0 to 100.
    output("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)


def test_the_settings_file_shows_true_defaults_and_valid_examples(root, start_server):
    text, client = (root / "etc/percore/percore.conf").read_text(), start_server().client()
    listed = output(root / "usr/bin/percore", "settings").splitlines()
    defaults = re.findall(r"^#([a-z-]+) (.*)", text, re.MULTILINE)
    assert defaults
    for name, value in defaults:
        assert any(line.startswith(f"{name} ") and line.endswith(f"[{value}]") for line in listed), name
    examples = re.findall(r"^#   ([a-z-]+) ", text, re.MULTILINE)
    assert examples and all(client.config_get(name) for name in examples)


def test_the_man_page_has_every_command(root):
    source = output("gzip", "-dc", root / "usr/share/man/man1/percore.1.gz")
    assert output("groff", "-man", "-Tutf8", "-ww", "-z", input=source, stderr=subprocess.STDOUT) == ""
    names = re.findall(r"^  (\w+)", output(root / "usr/bin/percore", "--help").split("Commands:")[1], re.MULTILINE)
    assert names and all(f".SS {name}\n" in source for name in names) and r"\-\-once" in source


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
@pytest.mark.parametrize(
    ("typed", "wanted"), [("doct", "doctor"), ("top --onc", "--once"), ("--port 1 --shard-c", "--shard-cores")]
)
def test_a_shell_completes(root, environment, tmp_path, shell, typed, wanted):
    share = root / "usr/share"
    if shell == "fish":
        script = f"source {share}/fish/vendor_completions.d/percore.fish; complete -C 'percore {typed}'"
        assert output("fish", "-c", script, env=environment).split()[0] == wanted
        return
    (tmp_path / ".bashrc").write_text(f"source {share}/bash-completion/completions/percore; PS1=ready:")
    (tmp_path / ".zshrc").write_text(
        f"fpath+={share}/zsh/vendor-completions; autoload compinit; compinit -u; PS1=ready:"
    )
    with Terminal([shell, "-i"], env=environment, cwd=tmp_path) as terminal:
        terminal.expect("ready:")
        terminal.type(f"percore {typed}\t")
        terminal.expect(wanted)
