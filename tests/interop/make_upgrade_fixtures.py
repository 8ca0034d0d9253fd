"""Records a small database of each kind, which tests/it/proof/upgrades.rs then must keep working.

Run it once for each release that has a new migration, and never change an older fixture:

    cargo build && python tests/interop/make_upgrade_fixtures.py 0.1.0
"""

import json
import re
import sqlite3
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from cluster import Cluster, running_cluster
from conftest import Server
from journey import Journey, settings

FIXTURES = Path(__file__).parents[1] / "it/proof/fixtures"
# Those of tests/it/support.
USER, PASSWORD, CLIENT_SECRET = "user@example.test", "Correct-horse-1", "app-secret"
CAREFUL_USER = "careful@example.test"


def populate(journey: Journey) -> dict[str, Any]:
    """Returns what users and clients hold afterwards."""
    server = journey.server
    user_id = server.add_user(USER, PASSWORD, "--role", "editor")
    server.add_user(CAREFUL_USER, PASSWORD)
    app, recovery_codes = journey.enrol_authenticator(CAREFUL_USER, PASSWORD)
    spent = journey.sign_in("app", USER, PASSWORD)["refresh_token"]
    live = journey.refresh("app", spent)
    revoked = journey.sign_in("app", USER, PASSWORD)["refresh_token"]
    journey.form("revocation", "app", token=revoked)
    journey.api("/identity/forgotPassword", email=USER)
    return {
        "issuer": server.issuer,
        "settings": settings(CLIENT_SECRET),
        "master_key": (server.dir / "data/master.key").read_text(encoding="utf-8"),
        "user_id": user_id,
        "spent_token": spent,
        "live_token": live["refresh_token"],
        "revoked_token": revoked,
        "jwt": live["access_token"],
        "reference_token": journey.sign_in("other", USER, PASSWORD)["access_token"],
        "reset_link_token": journey.next_message(),
        "code_exchange": journey.authorize(USER, PASSWORD),
        "cookies": "; ".join(map("=".join, journey.browser.cookies.items())),
        "recovery_code": recovery_codes[0],
        "authenticator_code": app.at(int(time.time()) + 30),
        "made_at": int(time.time()) + 1,
    }


def dump_sqlite(server: Server) -> str:
    with closing(sqlite3.connect(server.dir / "data/regrant.db")) as database:
        return "".join(f"{statement}\n" for statement in database.iterdump())


def dump_postgres(cluster: Cluster) -> str:
    """Plain statements that name no schema, because each test has its own."""
    dump = cluster.dump("--inserts", "--no-privileges").replace("public.", "")
    return re.sub(r"(?m)^(--.*|SET .*|SELECT pg_catalog.set_config.*|\\.*|)\n", "", dump)


def record(target: Path, dump: Callable[[Server], str], **env: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        server = Server(Path(folder), settings(CLIENT_SECRET), env=env)
        try:
            server.wait_until_ready()
            held = populate(Journey(server, CLIENT_SECRET))
        finally:
            server.stop()
        target.with_suffix(".sql").write_text(dump(server), encoding="utf-8")
        target.with_suffix(".json").write_text(json.dumps(held, indent=2) + "\n", encoding="utf-8")


def main(version: str) -> None:
    folder = FIXTURES / version
    folder.mkdir(parents=True)
    record(folder / "sqlite", dump_sqlite)
    with running_cluster() as cluster:
        url = cluster.url
        record(folder / "postgres", lambda _: dump_postgres(cluster), REGRANT_DATABASE_URL=url)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
