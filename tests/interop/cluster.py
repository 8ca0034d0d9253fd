"""A PostgreSQL cluster of the test's own, on loopback, to stop, freeze and dump."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from conftest import TIMEOUT_SECONDS, free_port

# PostgreSQL refuses to run as root.
OWNER = "postgres" if os.geteuid() == 0 else None


def program(name: str) -> str:
    """Debian keeps the server's programs off the PATH."""
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    found = shutil.which(name) or shutil.which(name, path=os.pathsep.join(debian))
    assert found, f"{name} is missing: install PostgreSQL"
    return found


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.dir = folder
        self.port = free_port()
        self.url = f"postgres://postgres@127.0.0.1:{self.port}/postgres"

    def run(self, name: str, *args: str) -> str:
        result = subprocess.run(
            [program(name), *args],
            cwd=self.dir,
            user=OWNER,
            env={"PGDATA": str(self.dir / "data")},
            capture_output=True,
            encoding="utf-8",
            timeout=TIMEOUT_SECONDS * 2,
        )
        assert result.returncode == 0, f"{name} failed:\n{result.stderr}"
        return result.stdout

    def start(self) -> None:
        options = f"-h 127.0.0.1 -p {self.port} -k {self.dir}"
        self.run("pg_ctl", "start", "--wait", "--log", "log", "--options", options)

    def stop(self, mode: str) -> None:
        self.run("pg_ctl", "stop", "--wait", "--mode", mode)

    def dump(self, *options: str) -> str:
        return self.run("pg_dump", "--no-owner", *options, self.url)

    @contextmanager
    def stopped(self, mode: str) -> Iterator[None]:
        self.stop(mode)
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Connections stay open, and nothing answers on them."""
        parent = int((self.dir / "data/postmaster.pid").read_text().split()[0])
        os.kill(parent, signal.SIGSTOP)
        children = []
        try:
            children = Path(f"/proc/{parent}/task/{parent}/children").read_text().split()
            send(children, signal.SIGSTOP)
            yield
        finally:
            send([*children, str(parent)], signal.SIGCONT)


def send(pids: list[str], number: signal.Signals) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(int(pid), number)


@contextmanager
def running_cluster() -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory(prefix="regrant-cluster.") as folder:
        if OWNER:
            shutil.chown(folder, OWNER)
        cluster = Cluster(Path(folder))
        cluster.run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync")
        cluster.start()
        try:
            yield cluster
        finally:
            cluster.stop("immediate")
