-- One event on its way to one webhook. The row goes when the receiver has taken it.
CREATE TABLE webhook_deliveries (
    id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- A hash of the URL, which may hold a secret.
    endpoint TEXT NOT NULL,
    body TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    attempts INTEGER NOT NULL,
    -- While a node is sending it, the end of that node's lease.
    next_attempt_at BIGINT NOT NULL
);
CREATE INDEX webhook_deliveries_by_next_attempt ON webhook_deliveries (endpoint, next_attempt_at);
CREATE INDEX webhook_deliveries_by_age ON webhook_deliveries (created_at);
