//! What an operator asks and is told: explanations, events and webhooks.
