//! Resource servers, DPoP and embedding.
