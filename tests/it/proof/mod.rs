//! Evidence for the promise: models, crashes and bad input. The environment can make a run longer:
//!
//! | Variable | Sets |
//! |---|---|
//! | `REGRANT_TEST_SEED` | The seed of every run |
//! | `REGRANT_TEST_OPERATIONS` | About how many operations each simulation makes |
//! | `REGRANT_TEST_CASES` | How many inputs each parser gets; the import gets a tenth |
//! | `REGRANT_TEST_KILLS` | How often the server is killed |
//! | `REGRANT_TEST_BINARY` | The binary to kill, if not the one built with the tests |

mod crashes;
mod node;
mod parsers;
mod providers;
mod refresh;
mod runner;
mod upgrades;
