//! The token server: grants, the refresh policy, introspection, revocation, and what surrounds them.

mod cleanup;
mod client_auth;
mod commands;
mod configuration;
mod introspection;
mod lifetimes;
mod passwords;
mod refresh;
mod requests;
mod scopes;
mod startup;
