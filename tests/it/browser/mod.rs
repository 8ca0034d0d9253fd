//! Browser and device sign-in.
