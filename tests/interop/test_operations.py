"""What operators attach: schemathesis, Prometheus, a webhook receiver and a log reader."""

import base64
import json
import os
import queue
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import requests
from prometheus_client.openmetrics.parser import text_string_to_metric_families
from standardwebhooks import Webhook, WebhookVerificationError

TIMEOUT = 60
USER, PASSWORD = "user@example.test", "Correct-horse-1"
CLIENTS = """
[[clients]]
id = "app"
secret = "app-secret"
grant_types = ["password", "refresh_token"]

[[clients]]
id = "admin"
secret = "admin-secret"
grant_types = ["client_credentials"]
scopes = ["regrant:admin"]
"""


def token(server, client, headers=None, **form):
    url, auth = f"{server.issuer}/connect/token", (client, f"{client}-secret")
    return requests.post(url, form, auth=auth, headers=headers, timeout=TIMEOUT)


def replay(server):
    """For a server without a grace window. Returns the spent token and the answer to its replay."""
    server.add_user(USER, PASSWORD)
    signed_in = token(server, "app", grant_type="password", username=USER, password=PASSWORD)
    form = {"grant_type": "refresh_token", "refresh_token": signed_in.json()["refresh_token"]}
    assert token(server, "app", **form).status_code == 200
    refused = token(server, "app", **form)
    assert refused.status_code == 400
    return form["refresh_token"], refused


def strict(settings):
    return f'refresh_tokens.grace_window = "0s"\n{settings}\n{CLIENTS}'


def test_schemathesis_finds_no_server_error_and_no_undescribed_answer(start_server):
    server = start_server(
        strict("identity.api = true\nidentity.registration = true\nlimits.messages_per_hour = 1000")
    )
    replay(server)
    admin = token(server, "admin", grant_type="client_credentials").json()["access_token"]
    paths = requests.get(f"{server.issuer}/openapi.json", timeout=TIMEOUT).json()["paths"]
    assert {"/admin/users", "/identity/login"} <= paths.keys()

    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.issuer}/openapi.json"]
    command += ["--header", f"Authorization: Bearer {admin}", "--checks", checks]
    command += ["--max-examples", "15", "--max-time", "40", "--seed", "1", "--no-color"]
    command += ["--suppress-health-check", "all"]
    run = subprocess.run(command, cwd=server.dir, capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stdout + run.stderr

    # The run is worth something only if it got past the guard, to users that exist.
    answers = scrape(server, admin)["regrant_http_responses"].samples
    counted = {(s.labels["route"], s.labels["status"]): s.value for s in answers}
    assert counted["/admin/users/{id}", "2xx"] > 0
    assert not any(count for (_, status), count in counted.items() if status == "5xx")


def scrape(server, bearer):
    headers = {"Authorization": f"Bearer {bearer}"}
    answer = requests.get(f"{server.issuer}/metrics", headers=headers, timeout=TIMEOUT)
    assert answer.headers["Content-Type"].startswith("application/openmetrics-text")
    return {family.name: family for family in text_string_to_metric_families(answer.text)}


def test_prometheus_reads_the_metrics(start_server):
    server = start_server(strict('metrics.token = "a-token-for-prometheus"'))
    replay(server)
    metrics = scrape(server, "a-token-for-prometheus")

    refreshes = metrics["regrant_refreshes"].samples
    assert {(s.labels["outcome"], s.labels["cause"], s.value) for s in refreshes} == {
        ("rotated", "", 1),
        ("refused", "replay", 1),
    }
    latency = metrics["regrant_http_request_duration_seconds"]
    everything = {"route": "/connect/token", "le": "+Inf"}
    assert [s.value for s in latency.samples if s.labels == everything] == [3]
    assert metrics["regrant_write_batch_size"].type == "histogram"
    for name in ["write_queue_depth", "pool_connections_in_use", "mail_backlog", "cleanup_backlog"]:
        assert metrics[f"regrant_{name}"].type == "gauge"


@pytest.fixture
def receiver():
    """Fails its first request. Gives its URL, and a queue of each request's body and headers."""
    received, statuses = queue.Queue(), iter([500])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(next(statuses, 204))
            self.end_headers()
            received.put((body, dict(self.headers)))

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/hook", received
        server.shutdown()


def test_the_standard_webhooks_library_accepts_a_delivery_and_its_retry(start_server, receiver):
    (url, received), secret = receiver, "whsec_" + base64.b64encode(os.urandom(32)).decode()
    hook = f'[[webhooks]]\nurl = "{url}"\nsecret = "{secret}"\nevents = ["refresh_token.replayed"]'
    replay(start_server(strict(hook)))

    first, retry = received.get(timeout=TIMEOUT), received.get(timeout=TIMEOUT)
    assert first[1]["webhook-id"] == retry[1]["webhook-id"]
    for body, headers in [first, retry]:
        event = Webhook(secret).verify(body, headers)
        assert (event["type"], event["data"]["client_id"]) == ("refresh_token.replayed", "app")
        with pytest.raises(WebhookVerificationError):
            Webhook(secret).verify(body.replace(b"app", b"web"), headers)


def test_json_logs_tie_a_refusal_to_its_request_and_hold_no_secret(start_server):
    server = start_server(strict('log.format = "json"'), env={"RUST_LOG": "regrant=debug"})
    spent, refused = replay(server)

    lines = [json.loads(line) for line in server.output().splitlines()]
    own = [line for line in lines if line.get("request_id") == refused.headers["X-Request-Id"]]
    assert [line["level"] for line in own] == ["warn", "debug"]
    assert "cause=replay" in own[0]["message"]
    assert not any(secret in server.output() for secret in [spent, PASSWORD, "app-secret"])
