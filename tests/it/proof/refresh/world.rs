//! One case: two users' sign-ins to one client, run against the server and the model side by side.

use actix_web::test::TestRequest;
use regrant::SignIn;
use serde_json::json;

use super::model::{End, Family, Now, Verdict};
use super::owner::Owner;
use super::policy::{OnReplay, Policy, RECOVERY, Rotation};
use super::{Answer, Measure, Mistake, Operation};
use crate::proof::node::{Node, Reply};
use crate::proof::runner::Tally;
use crate::support::{SECOND, at_once};

struct Device {
    user: usize,
    family: Family,
    owner: Owner,
    stolen: Option<usize>,
    thief_has_acted: bool,
}

pub struct World<'a> {
    node: &'a Node,
    tally: &'a Tally,
    policy: Policy,
    client: String,
    users: [String; 2],
    now: Now,
    /// Every sign-in of the case, ended ones too.
    devices: Vec<Device>,
    /// The three that operations address: two of the first user, one of the second.
    seats: [usize; 3],
    /// Selects the case's rows, in a table of families or entries.
    own_rows: String,
}

fn take<T>(items: &mut Vec<T>, pick: usize) -> Option<T> {
    pick.checked_rem(items.len()).map(|index| items.remove(index))
}

impl<'a> World<'a> {
    pub async fn new(node: &'a Node, policy: Policy, tally: &'a Tally) -> Self {
        node.database().execute("DELETE FROM outages");
        let last_id = node.database().column("coalesce(max(id), 0)", "token_entries").remove(0);
        let mut world = Self {
            node,
            tally,
            policy,
            client: policy.client(),
            users: node.two_users().await,
            now: Now::default(),
            devices: Vec::new(),
            seats: [0, 1, 2],
            own_rows: format!("id > {last_id}"),
        };
        for user in [0, 0, 1] {
            world.sign_in(user).await;
        }
        world
    }

    pub async fn run(&mut self, seat: usize, operation: Operation) {
        let index = self.seats[seat];
        let Device { user, family, owner, stolen, .. } = &mut self.devices[index];
        let (user, stored, tokens) = (*user, owner.stored, family.tokens.len());
        match operation {
            Operation::Refresh(answer) => _ = self.owner_refresh(index, stored, 1, answer).await,
            Operation::Race { tabs, answer } => _ = self.owner_refresh(index, stored, tabs, answer).await,
            Operation::Doze { seconds, times } => {
                for _ in 0..times {
                    self.owner_refresh(index, stored, 1, Answer::Lost).await;
                    self.wait(seconds);
                }
            }
            Operation::SendSlowly => owner.requests.push(stored),
            Operation::Arrive(pick, answer) => {
                let token = take(&mut owner.requests, pick).unwrap_or(stored);
                self.owner_refresh(index, token, 1, answer).await;
            }
            Operation::Deliver(pick) => {
                if let Some(answer) = take(&mut owner.answers, pick) {
                    owner.receive(answer);
                }
            }
            Operation::StealCurrent => *stolen = Some(stored),
            Operation::StealAny(pick) => *stolen = Some(pick % tokens),
            Operation::ThiefRefresh => _ = self.thief_refresh(index).await,
            Operation::WrongRequest(pick, mistake) => self.wrong_request(index, pick % tokens, mistake).await,
            Operation::Introspect(pick) => {
                let before = self.snapshot();
                self.introspect(index, pick).await;
                assert_eq!(self.snapshot(), before, "introspection changed the database");
            }
            Operation::Revoke(pick) => {
                if family.is_known(pick % tokens) {
                    family.end.get_or_insert(End::FromOutside);
                }
                revoke(self.node, &self.client, &family.tokens[pick % tokens].text).await;
            }
            Operation::RevokeAccessToken(pick) => {
                let pick = pick % family.access_tokens.len();
                family.access_tokens[pick].revoked = true;
                revoke(self.node, &self.client, &family.access_tokens[pick].text).await;
            }
            Operation::RevokeAsOtherClient(pick) => {
                revoke(self.node, "other", &family.tokens[pick % tokens].text).await
            }
            Operation::ChangeStamp => {
                self.node.change_stamp(&self.users[user]);
                self.end_all_of(user);
            }
            Operation::Operator(measure) => {
                apply(self.node, measure, &self.users[user]).await;
                self.end_all_of(user);
            }
            Operation::SignInIfEnded if family.counts(self.now) && family.is_known(stored) => {}
            Operation::SignInIfEnded => self.seats[seat] = self.sign_in(user).await,
            Operation::Wait(seconds) => self.wait(seconds),
            Operation::Outage(seconds) => self.outage(seconds),
            Operation::Prune => {
                self.node.regrant.prune().await.unwrap();
                self.devices.iter_mut().for_each(|device| device.family.prune(self.now));
            }
        }
    }

    pub async fn finish(mut self, thief_first: bool) {
        self.audit().await;
        for index in self.seats {
            let device = &self.devices[index];
            if device.stolen.is_some() && device.family.counts(self.now) && self.policy.rotation != Rotation::Off {
                self.diverge(index, thief_first).await;
            }
        }
    }

    /// Invariants 4 and 6, for every token of the case.
    async fn audit(&self) {
        for (index, Device { family, .. }) in self.devices.iter().enumerate() {
            for pick in 0..family.access_tokens.len() {
                self.introspect(index, pick).await;
            }
        }
        let replayed = self.devices.iter().flat_map(|device| &device.family.tokens).filter(|token| token.replayed);
        let [first, second] = &self.users;
        let events = format!("events WHERE user_id IN ('{first}', '{second}') AND kind = 'refresh_token.replayed'");
        assert_eq!(self.node.database().column("id", &events).len(), replayed.count(), "replay events");
    }

    /// Invariant 3.
    async fn diverge(&mut self, index: usize, thief_first: bool) {
        let mut served = Vec::new();
        for is_thief in [thief_first, !thief_first] {
            self.wait(RECOVERY);
            served.push(self.either_refresh(index, is_thief).await);
        }
        assert_ne!(served, [true, true], "owner and thief both refresh");
        self.tally.count("divergence");
        if self.policy.catches_thieves() {
            for is_thief in [true, false] {
                assert!(!self.either_refresh(index, is_thief).await, "the family outlived a theft");
            }
            self.tally.count("thief caught");
        }
    }

    async fn sign_in(&mut self, user: usize) -> usize {
        let issued = self.node.regrant.sign_in(SignIn::new(&self.users[user], &self.client)).await.unwrap();
        let family = Family::new(self.policy, issued.refresh_token().unwrap(), issued.access_token(), self.now);
        self.devices.push(Device { user, family, owner: Owner::default(), stolen: None, thief_has_acted: false });
        self.devices.len() - 1
    }

    fn wait(&mut self, seconds: u32) {
        self.node.site.clock.advance(SECOND * seconds);
        self.now = Now { wall: self.now.wall + seconds, up: self.now.up + seconds };
    }

    /// As the heartbeat records one. The heartbeat runs on real time, so the tests of crashes cover it.
    fn outage(&mut self, seconds: u32) {
        let clock = &self.node.site.clock;
        let start = clock.seconds() * 1000;
        clock.stall(SECOND * seconds);
        self.now.wall += seconds;
        let end = clock.seconds() * 1000;
        self.node.database().execute(&format!("INSERT INTO outages (started_at, ended_at) VALUES ({start}, {end})"));
    }

    fn end_all_of(&mut self, user: usize) {
        for device in self.devices.iter_mut().filter(|device| device.user == user) {
            device.family.end.get_or_insert(End::FromOutside);
        }
    }

    async fn either_refresh(&mut self, index: usize, is_thief: bool) -> bool {
        match is_thief {
            true => self.thief_refresh(index).await,
            false => self.owner_refresh(index, self.devices[index].owner.stored, 1, Answer::Received).await,
        }
    }

    async fn owner_refresh(&mut self, index: usize, token: usize, tabs: usize, answer: Answer) -> bool {
        let Device { family, owner, thief_has_acted, .. } = &mut self.devices[index];
        let inside: Vec<bool> = (0..tabs).map(|_| owner.arrives(token, &self.policy, self.now.up)).collect();
        let undisturbed = !*thief_has_acted && family.end != Some(End::FromOutside) && !family.is_expired(self.now);
        let served = self.present(index, token, tabs).await;
        // Invariant 2.
        if undisturbed && !inside.contains(&false) {
            assert_eq!(served, tabs, "an honest client inside the windows was refused");
            self.tally.count("promise kept");
        }
        let Device { family, owner, .. } = &mut self.devices[index];
        match answer {
            Answer::Received if served > 0 => owner.receive((token, family.live())),
            Answer::Delayed if served > 0 => owner.answers.push((token, family.live())),
            _ => {}
        }
        served > 0
    }

    async fn thief_refresh(&mut self, index: usize) -> bool {
        let Some(token) = self.devices[index].stolen else {
            return false;
        };
        let served = self.present(index, token, 1).await > 0;
        let device = &mut self.devices[index];
        device.thief_has_acted = true;
        device.stolen = Some(if served { device.family.live() } else { token });
        served
    }

    /// Sends a token `count` times at once, and returns how many got a 200.
    /// The answers must be those of the same requests one after another.
    async fn present(&mut self, index: usize, token: usize, count: usize) -> usize {
        let family = &self.devices[index].family;
        let is_inert =
            matches!(family.verdict(token, self.now), Verdict::Forgotten | Verdict::Expired | Verdict::Ended);
        let before = is_inert.then(|| self.snapshot());
        let fields = [("grant_type", "refresh_token"), ("refresh_token", &family.tokens[token].text)];
        let mut replies = at_once(count, |_| self.node.post("/connect/token", &self.client, &fields)).await;
        replies.sort_by_key(|reply| reply.status);
        for reply in &replies {
            self.follow(index, token, reply);
        }
        match before {
            // Invariant 5.
            Some(before) => assert_eq!(self.snapshot(), before, "a refusal changed the database"),
            None => self.assert_no_fork(),
        }
        replies.iter().filter(|reply| reply.status == 200).count()
    }

    fn follow(&mut self, index: usize, token: usize, reply: &Reply) {
        let Device { family, user, .. } = &mut self.devices[index];
        let (verdict, user) = (family.verdict(token, self.now), *user);
        self.tally.count(verdict);
        if let Verdict::Rotate | Verdict::Reuse | Verdict::Retry | Verdict::Recover = verdict {
            assert_eq!(reply.status, 200, "expected {verdict:?}: {reply:?}");
            return family.grant(verdict, token, reply.text("refresh_token"), reply.text("access_token"), self.now);
        }
        assert_eq!((reply.status, reply.text("error")), (400, "invalid_grant"), "expected {verdict:?}");
        if verdict == Verdict::Replay {
            family.tokens[token].replayed = true;
            if self.policy.on_replay != OnReplay::Reject {
                family.end = Some(End::OwnReplay);
            }
            if self.policy.on_replay == OnReplay::RevokeUser {
                self.end_all_of(user);
            }
        }
    }

    /// Invariant 5. It holds for a spent token too: a wrong request is no replay.
    async fn wrong_request(&self, index: usize, token: usize, mistake: Mistake) {
        let family = &self.devices[index].family;
        let (client, field, error) = match mistake {
            Mistake::Scope => (&*self.client, ("scope", "a b"), "invalid_scope"),
            Mistake::Resource => (&*self.client, ("resource", "https://other.example.test"), "invalid_target"),
            Mistake::Client => ("other", ("scope", "a"), "invalid_grant"),
        };
        let error = if family.counts(self.now) && family.is_known(token) { error } else { "invalid_grant" };
        let before = self.snapshot();
        let fields = [("grant_type", "refresh_token"), ("refresh_token", &family.tokens[token].text), field];
        let reply = self.node.post("/connect/token", client, &fields).await;
        assert_eq!((reply.status, reply.text("error")), (400, error));
        assert_eq!(self.snapshot(), before, "a wrong request changed the database");
    }

    async fn introspect(&self, index: usize, pick: usize) {
        let family = &self.devices[index].family;
        let (token, access) = (pick % family.tokens.len(), &family.access_tokens[pick % family.access_tokens.len()]);
        let refresh_counts = family.counts(self.now) && token == family.live();
        let access_counts = family.access_token_counts(access, self.now);
        for (text, counts) in [(&family.tokens[token].text, refresh_counts), (&access.text, access_counts)] {
            let reply = self.node.post("/connect/introspect", &self.client, &[("token", text)]).await;
            assert_eq!(reply.json["active"], counts, "{reply:?}");
        }
    }

    /// Invariant 1.
    fn assert_no_fork(&self) {
        let live = format!("token_entries WHERE {} AND kind = 1 AND status = 0", self.own_rows);
        let forks = self.node.database().column("family_id", &format!("{live} GROUP BY family_id HAVING count(*) > 1"));
        assert!(forks.is_empty(), "a family has two live refresh tokens");
    }

    /// All that a refresh could change: the case's families and entries, and the events.
    fn snapshot(&self) -> [Vec<String>; 3] {
        let mut database = self.node.database();
        let mut rows = |table: &str, columns: &str| {
            let row = columns.split(' ').map(|column| format!("coalesce({column}, -1)")).collect::<Vec<_>>();
            database.column(&row.join(" || ' ' || "), &format!("{table} WHERE {} ORDER BY id", self.own_rows))
        };
        [
            rows("families", "id live_entry_id live_parent_id expires_at used_at revoked_at"),
            rows("token_entries", "id status redeemed_at recovered_at retries replayed_at length(payload)"),
            database.column("max(id)", "events"),
        ]
    }
}

async fn revoke(node: &Node, client: &str, token: &str) {
    assert_eq!(node.post("/connect/revocation", client, &[("token", token)]).await.status, 200);
}

async fn apply(node: &Node, measure: Measure, user_id: &str) {
    let route = format!("/admin/users/{user_id}");
    let set_active = |active| TestRequest::patch().uri(&route).set_json(json!({ "active": active }));
    let requests = match measure {
        Measure::RotateStamp => vec![TestRequest::post().uri(&format!("{route}/security-stamp"))],
        Measure::SignOut => vec![TestRequest::post().uri(&format!("{route}/sign-out"))],
        Measure::DisableAndEnable => vec![set_active(false), set_active(true)],
    };
    for request in requests {
        let reply = node.call(request.insert_header(("authorization", node.admin_bearer().await))).await;
        assert!(reply.status < 300, "{reply:?}");
    }
}
