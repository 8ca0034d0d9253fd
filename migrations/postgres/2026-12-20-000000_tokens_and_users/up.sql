-- Times are milliseconds since the Unix epoch.

CREATE TABLE server_state (
    id INTEGER PRIMARY KEY NOT NULL CHECK (id = 1),
    -- Nodes reserve the ids of families and entries in blocks.
    next_id BIGINT NOT NULL,
    heartbeat_at BIGINT
);
INSERT INTO server_state (id, next_id) VALUES (1, 1);

-- Times in which no node could answer.
CREATE TABLE outages (
    started_at BIGINT PRIMARY KEY NOT NULL,
    ended_at BIGINT NOT NULL
);

CREATE TABLE data_keys (
    name TEXT PRIMARY KEY NOT NULL,
    wrapped BYTEA NOT NULL
);

CREATE TABLE signing_keys (
    id TEXT PRIMARY KEY NOT NULL,
    algorithm TEXT NOT NULL,
    sealed_private_key BYTEA NOT NULL,
    created_at BIGINT NOT NULL,
    signs_from BIGINT NOT NULL
);

CREATE TABLE users (
    id TEXT PRIMARY KEY NOT NULL,
    -- Empty for the host.
    tenant TEXT NOT NULL,
    username TEXT NOT NULL,
    normalized_username TEXT NOT NULL,
    email TEXT,
    normalized_email TEXT,
    email_confirmed BOOLEAN NOT NULL,
    phone_number TEXT,
    phone_number_confirmed BOOLEAN NOT NULL,
    password_hash TEXT,
    password_changed_at BIGINT NOT NULL,
    must_change_password BOOLEAN NOT NULL,
    security_stamp TEXT NOT NULL CHECK (security_stamp <> ''),
    active BOOLEAN NOT NULL,
    two_factor_enabled BOOLEAN NOT NULL,
    sealed_authenticator_key BYTEA,
    -- The last TOTP step that was accepted.
    authenticator_step BIGINT NOT NULL,
    -- A JSON array and a JSON object.
    roles TEXT NOT NULL,
    claims TEXT NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX users_by_username ON users (tenant, normalized_username);
-- Partial, so that a plan made while the table is empty cannot take it to find a user name.
CREATE UNIQUE INDEX users_by_email ON users (tenant, normalized_email) WHERE normalized_email IS NOT NULL;

-- A rotation changes no indexed column of this table.
CREATE TABLE families (
    id BIGINT PRIMARY KEY NOT NULL,
    kind INTEGER NOT NULL,
    client_id TEXT NOT NULL,
    user_id TEXT,
    security_stamp TEXT,
    scopes TEXT NOT NULL,
    resources TEXT NOT NULL,
    key_thumbprint TEXT,
    authenticated_at BIGINT NOT NULL,
    methods TEXT NOT NULL,
    sid TEXT,
    claims TEXT,
    created_at BIGINT NOT NULL,
    ends_at BIGINT,
    ends_with BIGINT,
    live_entry_id BIGINT,
    live_parent_id BIGINT,
    sealed_live_token BYTEA,
    expires_at BIGINT NOT NULL,
    used_at BIGINT NOT NULL,
    origin TEXT NOT NULL,
    revoked_at BIGINT,
    revoked_reason TEXT,
    sweep_at BIGINT NOT NULL
) WITH (fillfactor = 85);
CREATE INDEX families_by_user ON families (user_id) WHERE user_id IS NOT NULL;
CREATE INDEX families_by_browser ON families (ends_with) WHERE ends_with IS NOT NULL;
CREATE INDEX families_by_sweep ON families (sweep_at);

-- No foreign key: an entry whose family is gone is unknown, and is swept in its own time.
CREATE TABLE token_entries (
    id BIGINT PRIMARY KEY NOT NULL,
    family_id BIGINT NOT NULL,
    parent_id BIGINT,
    kind INTEGER NOT NULL,
    status INTEGER NOT NULL,
    -- The first 64 bits of the hash: a quarter of the index. A JWT names its entry's id instead.
    lookup BIGINT,
    hash BYTEA NOT NULL,
    payload BYTEA,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    redeemed_at BIGINT,
    recovered_at BIGINT,
    retried_at BIGINT,
    retries INTEGER NOT NULL,
    replayed_at BIGINT,
    -- Only where it differs from the parent's.
    origin TEXT,
    -- For an access token, the refresh token that it was issued with.
    issued_with BIGINT,
    -- When cleanup next looks at the entry. A family's live token goes with the family.
    sweep_at BIGINT
);
CREATE INDEX token_entries_by_lookup ON token_entries (lookup) WHERE lookup IS NOT NULL;
CREATE INDEX token_entries_by_refresh_token ON token_entries (issued_with) WHERE issued_with IS NOT NULL;
CREATE INDEX token_entries_by_sweep ON token_entries (sweep_at) WHERE sweep_at IS NOT NULL;

-- Lockouts, rate limits and values that work once.
CREATE TABLE counters (
    name TEXT PRIMARY KEY NOT NULL,
    hits INTEGER NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX counters_by_expiry ON counters (expires_at);

CREATE TABLE events (
    id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    occurred_at BIGINT NOT NULL,
    kind TEXT NOT NULL,
    user_id TEXT,
    client_id TEXT,
    family_id BIGINT,
    origin TEXT NOT NULL,
    -- A JSON object.
    detail TEXT NOT NULL,
    -- Whether it has been handed to the webhooks.
    dispatched BOOLEAN NOT NULL
);
CREATE INDEX events_by_time ON events (occurred_at);
CREATE INDEX events_by_user ON events (user_id, id) WHERE user_id IS NOT NULL;
CREATE INDEX events_by_family ON events (family_id, id) WHERE family_id IS NOT NULL;
CREATE INDEX events_to_dispatch ON events (id) WHERE NOT dispatched;
