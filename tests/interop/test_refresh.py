"""Authlib against the token, introspection and revocation endpoints."""

import pytest
import requests
from authlib.integrations.requests_client import OAuth2Session, OAuthError
from authlib.oauth2.rfc8414 import get_well_known_url
from joserfc import jwt
from joserfc.jwk import KeySet

API = "https://api.example.com"
EMAIL = "user@example.test"
PASSWORD = "A long pass+phrase, 100% ünusual"
# Within Latin-1, which is all that Authlib can put in a Basic header.
SECRET = "plus+ percent%41 colon: amp&= ünï 0123456789abcdef"

CONFIDENTIAL = f"""
secret = "{SECRET}"
grant_types = ["password", "refresh_token", "client_credentials"]
scopes = ["orders", "invoices"]
audiences = ["{API}"]
"""
SETTINGS = f"""
[[clients]]
id = "app"
{CONFIDENTIAL}

[[clients]]
id = "strict"
{CONFIDENTIAL}
refresh_tokens = {{ grace_window = "0s" }}

[[clients]]
id = "api"
secret = "{SECRET}"
introspects = ["{API}"]
"""


@pytest.fixture(scope="module", params=["", "/auth/v1"], ids=["root", "path"])
def server(request, start_server):
    return start_server(SETTINGS, path=request.param)


@pytest.fixture(scope="module")
def user_id(server):
    return server.add_user(EMAIL, PASSWORD)


@pytest.fixture(scope="module")
def metadata(server, user_id):
    return requests.get(get_well_known_url(server.issuer, external=True), timeout=30).json()


@pytest.fixture(params=["client_secret_basic", "client_secret_post"])
def connect(request, metadata):
    def session(client_id, secret=SECRET):
        return OAuth2Session(
            client_id,
            secret,
            token_endpoint=metadata["token_endpoint"],
            token_endpoint_auth_method=request.param,
            revocation_endpoint_auth_method=request.param,
            default_timeout=30,
        )

    return session


def sign_in(session):
    return dict(session.fetch_token(username=EMAIL, password=PASSWORD))


def refresh(session, tokens):
    return dict(session.refresh_token(refresh_token=tokens["refresh_token"]))


def introspect(session, metadata, token):
    return session.introspect_token(metadata["introspection_endpoint"], token=token).json()


def verify(metadata, access_token):
    keys = KeySet.import_key_set(requests.get(metadata["jwks_uri"], timeout=30).json())
    token = jwt.decode(access_token, keys, algorithms=["ES256"])
    assert token.header["typ"] == "at+jwt"
    jwt.JWTClaimsRegistry(
        iss={"essential": True, "value": metadata["issuer"]},
        aud={"essential": True, "value": API},
        exp={"essential": True},
    ).validate(token.claims)
    return token.claims


def test_discovery_names_the_issuer_and_its_endpoints(server, metadata):
    assert metadata["issuer"] == server.issuer
    assert metadata["token_endpoint"] == f"{server.issuer}/connect/token"
    methods = set(metadata["token_endpoint_auth_methods_supported"])
    assert methods >= {"client_secret_basic", "client_secret_post", "none"}


def test_sign_in_gives_a_jwt_that_the_published_keys_verify(connect, metadata, user_id):
    claims = verify(metadata, sign_in(connect("app"))["access_token"])
    assert (claims["sub"], claims["client_id"]) == (user_id, "app")


def test_a_retry_gets_the_same_successor(connect):
    app = connect("app")
    first = sign_in(app)
    second = refresh(app, first)
    assert second["refresh_token"] != first["refresh_token"]
    assert refresh(app, first)["refresh_token"] == second["refresh_token"]
    assert refresh(app, second)["refresh_token"] != second["refresh_token"]


def test_a_session_renews_its_expired_token_by_itself(connect, metadata):
    app = connect("app")
    first = sign_in(app)
    app.token["expires_at"] = 1
    app.get(metadata["jwks_uri"]).raise_for_status()
    assert app.token["refresh_token"] != first["refresh_token"]
    assert verify(metadata, app.token["access_token"])["client_id"] == "app"


def test_a_replay_ends_the_family(connect):
    app = connect("strict")
    first = sign_in(app)
    second = refresh(app, first)
    for tokens in (first, second):
        with pytest.raises(OAuthError, match="invalid_grant"):
            refresh(app, tokens)


def test_client_credentials_need_the_exact_secret(connect, metadata):
    tokens = connect("app").fetch_token(grant_type="client_credentials", scope="orders")
    assert "refresh_token" not in tokens
    assert verify(metadata, tokens["access_token"])["scope"] == "orders"
    with pytest.raises(OAuthError, match="invalid_client"):
        connect("app", SECRET[:-1]).fetch_token(grant_type="client_credentials")


def test_revoking_the_refresh_token_ends_the_access_token(connect, metadata, user_id):
    app, api = connect("app"), connect("api")
    tokens = sign_in(app)
    answer = introspect(api, metadata, tokens["access_token"])
    assert (answer["active"], answer["sub"]) == (True, user_id)

    revoked = app.revoke_token(metadata["revocation_endpoint"], token=tokens["refresh_token"])
    assert revoked.status_code == 200
    assert introspect(api, metadata, tokens["access_token"]) == {"active": False}
    with pytest.raises(OAuthError, match="invalid_grant"):
        refresh(app, tokens)
