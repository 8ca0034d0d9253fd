//! A browser's sign-in to Regrant's own pages.

mod sign_in;

use std::sync::Arc;

pub(crate) use sign_in::BrowserSignIn;

use crate::config::Config;
use crate::keys::Keys;
use crate::store::Store;
use crate::tokens::Tokens;

pub(crate) struct Browsers {
    pub(crate) config: Arc<Config>,
    pub(crate) store: Arc<Store>,
    pub(crate) keys: Arc<Keys>,
    pub(crate) tokens: Arc<Tokens>,
}
