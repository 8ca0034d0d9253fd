// oidc-provider with the clients, routes and lifetimes that Regrant has in the benchmark.
//
//   node peer.mjs serve SETTINGS PORT
//   node peer.mjs seed SETTINGS COUNT     signs users in; prints "subject refresh access" for each
//
// SETTINGS is JSON: {database, format: "jwt" | "opaque", secret, audience, scope}.
import { generateKeyPairSync, randomBytes, randomUUID } from "node:crypto";

import Provider from "oidc-provider";

import { openAdapter } from "./storage.mjs";

const DAY = 86_400;

const [command, settings, number] = process.argv.slice(2);
const { database, format, secret, audience, scope } = JSON.parse(settings);

const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
const resourceServer = {
  scope,
  audience,
  accessTokenFormat: format,
  jwt: { sign: { alg: "ES256" } },
};
const client = { client_secret: secret, response_types: [], id_token_signed_response_alg: "ES256" };

const provider = new Provider("http://127.0.0.1", {
  adapter: await openAdapter(database),
  clients: [
    { ...client, client_id: "app", grant_types: ["refresh_token"] },
    { ...client, client_id: "api", grant_types: [] },
  ],
  cookies: { keys: [randomBytes(32).toString("hex")] },
  features: {
    devInteractions: { enabled: false },
    introspection: { enabled: true, allowedPolicy: (_ctx, caller) => caller.clientId === "api" },
    resourceIndicators: {
      useGrantedResource: () => true,
      getResourceServerInfo: () => resourceServer,
    },
  },
  // In the peer's favour: Regrant reads the user from its database at every refresh.
  findAccount: (_ctx, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  rotateRefreshToken: true,
  routes: {
    introspection: "/connect/introspect",
    jwks: "/.well-known/jwks.json",
    token: "/connect/token",
  },
  ttl: { AccessToken: 3600, RefreshToken: 14 * DAY, Grant: 90 * DAY },
});
provider.on("server_error", (_ctx, error) => console.error(error));

/** Without the `openid` scope, so that no refresh signs an ID token. */
async function signIn() {
  const accountId = randomUUID();
  const grant = new provider.Grant({ accountId, clientId: "app" });
  grant.addResourceScope(audience, scope);
  const token = {
    accountId,
    client: await provider.Client.find("app"),
    grantId: await grant.save(),
    gty: "authorization_code",
    scope,
  };
  const refresh = new provider.RefreshToken({ ...token, resource: audience });
  const access = new provider.AccessToken(token);
  access.resourceServer = new provider.ResourceServer(audience, resourceServer);
  return `${accountId} ${await refresh.save()} ${await access.save()}`;
}

if (command === "serve") {
  provider.listen(Number(number), "127.0.0.1");
} else {
  const signIns = await Promise.all(Array.from({ length: Number(number) }, signIn));
  console.log(signIns.join("\n"));
}
