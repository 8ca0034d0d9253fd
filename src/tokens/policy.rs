//! The consumed-token policy: a pure function of a token's age and place in its chain.

use std::time::Duration;

/// A refresh token that was presented although it had been used before.
///
/// Its family is valid, its client is the right one, and the request is
/// otherwise in order. Ages leave out time in which no node could answer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConsumedToken<'a> {
    /// The client that presents it.
    pub client_id: &'a str,
    /// The user who signed in.
    pub user_id: &'a str,
    /// The time since its first use.
    pub age: Duration,
    /// The time since it last produced a successor: its first use, or its latest recovery.
    pub successor_age: Duration,
    /// Whether the family's live token is its direct child, and so has never been used.
    pub successor_is_unused: bool,
    /// Whether both address and user agent differ from those of the family's last refresh.
    pub from_elsewhere: bool,
    /// The client's `grace_window`.
    pub grace_window: Duration,
    /// The client's `recovery_window`.
    pub recovery_window: Duration,
}

/// What to do with a [`ConsumedToken`]. No decision can fork a family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// Answer with the family's live refresh token.
    Retry,
    /// Supersede the unused successor and answer with a new refresh token.
    /// If the successor has been used, this counts as a replay.
    Recover,
    /// Refuse, and apply `on_replay`.
    Replay,
}

/// Decides what happens when a used refresh token comes back.
///
/// ```
/// use std::time::Duration;
/// use regrant::{ConsumedToken, ConsumedTokenPolicy, Decision, DefaultConsumedTokenPolicy};
///
/// /// No grace for a retry from another device.
/// struct SameDeviceOnly;
///
/// impl ConsumedTokenPolicy for SameDeviceOnly {
///     fn decide(&self, token: &ConsumedToken<'_>) -> Decision {
///         if token.from_elsewhere { Decision::Replay } else { DefaultConsumedTokenPolicy.decide(token) }
///     }
///
///     fn longest_window(&self) -> Duration {
///         DefaultConsumedTokenPolicy.longest_window()
///     }
/// }
/// ```
pub trait ConsumedTokenPolicy: Send + Sync + 'static {
    /// It must not block, and may be asked more than once for one request.
    fn decide(&self, token: &ConsumedToken<'_>) -> Decision;

    /// The greatest `successor_age` at which `decide` may accept a token, if
    /// that is more than the configured windows. Cleanup keeps the token usable for so long.
    fn longest_window(&self) -> Duration;
}

/// Retry inside `grace_window`, recover inside `recovery_window`, otherwise replay.
#[derive(Clone, Copy, Debug, Default)]
pub struct DefaultConsumedTokenPolicy;

impl ConsumedTokenPolicy for DefaultConsumedTokenPolicy {
    fn decide(&self, token: &ConsumedToken<'_>) -> Decision {
        if token.successor_age < token.grace_window {
            Decision::Retry
        } else if token.age < token.recovery_window && token.successor_is_unused {
            Decision::Recover
        } else {
            Decision::Replay
        }
    }

    fn longest_window(&self) -> Duration {
        Duration::ZERO
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_end_exactly_at_their_length() {
        let decide = |age, successor_age, successor_is_unused| {
            DefaultConsumedTokenPolicy.decide(&ConsumedToken {
                client_id: "app",
                user_id: "user",
                age: Duration::from_millis(age),
                successor_age: Duration::from_millis(successor_age),
                successor_is_unused,
                from_elsewhere: false,
                grace_window: Duration::from_millis(30),
                recovery_window: Duration::from_millis(100),
            })
        };
        assert_eq!(decide(29, 29, false), Decision::Retry);
        assert_eq!(decide(30, 30, false), Decision::Replay);
        assert_eq!(decide(30, 30, true), Decision::Recover);
        assert_eq!(decide(99, 99, true), Decision::Recover);
        assert_eq!(decide(100, 100, true), Decision::Replay);
        assert_eq!(decide(120, 29, true), Decision::Retry);
    }
}
