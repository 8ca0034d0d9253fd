//! Browser sign-ins and consent.
