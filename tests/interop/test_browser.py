"""Authlib completes the code and device flows."""

from html.parser import HTMLParser
from urllib.parse import urljoin

import pytest
import requests
from authlib.common.security import generate_token
from authlib.integrations.requests_client import OAuth2Session, OAuthError
from authlib.oauth2.rfc8628 import DEVICE_CODE_GRANT_TYPE
from authlib.oidc.core import CodeIDToken
from authlib.oidc.discovery import OpenIDProviderMetadata
from joserfc import jwt
from joserfc.jwk import KeySet

EMAIL = "user@example.test"
PASSWORD = "A long pass+phrase, 100% ünusual"
SECRET = "0123456789abcdef0123456789abcdef"
CALLBACK = "https://app.example.test/callback"

SETTINGS = f"""
[[clients]]
id = "web"
secret = "{SECRET}"
grant_types = ["authorization_code", "refresh_token"]
scopes = ["openid", "email"]
redirect_uris = ["{CALLBACK}"]

[[clients]]
id = "tv"
grant_types = ["device_code", "refresh_token"]
scopes = ["openid"]
"""


class Form(HTMLParser):
    """The one form of a page."""

    def __init__(self, page):
        super().__init__()
        self.fields = {}
        self.feed(page.text)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        if tag == "form":
            self.action = attrs["action"]
        elif attrs.get("type") == "hidden":
            self.fields[attrs["name"]] = attrs["value"]


class Person(requests.Session):
    """Fills in forms, and stops at the redirect that leaves the server."""

    def get_redirect_target(self, response):
        target = super().get_redirect_target(response)
        return None if target and target.startswith(CALLBACK) else target

    def submit(self, page, **typed):
        form = Form(page)
        return self.post(urljoin(page.url, form.action), data=form.fields | typed)

    def sign_in(self, url):
        return self.submit(self.get(url), username=EMAIL, password=PASSWORD)


@pytest.fixture(scope="module", params=["", "/auth/v1"], ids=["root", "path"])
def server(request, start_server):
    return start_server(SETTINGS, path=request.param)


@pytest.fixture(scope="module")
def user_id(server):
    return server.add_user(EMAIL, PASSWORD)


@pytest.fixture(scope="module")
def metadata(server):
    return requests.get(f"{server.issuer}/.well-known/openid-configuration").json()


def verified(metadata, tokens, client_id, nonce=None):
    keys = KeySet.import_key_set(requests.get(metadata["jwks_uri"]).json())
    token = jwt.decode(tokens["id_token"], keys, algorithms=["RS256"])
    expected = {"iss": {"value": metadata["issuer"]}, "aud": {"value": client_id}}
    sent = {"nonce": nonce, "client_id": client_id, "access_token": tokens["access_token"]}
    claims = CodeIDToken(token.claims, token.header, expected, sent)
    claims.validate()
    return claims


def test_the_metadata_is_valid(metadata, monkeypatch):
    monkeypatch.setenv("AUTHLIB_INSECURE_TRANSPORT", "1")
    OpenIDProviderMetadata(metadata).validate()


def test_the_code_flow(metadata, user_id):
    app = OAuth2Session(
        "web", SECRET, scope="openid email", redirect_uri=CALLBACK, code_challenge_method="S256"
    )
    verifier, nonce = generate_token(48), generate_token()
    url, state = app.create_authorization_url(
        metadata["authorization_endpoint"], code_verifier=verifier, nonce=nonce
    )
    tokens = app.fetch_token(
        metadata["token_endpoint"],
        authorization_response=Person().sign_in(url).headers["location"],
        state=state,
        code_verifier=verifier,
    )
    first = verified(metadata, tokens, "web", nonce)
    assert first["sub"] == user_id
    userinfo = app.get(metadata["userinfo_endpoint"]).json()
    assert userinfo == {"sub": user_id, "email": EMAIL, "email_verified": True}

    later = verified(metadata, app.refresh_token(metadata["token_endpoint"]), "web")
    assert (later["auth_time"], later["sid"]) == (first["auth_time"], first["sid"])


def test_the_device_flow(metadata, user_id):
    tv = OAuth2Session("tv")
    asked = tv.post(
        metadata["device_authorization_endpoint"], data={"client_id": "tv"}, withhold_token=True
    ).json()

    def poll():
        return tv.fetch_token(
            metadata["token_endpoint"],
            grant_type=DEVICE_CODE_GRANT_TYPE,
            device_code=asked["device_code"],
        )

    with pytest.raises(OAuthError, match="authorization_pending"):
        poll()
    person = Person()
    approval = person.sign_in(asked["verification_uri_complete"])
    assert asked["user_code"] in approval.text
    person.submit(approval, action="allow")

    tokens = poll()
    assert verified(metadata, tokens, "tv")["sub"] == user_id
    spent = tokens["refresh_token"]
    assert tv.refresh_token(metadata["token_endpoint"])["refresh_token"] != spent
