// openid-client and jose against the token, introspection and revocation endpoints.
import assert from "node:assert/strict";
import { after, before, describe, it } from "node:test";

import { createRemoteJWKSet, jwtVerify } from "jose";
import * as oauth from "openid-client";

import { startServer } from "./server.mjs";

const API = "https://api.example.com";
const EMAIL = "user@example.test";
const PASSWORD = "A long pass+phrase, 100% ünusual";
const SECRET = "plus+ percent%41 colon: amp&= ünï-€ 0123456789abcdef";

const client = (id, rest) => `
[[clients]]
id = "${id}"
scopes = ["orders", "invoices"]
audiences = ["${API}"]
${rest}`;
const CONFIDENTIAL = `secret = "${SECRET}"
grant_types = ["password", "refresh_token", "client_credentials"]`;

const SETTINGS = [
  client("app", CONFIDENTIAL),
  client("strict", `${CONFIDENTIAL}\nrefresh_tokens = { grace_window = "0s" }`),
  client("opaque", `${CONFIDENTIAL}\naccess_tokens = { format = "reference" }`),
  client("public", `grant_types = ["password", "refresh_token"]`),
  `[[clients]]\nid = "api"\nsecret = "${SECRET}"\nintrospects = ["${API}"]`,
].join("\n");

const INVALID_GRANT = { status: 400, error: "invalid_grant" };

const signIn = (config) =>
  oauth.genericGrantRequest(config, "password", { username: EMAIL, password: PASSWORD });

for (const path of ["", "/auth/v1"]) {
  describe(`an issuer with the path "${path}"`, () => {
    let server, userId;

    before(async () => {
      server = await startServer(SETTINGS, { path });
      userId = server.addUser(EMAIL, PASSWORD);
    });
    after(() => server?.stop());

    const discover = (id, authentication = oauth.ClientSecretBasic(SECRET), algorithm = "oauth2") =>
      oauth.discovery(new URL(server.issuer), id, undefined, authentication, {
        algorithm,
        execute: [oauth.allowInsecureRequests],
      });

    async function verify(config, accessToken) {
      const keys = createRemoteJWKSet(new URL(config.serverMetadata().jwks_uri));
      const { payload } = await jwtVerify(accessToken, keys, {
        issuer: server.issuer,
        audience: API,
        algorithms: ["ES256"],
        // RFC 9068 sections 2.1 and 2.2
        typ: "at+jwt",
        requiredClaims: ["exp", "sub", "client_id", "iat", "jti"],
      });
      return payload;
    }

    for (const algorithm of ["oauth2", "oidc"]) {
      it(`is found by ${algorithm} discovery`, async () => {
        const metadata = (await discover("app", undefined, algorithm)).serverMetadata();
        assert.equal(metadata.token_endpoint, `${server.issuer}/connect/token`);
        assert.ok(metadata.grant_types_supported.includes("refresh_token"));
      });
    }

    it("signs a user in with a JWT that the published keys verify", async () => {
      const app = await discover("app");
      const tokens = await signIn(app);
      assert.equal(tokens.expires_in, 3600);
      assert.equal(tokens.refresh_token_expires_in, 14 * 86400);
      assert.match(tokens.refresh_token, /^[\w-]{43}$/);
      const claims = await verify(app, tokens.access_token);
      assert.equal(claims.sub, userId);
      assert.equal(claims.client_id, "app");
      assert.deepEqual(claims.scope.split(" ").sort(), ["invoices", "orders"]);
    });

    it("refuses a wrong password", async () => {
      const wrong = { username: EMAIL, password: "not the password" };
      const app = await discover("app");
      await assert.rejects(oauth.genericGrantRequest(app, "password", wrong), INVALID_GRANT);
    });

    it("rotates a public client's token, narrowing only one access token", async () => {
      const app = await discover("public", oauth.None());
      const first = await signIn(app);
      const second = await oauth.refreshTokenGrant(app, first.refresh_token, { scope: "orders" });
      const third = await oauth.refreshTokenGrant(app, second.refresh_token);
      assert.equal(new Set([first, second, third].map((tokens) => tokens.refresh_token)).size, 3);
      assert.equal((await verify(app, second.access_token)).scope, "orders");
      assert.equal(third.scope, first.scope);
    });

    it("gives racing tabs and a later retry the same successor", async () => {
      const app = await discover("app");
      const { refresh_token: first } = await signIn(app);
      const refresh = () => oauth.refreshTokenGrant(app, first);
      const answers = [...(await Promise.all(Array.from({ length: 8 }, refresh))), await refresh()];
      const [second, ...forks] = new Set(answers.map((tokens) => tokens.refresh_token));
      assert.deepEqual(forks, []);
      assert.notEqual(second, first);
      assert.notEqual((await oauth.refreshTokenGrant(app, second)).refresh_token, second);
    });

    it("ends the family on a replay", async () => {
      const app = await discover("strict");
      const first = await signIn(app);
      const second = await oauth.refreshTokenGrant(app, first.refresh_token);
      await assert.rejects(oauth.refreshTokenGrant(app, first.refresh_token), INVALID_GRANT);
      await assert.rejects(oauth.refreshTokenGrant(app, second.refresh_token), INVALID_GRANT);
      assert.deepEqual(await oauth.tokenIntrospection(app, second.access_token), { active: false });
    });

    for (const method of ["ClientSecretBasic", "ClientSecretPost"]) {
      it(`grants client credentials by ${method}, to the exact secret only`, async () => {
        const app = await discover("app", oauth[method](SECRET));
        const tokens = await oauth.clientCredentialsGrant(app, { scope: "orders" });
        assert.equal(tokens.refresh_token, undefined);
        assert.equal((await verify(app, tokens.access_token)).client_id, "app");

        const almost = await discover("app", oauth[method](SECRET.slice(0, -1)));
        await assert.rejects(oauth.clientCredentialsGrant(almost), { status: 401 });
      });
    }

    for (const id of ["app", "opaque"]) {
      it(`shows an API the access token of "${id}" until it is revoked`, async () => {
        const [app, api, stranger] = await Promise.all([id, "api", "strict"].map((c) => discover(c)));
        const tokens = await signIn(app);
        const { active, sub, client_id } = await oauth.tokenIntrospection(api, tokens.access_token);
        assert.deepEqual({ active, sub, client_id }, { active: true, sub: userId, client_id: id });

        const inactive = { active: false };
        assert.deepEqual(await oauth.tokenIntrospection(api, tokens.refresh_token), inactive);
        assert.deepEqual(await oauth.tokenIntrospection(stranger, tokens.access_token), inactive);

        await oauth.tokenRevocation(app, tokens.access_token);
        assert.deepEqual(await oauth.tokenIntrospection(api, tokens.access_token), inactive);
        assert.equal((await oauth.tokenIntrospection(app, tokens.refresh_token)).active, true);
      });
    }

    it("lets a public client sign out by revoking its refresh token", async () => {
      const [app, api] = [await discover("public", oauth.None()), await discover("api")];
      const tokens = await signIn(app);
      await oauth.tokenRevocation(app, tokens.refresh_token);
      await assert.rejects(oauth.refreshTokenGrant(app, tokens.refresh_token), INVALID_GRANT);
      assert.deepEqual(await oauth.tokenIntrospection(api, tokens.access_token), { active: false });
    });
  });
}
