// openid-client with DPoP and private_key_jwt, against the server, the examples and nginx.
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, describe, it } from "node:test";

import { calculateJwkThumbprint, exportJWK } from "jose";
import * as oauth from "openid-client";

import { example, freePort, launch, startServer } from "./server.mjs";

const API = "https://api.example.com";
const EMAIL = "user@example.test";
const PASSWORD = "Correct-horse-1";
const SECRET = "0123456789abcdef0123456789abcdef";
const ROLE = "Käufer, 100%";

const CLIENTS = `
[[clients]]
id = "phone"
grant_types = ["password", "refresh_token"]
scopes = ["openid", "orders", "invoices"]
audiences = ["${API}"]
[[clients]]
id = "kiosk"
grant_types = ["refresh_token"]
[[clients]]
id = "api"
secret = "${SECRET}"
introspects = ["${API}"]
`;

const discover = (server, id, authentication = oauth.None()) =>
  oauth.discovery(new URL(server.issuer), id, undefined, authentication, {
    execute: [oauth.allowInsecureRequests],
  });

const signIn = (config, options, more = {}) =>
  oauth.genericGrantRequest(
    config,
    "password",
    { username: EMAIL, password: PASSWORD, ...more },
    options,
  );

const withKey = async (config, algorithm = "ES256") => ({
  DPoP: oauth.getDPoPHandle(config, await oauth.randomDPoPKeyPair(algorithm)),
});

const get = (config, token, url, options) =>
  oauth.fetchProtectedResource(config, token, new URL(url), "GET", undefined, undefined, options);

const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

/** Expects a challenge that openid-client has parsed. */
const challenged = (request, scheme, code) =>
  assert.rejects(request, ({ cause }) => {
    assert.deepEqual([cause[0].scheme, cause[0].parameters.error], [scheme, code]);
    return true;
  });

/** Starts a program, and waits until it answers at `origin`. */
async function listening(origin, args, options) {
  const running = launch(args, options);
  await running.waitUntil(() => fetch(origin).then(Boolean, () => false));
  return running;
}

for (const nonces of [false, true]) {
  describe(`DPoP ${nonces ? "with" : "without"} nonces`, () => {
    let server, userId;

    before(async () => {
      server = await startServer(`dpop.require_nonce = ${nonces}\n${CLIENTS}`, { path: "/auth" });
      userId = server.addUser(EMAIL, PASSWORD);
    });
    after(() => server?.stop());

    for (const algorithm of ["ES256", "ES384", "RS256", "PS256"]) {
      it(`binds a public client's tokens to its ${algorithm} key`, async () => {
        const config = await discover(server, "phone");
        const statuses = [];
        config[oauth.customFetch] = async (...request) => {
          const response = await fetch(...request);
          statuses.push(response.status);
          return response;
        };
        const pair = await oauth.randomDPoPKeyPair(algorithm);
        const own = { DPoP: oauth.getDPoPHandle(config, pair) };
        const first = await signIn(config, own);
        assert.equal(first.token_type, "dpop");
        assert.deepEqual(statuses, nonces ? [400, 200] : [200]);

        for (const thief of [undefined, await withKey(config)]) {
          await assert.rejects(oauth.refreshTokenGrant(config, first.refresh_token, {}, thief), {
            error: "invalid_dpop_proof",
          });
        }
        const second = await oauth.refreshTokenGrant(config, first.refresh_token, {}, own);
        const api = await discover(server, "api", oauth.ClientSecretBasic(SECRET));
        const { cnf } = await oauth.tokenIntrospection(api, second.access_token);
        assert.equal(cnf.jkt, await calculateJwkThumbprint(await exportJWK(pair.publicKey)));
      });
    }

    it("holds userinfo to the key", async () => {
      const config = await discover(server, "phone");
      const own = await withKey(config);
      const { access_token: token } = await signIn(config, own);
      assert.equal((await oauth.fetchUserInfo(config, token, userId, own)).sub, userId);
      await challenged(oauth.fetchUserInfo(config, token, userId), "bearer", "invalid_token");
    });
  });
}

describe("private_key_jwt", () => {
  for (const algorithm of ["ES256", "RS256", "PS256"]) {
    it(`authenticates with ${algorithm} at each endpoint`, async (t) => {
      const dir = await mkdtemp(join(tmpdir(), "regrant-keys-"));
      t.after(() => rm(dir, { recursive: true }));
      const pair = await oauth.randomDPoPKeyPair(algorithm);
      const file = join(dir, "keys.json");
      await writeFile(file, JSON.stringify({ keys: [await exportJWK(pair.publicKey)] }));
      const server = await startServer(
        `[[clients]]\nid = "signer"\njwks_file = "${file}"\ngrant_types = ["client_credentials"]`,
      );
      t.after(() => server.stop());

      const config = await discover(server, "signer", oauth.PrivateKeyJwt(pair.privateKey));
      const { access_token: token } = await oauth.clientCredentialsGrant(config);
      assert.equal((await oauth.tokenIntrospection(config, token)).active, true);
      await oauth.tokenRevocation(config, token);
      assert.equal((await oauth.tokenIntrospection(config, token)).active, false);

      const { privateKey } = await oauth.randomDPoPKeyPair(algorithm);
      const impostor = await discover(server, "signer", oauth.PrivateKeyJwt(privateKey));
      await assert.rejects(oauth.clientCredentialsGrant(impostor), { status: 401 });
    });
  }
});

describe("the examples", () => {
  let server, userId, config;

  before(async () => {
    server = await startServer(CLIENTS);
    userId = server.addUser(EMAIL, PASSWORD);
    config = await discover(server, "phone");
  });
  after(() => server?.stop());

  async function start(t, name, ...args) {
    const listen = `127.0.0.1:${await freePort()}`;
    const options = { program: example(name), cwd: server.dir, env: { CLIENT_SECRET: SECRET } };
    const running = await listening(`http://${listen}`, [listen, API, ...args], options);
    t.after(() => running.stop());
    return `http://${listen}`;
  }

  for (const [mode, source] of Object.entries({
    local: () => [server.issuer],
    entries: () => ["regrant.toml"],
    introspection: () => [server.issuer, "api"],
  })) {
    it(`protected_api takes a bound token in the mode ${mode}`, async (t) => {
      const url = `${await start(t, "protected_api", mode, ...source())}/orders?page=1`;
      const own = await withKey(config);
      const { access_token: token } = await signIn(config, own);
      assert.equal((await (await get(config, token, url, own)).json()).owner, userId);
      await challenged(get(config, token, url), "bearer", "invalid_token");
      const thief = await withKey(config);
      await challenged(get(config, token, url, thief), "dpop", "invalid_dpop_proof");
    });
  }

  it("embedded_server hands a sign-in over, and refreshes it", async (t) => {
    const origin = await start(t, "embedded_server", "regrant.toml");
    const { access_token: token } = await signIn(config);
    const ticket = await fetch(`${origin}/handover`, { method: "POST", ...bearer(token) });
    const redeemed = await fetch(`${origin}/handover/redeem`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: await ticket.text(),
    });
    const { refresh_token } = await redeemed.json();
    const body = new URLSearchParams({ grant_type: "refresh_token", client_id: "kiosk", refresh_token });
    assert.equal((await fetch(`${origin}/connect/token`, { method: "POST", body })).status, 200);
  });
});

describe("nginx, configured as the docs say", () => {
  let server, userId, config, backend, dir, nginx, url;

  before(async () => {
    server = await startServer(CLIENTS);
    userId = server.addUser(EMAIL, PASSWORD, "--role", ROLE);
    config = await discover(server, "phone");
    backend = createServer((request, response) => response.end(JSON.stringify(request.headers)));
    await once(backend.listen(0, "127.0.0.1"), "listening");

    const page = await readFile(join(import.meta.dirname, "../../docs/protecting-an-api.md"), "utf8");
    const locations = page
      .match(/```nginx\n(.*?)```/s)[1]
      .replace("http://127.0.0.1:8080", server.issuer)
      .replace("http://127.0.0.1:3000", `http://127.0.0.1:${backend.address().port}`);
    assert.doesNotMatch(locations, /:(8080|3000)\b/);
    const listen = `127.0.0.1:${await freePort()}`;
    dir = await mkdtemp(join(tmpdir(), "regrant-nginx-"));
    const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    await writeFile(
      join(dir, "nginx.conf"),
      `daemon off; master_process off; pid nginx.pid; events {}
      http {
        access_log off; ${folders.map((name) => `${name}_temp_path ${name};`).join(" ")}
        server { listen ${listen}; server_name 127.0.0.1; ${locations} }
      }`,
    );
    url = `http://${listen}/orders`;
    nginx = await listening(url, ["-e", "stderr", "-p", dir, "-c", "nginx.conf"], { program: "nginx" });
  });
  after(async () => {
    await nginx?.stop();
    backend?.close();
    await server?.stop();
    if (dir) await rm(dir, { recursive: true });
  });

  it("passes on who is calling, and not who the client claims to be", async () => {
    const { headers } = bearer((await signIn(config)).access_token);
    const claimed = { ...headers, "x-auth-user": "root", "x-auth-roles": "admin" };
    const seen = await (await fetch(url, { method: "POST", body: "x", headers: claimed })).json();
    assert.equal(seen["x-auth-user"], userId);
    assert.deepEqual(seen["x-auth-roles"].split(",").map(decodeURIComponent), [ROLE]);
  });

  it("refuses no token, a narrow one and a revoked one", async () => {
    const anonymous = await fetch(url);
    assert.equal(anonymous.status, 401);
    assert.match(anonymous.headers.get("www-authenticate"), /^Bearer/);
    const narrow = await signIn(config, undefined, { scope: "invoices" });
    assert.equal((await fetch(`${url}?scope=invoices`, bearer(narrow.access_token))).status, 403);
    const tokens = await signIn(config);
    await oauth.tokenRevocation(config, tokens.refresh_token);
    await challenged(get(config, tokens.access_token, url), "bearer", "invalid_token");
  });

  it("holds a bound token to its key", async () => {
    const own = await withKey(config);
    const { access_token: token } = await signIn(config, own);
    const target = new URL(`${url}/7?why=late`);
    const deleted = oauth.fetchProtectedResource(config, token, target, "DELETE", null, undefined, own);
    assert.equal((await deleted).status, 200);
    await challenged(get(config, token, url, await withKey(config)), "dpop", "invalid_dpop_proof");
  });

  it("answers 503 while the server is down", async () => {
    const { access_token: token } = await signIn(config);
    await server.stop();
    assert.equal((await fetch(url, bearer(token))).status, 503);
  });
});
