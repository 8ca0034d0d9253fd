// oidc-provider's storage, as its users would write it for speed: one table, prepared statements,
// and every write durable before it returns. It has only what the measured requests need.

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS models (
    id TEXT NOT NULL,
    model TEXT NOT NULL,
    payload TEXT NOT NULL,
    grant_id TEXT,
    expires_at INTEGER,
    consumed_at INTEGER,
    PRIMARY KEY (id, model)
  );
  CREATE INDEX IF NOT EXISTS models_by_grant ON models (grant_id);`;

// Placeholders stand in ascending order, so that SQLite can take them as plain "?".
const STATEMENTS = {
  find: "SELECT payload, consumed_at FROM models WHERE id = $1 AND model = $2",
  upsert: `INSERT INTO models (id, model, payload, grant_id, expires_at) VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (id, model) DO UPDATE SET payload = excluded.payload, expires_at = excluded.expires_at`,
  consume: "UPDATE models SET consumed_at = $1 WHERE id = $2 AND model = $3",
  destroy: "DELETE FROM models WHERE id = $1 AND model = $2",
  revoke: "DELETE FROM models WHERE grant_id = $1 AND model = $2",
};

/** @typedef {(name: keyof STATEMENTS, values: unknown[]) => object | Promise<object>} Execute */

/** @param {string} file @returns {Promise<Execute>} */
async function openSqlite(file) {
  const { default: Database } = await import("better-sqlite3");
  const database = new Database(file);
  database.pragma("journal_mode = WAL");
  database.pragma("synchronous = FULL");
  database.exec(SCHEMA);
  const prepared = Object.fromEntries(
    Object.entries(STATEMENTS).map(([name, sql]) => [
      name,
      database.prepare(sql.replaceAll(/\$\d/g, "?")),
    ]),
  );
  return (name, values) => prepared[name][name === "find" ? "get" : "run"](values);
}

/** @param {string} url @returns {Promise<Execute>} */
async function openPostgres(url) {
  const { Pool } = await import("pg");
  const pool = new Pool({ connectionString: url, max: 16, allowExitOnIdle: true });
  await pool.query(SCHEMA);
  // A named query is prepared once per connection.
  return async (name, values) =>
    (await pool.query({ name, text: STATEMENTS[name], values })).rows[0];
}

const now = () => Math.floor(Date.now() / 1000);

/** @param {string} location a PostgreSQL URL or the path of a SQLite file */
export async function openAdapter(location) {
  const open = /^postgres(ql)?:/.test(location) ? openPostgres : openSqlite;
  const execute = await open(location);
  return (model) => ({
    async find(id) {
      const row = await execute("find", [id, model]);
      if (!row) return undefined;
      const payload = JSON.parse(row.payload);
      if (row.consumed_at) payload.consumed = row.consumed_at;
      return payload;
    },
    async upsert(id, payload, expiresIn) {
      const json = JSON.stringify(payload);
      await execute("upsert", [id, model, json, payload.grantId ?? null, now() + expiresIn]);
    },
    consume: async (id) => execute("consume", [now(), id, model]),
    destroy: async (id) => execute("destroy", [id, model]),
    revokeByGrantId: async (grantId) => execute("revoke", [grantId, model]),
  });
}
