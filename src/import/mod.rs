//! Moves users in from ASP.NET Identity and ABP.
