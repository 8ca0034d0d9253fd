//! Budgets of wrong guesses, for accounts and for addresses. A lockout ends no family.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use super::Identity;
use crate::clock::Time;
use crate::crypto::base64url;
use crate::fault::Fault;
use crate::origin::Occasion;
use crate::store::Db;

/// How long failures short of a lockout are remembered, at least.
const MEMORY: Duration = Duration::from_secs(3600);
const MINUTE: Duration = Duration::from_secs(60);

/// So many failures are allowed; the last one locks.
#[derive(Clone)]
pub(crate) struct Budget {
    counter: String,
    allowed: u32,
    window: Duration,
    /// `None`: locked until the window ends.
    lock: Option<Duration>,
}

impl Budget {
    pub(crate) fn locked_until(&self, db: &mut Db, now: Time) -> Result<Option<Time>, Fault> {
        Ok(db.count(&self.counter, now)?.filter(|count| count.hits() >= self.allowed).map(|count| count.expires_at))
    }

    /// Counts one failure. True if the budget is now used up.
    pub(crate) fn spend(&self, db: &mut Db, now: Time) -> Result<bool, Fault> {
        let used_up = db.hit(&self.counter, now, now + self.window)? >= self.allowed;
        if let (true, Some(lock)) = (used_up, self.lock) {
            self.lock_until(db, now + lock)?;
        }
        Ok(used_up)
    }

    pub(crate) fn lock_until(&self, db: &mut Db, until: Time) -> Result<(), Fault> {
        // Far above any setting, so that raising `max_failures` lifts no lock.
        db.set_count(&self.counter, i32::MAX / 2, until)
    }

    pub(crate) fn refill(&self, db: &mut Db) -> Result<(), Fault> {
        db.clear_count(&self.counter)
    }
}

impl Identity {
    fn lockout(&self, counter: String) -> Budget {
        let lockout = self.config.identity.lockout;
        Budget {
            counter,
            allowed: lockout.max_failures.get(),
            window: MEMORY.max(lockout.duration),
            lock: Some(lockout.duration),
        }
    }

    pub(crate) fn password_budget(&self, user_id: &str) -> Budget {
        self.lockout(format!("password {user_id}"))
    }

    /// An unknown name locks out like a known one. It is hashed: people type passwords into that field.
    pub(super) fn unknown_name_budget(&self, tenant: &str, name: &str) -> Budget {
        self.lockout(format!("name {}", base64url(self.keys.hashing.fingerprint(&["unknown name", tenant, name]))))
    }

    /// One for all of an account's codes, apart from the password's: a right password must not refill it.
    pub(crate) fn code_budget(&self, user_id: &str) -> Budget {
        self.lockout(format!("codes {user_id}"))
    }

    /// For the device codes that a signed-in user types (RFC 8628 section 5.1).
    pub(crate) fn user_code_budget(&self, user_id: &str) -> Budget {
        self.lockout(format!("user codes {user_id}"))
    }

    /// For wrong passwords or for wrong codes.
    pub(crate) async fn locked_until(&self, user_id: &str, now: Time) -> Result<Option<Time>, Fault> {
        let (password, codes) = (self.password_budget(user_id), self.code_budget(user_id));
        self.store.read(move |db| Ok(password.locked_until(db, now)?.max(codes.locked_until(db, now)?))).await
    }

    /// `failed_sign_ins_per_minute` of `what`, for the request's address. One IPv6 customer has a whole /64.
    pub(crate) fn address_budget(&self, what: &str, at: &Occasion) -> Budget {
        let address = match at.origin.address {
            Some(IpAddr::V6(address)) => Ipv6Addr::from_bits(address.to_bits() & !u128::from(u64::MAX)).to_string(),
            Some(IpAddr::V4(address)) => address.to_string(),
            None => String::new(),
        };
        Budget {
            counter: format!("{what} {address}"),
            allowed: self.config.limits.failed_sign_ins_per_minute.get(),
            window: MINUTE,
            lock: None,
        }
    }

    pub(super) fn message_budget(&self, user_id: &str, about: &str) -> Budget {
        let allowed = self.config.limits.messages_per_hour.get();
        Budget { counter: format!("messages {about} {user_id}"), allowed, window: MINUTE * 60, lock: None }
    }
}
