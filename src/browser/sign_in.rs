//! A browser sign-in is a family with a cookie for its token, so all that ends a family ends it.

use std::time::Duration;

use super::Browsers;
use crate::crypto::{Secret, base64url, random_bytes};
use crate::fault::Fault;
use crate::identity::SignInError;
use crate::origin::Occasion;
use crate::store::{EndReason, EntryKind, EntryStatus, EventKind, Family, FamilyKind, Record, Standing, User};
use crate::tokens::Authentication;
use crate::tokens::reference::{NewEntry, key_of};

/// How exact a sign-in's last use is. Writing it at every request would cost a commit each.
const USE_RESOLUTION: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub(crate) struct BrowserSignIn {
    pub(crate) family: Family,
    pub(crate) user: User,
    cookie_id: i64,
}

impl Browsers {
    /// Returns the new cookie's value; that of `earlier`, the browser's sign-in so far, stops working.
    /// The same user carries on in the same family, and so keeps the sign-ins that end with it.
    pub(crate) async fn start(
        &self,
        authentication: Authentication,
        earlier: Option<BrowserSignIn>,
        at: &Occasion,
    ) -> Result<(Secret, BrowserSignIn), SignInError> {
        let Authentication { user, methods, spend } = authentication;
        let (at, expires_at) = (at.clone(), at.now + self.config.pages.sign_in_lifetime);
        let mut family = Family::new(self.store.next_id().await?, FamilyKind::Browser, "", &at)
            .of_user(&user, methods)
            .until(expires_at);
        family.sid = Some(base64url(random_bytes::<16>()));
        let (cookie, cookie_id) = (Secret::token(), self.store.next_id().await?);
        let mut entry =
            NewEntry { id: cookie_id, family_id: family.id, kind: EntryKind::Cookie, now: at.now, expires_at }
                .for_reference(&cookie, &[])?;
        self.store
            .write(move |db| {
                if !spend.map_or(Ok(true), |spend| spend(db))? {
                    return Err(SignInError::WrongCode);
                }
                let old = earlier.as_ref().map_or(Ok(None), |earlier| db.lock_family(earlier.family.id))?;
                match old.zip(earlier) {
                    Some((old, earlier))
                        if earlier.user.id == user.id && Standing::of(&old, Some(&user)).check(at.now).is_ok() =>
                    {
                        family = Family { id: old.id, sid: old.sid, created_at: old.created_at, ..family };
                        db.replace_family(&family)?;
                        db.end_entry(earlier.cookie_id, EntryStatus::Superseded, at.now)?;
                    }
                    other => {
                        if let Some((old, _)) = other {
                            old.end(db, EndReason::SignedOut, &at)?;
                        }
                        db.insert_family(&family)?;
                    }
                }
                entry.family_id = family.id;
                db.insert_entries(&[entry])?;
                db.record(at.event(EventKind::SignIn).family(&family).with("methods", family.methods.as_str()))?;
                Ok((cookie, BrowserSignIn { family, user, cookie_id }))
            })
            .await
    }

    /// The sign-in of a cookie, if it still counts.
    pub(crate) async fn find(&self, cookie: &str, at: &Occasion) -> Result<Option<BrowserSignIn>, Fault> {
        let Some(Record { entry, family, user: Some(user) }) = self.store.record(key_of(cookie)).await? else {
            return Ok(None);
        };
        let is_cookie = entry.kind == EntryKind::Cookie && entry.status == EntryStatus::Valid;
        if !is_cookie || Standing::of(&family, Some(&user)).check(at.now).is_err() {
            return Ok(None);
        }
        if at.now.since(family.used_at) >= USE_RESOLUTION {
            let (id, at) = (family.id, at.clone());
            self.store.write(move |db| db.record_use(id, &at.origin, at.now)).await?;
        }
        Ok(Some(BrowserSignIn { family, user, cookie_id: entry.id }))
    }

    /// Ends the families of `end_with_sign_out` clients too.
    pub(crate) async fn end(&self, sign_in: &BrowserSignIn, at: &Occasion) -> Result<(), Fault> {
        self.tokens.end_family(sign_in.family.id, EndReason::SignedOut, at).await.map(drop)
    }
}
