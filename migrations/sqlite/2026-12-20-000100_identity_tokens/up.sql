CREATE TABLE identity_tokens (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL,
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    provider TEXT NOT NULL,
    -- The purpose before its colon, and after it.
    slot TEXT NOT NULL,
    target TEXT NOT NULL,
    hash BLOB NOT NULL,
    security_stamp TEXT NOT NULL,
    -- The sign-in that asked for the token, which outlives the change that the token makes.
    family_id BIGINT,
    status TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    ended_at BIGINT
);
CREATE INDEX identity_tokens_by_hash ON identity_tokens (hash);
CREATE INDEX identity_tokens_by_slot ON identity_tokens (user_id, provider, slot, status);
CREATE INDEX identity_tokens_by_expiry ON identity_tokens (expires_at);

CREATE TABLE recovery_codes (
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    hash BLOB NOT NULL,
    PRIMARY KEY (user_id, hash)
) WITHOUT ROWID;

-- Each link is stored in both directions.
CREATE TABLE user_links (
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    linked_user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    PRIMARY KEY (user_id, linked_user_id)
) WITHOUT ROWID;
CREATE INDEX user_links_by_linked_user ON user_links (linked_user_id);

-- Mail and SMS that wait to be sent.
CREATE TABLE messages (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL,
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    -- The message is dropped if this token no longer counts.
    identity_token_id BIGINT,
    sealed BLOB NOT NULL,
    created_at BIGINT NOT NULL,
    attempts INTEGER NOT NULL,
    next_attempt_at BIGINT NOT NULL,
    -- Set while a node is sending it.
    leased_until BIGINT
);
CREATE INDEX messages_by_next_attempt ON messages (next_attempt_at);
CREATE INDEX messages_by_user ON messages (user_id);
