use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use chrono::{DateTime, SubsecRound, Utc};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

/// Stands still unless it is moved. It starts at the real time, so commands, which use the real clock, fit in.
#[derive(Clone)]
pub struct TestClock {
    shared: Arc<Mutex<(DateTime<Utc>, Instant)>>,
    behind: Duration,
}

impl TestClock {
    pub fn new() -> Self {
        Self { shared: Arc::new(Mutex::new((Utc::now().trunc_subsecs(0), Instant::now()))), behind: Duration::ZERO }
    }

    /// Time passes while the server is up.
    pub fn advance(&self, by: Duration) {
        self.shared.lock().unwrap().0 += by;
    }

    /// Time passes while no node can answer.
    pub fn stall(&self, by: Duration) {
        let mut shared = self.shared.lock().unwrap();
        *shared = (shared.0 + by, shared.1 + by);
    }

    /// For a node whose clock is wrong.
    pub fn behind(&self, behind: Duration) -> Self {
        Self { behind, ..self.clone() }
    }

    pub fn seconds(&self) -> i64 {
        regrant::Clock::now(self).timestamp()
    }
}

impl regrant::Clock for TestClock {
    fn now(&self) -> DateTime<Utc> {
        self.shared.lock().unwrap().0 - self.behind
    }

    fn monotonic(&self) -> Instant {
        self.shared.lock().unwrap().1
    }
}
