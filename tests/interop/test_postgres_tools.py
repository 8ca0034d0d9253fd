"""PostgreSQL's own tools: the round trip of docs/backup.md, and what psql exports."""

import json
import os
import subprocess
import uuid
from urllib.parse import urlsplit

import pytest
import requests

SECRET = "a-secret-for-the-dump-tests-0123456789"
PASSWORD = "Correct-horse-1"
CLIENT = f"""
[[clients]]
id = "app"
secret = "{SECRET}"
grant_types = ["password", "refresh_token"]
audiences = ["https://api.example.com"]
"""
V2_HASH = "AAABAgMEBQYHCAkKCwwNDg+ukCEMDf0yyQ29NYubggHIVY0sdEUfdyeM+E1LtH1uJg=="


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=120).stdout


def psql(url, sql, *options):
    return run("psql", "--no-psqlrc", "--dbname", url, *options, "--command", sql)


@pytest.fixture
def new_database():
    cluster = os.environ["REGRANT_TEST_DATABASE_URL"]
    names = []

    def create():
        names.append(f"test_{uuid.uuid4().hex}")
        psql(cluster, f"CREATE DATABASE {names[-1]}")
        return urlsplit(cluster)._replace(path=names[-1]).geturl()

    yield create
    for name in names:
        psql(cluster, f"DROP DATABASE {name} WITH (FORCE)")


def token(server, **fields):
    return requests.post(f"{server.issuer}/connect/token", fields, auth=("app", SECRET), timeout=60)


def sign_in(server, name, password=PASSWORD):
    answer = token(server, grant_type="password", username=name, password=password)
    return answer.json()["refresh_token"]


def refresh(server, refresh_token):
    return token(server, grant_type="refresh_token", refresh_token=refresh_token)


def test_a_dump_of_a_live_server_is_restored(start_server, new_database, tmp_path):
    first, second, dump = new_database(), new_database(), tmp_path / "regrant.dump"
    old = start_server(f'database_url = "{first}"\n{CLIENT}')
    user_id = old.add_user("user@example.test", PASSWORD)
    kept, revived = sign_in(old, "user@example.test"), sign_in(old, "user@example.test")
    keys = requests.get(f"{old.issuer}/.well-known/jwks.json", timeout=60).json()
    run("pg_dump", "--format=custom", f"--file={dump}", first)
    old.cli("user", "sign-out", user_id)
    old.stop()

    run("pg_restore", "--no-owner", "--single-transaction", f"--dbname={second}", dump)
    master_key = {"REGRANT_MASTER_KEY": (old.dir / "data/master.key").read_text()}
    new = start_server(f'database_url = "{second}"\n{CLIENT}', env=master_key)
    assert requests.get(f"{new.issuer}/.well-known/jwks.json", timeout=60).json() == keys
    assert refresh(new, kept).ok, "the dump holds the sign-ins, revoked since or not"

    assert "Sign-ins ended: 2." in new.cli("restore", "--finish")
    assert refresh(new, revived).json()["error"] == "invalid_grant"
    assert refresh(new, sign_in(new, "user@example.test")).ok
    new.stop()


@pytest.mark.parametrize(
    ("sql", "options"),
    [
        ('TABLE "AspNetUsers"', []),
        ('TABLE "AspNetUsers"', ["--csv"]),
        ('TABLE "AspNetUsers"', ["--no-align"]),
        ('\\copy "AspNetUsers" TO STDOUT CSV HEADER', []),
        ('COPY "AspNetUsers" TO STDOUT (HEADER)', []),
        ('SELECT row_to_json(u) FROM "AspNetUsers" u', ["--no-align", "--tuples-only"]),
        ('SELECT row_to_json(u) FROM "AspNetUsers" u', []),
    ],
)
def test_what_psql_writes_is_imported(start_server, new_database, sql, options):
    source = new_database()
    psql(
        source,
        f"""CREATE TABLE "AspNetUsers" ("Id" text, "UserName" text, "Email" text,
            "PasswordHash" text, "TwoFactorEnabled" boolean, "LockoutEnd" timestamptz);
        INSERT INTO "AspNetUsers" VALUES ('1', 'café', NULL, '{V2_HASH}', false, NULL),
            ('2', 'locked', 'l@example.test', NULL, false, '2999-01-02 03:04:05.678+02')""",
    )
    server = start_server(CLIENT)
    (server.dir / "users.txt").write_bytes(psql(source, sql, *options))
    assert "Users imported: 2." in server.cli("user", "import", "users.txt")
    assert refresh(server, sign_in(server, "café", "my password")).ok
    locked = json.loads(server.cli("user", "show", "locked", "--json"))
    assert locked["locked_until"].startswith("2999-01-02T01:04:05")
    server.stop()
