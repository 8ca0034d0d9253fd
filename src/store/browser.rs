//! The queries of browser and device sign-ins.
