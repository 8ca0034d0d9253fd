//! What a resource server imports to check access tokens.
