//! An honest client, and what it has been promised. This knows nothing of the model.

use std::collections::HashMap;

use super::policy::{Policy, Rotation};

/// Tabs that share one store, on a network that loses and delays.
#[derive(Default)]
pub struct Owner {
    pub stored: usize,
    /// Tokens on their way to the server.
    pub requests: Vec<usize>,
    /// Answers on their way back: the token sent, and the token received.
    pub answers: Vec<(usize, usize)>,
    first_arrival: HashMap<usize, u32>,
    left_the_windows: bool,
}

impl Owner {
    /// A tab does not overwrite what another has stored meanwhile.
    pub fn receive(&mut self, (sent, received): (usize, usize)) {
        if self.stored == sent {
            self.stored = received;
        }
    }

    /// Notes that `token` reaches the server. True if every request so far has been inside the windows.
    pub fn arrives(&mut self, token: usize, policy: &Policy, uptime: u32) -> bool {
        let age = self.first_arrival.get(&token).map(|first| uptime - first);
        self.first_arrival.entry(token).or_insert(uptime);
        let answer_was_lost = token == self.stored && self.answers.is_empty();
        let inside = age.is_none_or(|age| {
            policy.rotation == Rotation::Off || age < policy.grace || (age < policy.recovery && answer_was_lost)
        });
        self.left_the_windows |= !inside;
        !self.left_the_windows
    }
}
