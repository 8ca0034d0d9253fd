//! A seeded simulation of owners and thieves against the real server, on a virtual clock.
//!
//! Every answer must be the one that `model` predicts. Apart from that, `world` checks:
//!
//! 1. A family never has two live refresh tokens. All settings.
//! 2. An owner who stays inside the windows is never refused, unless a thief
//!    acted, the sign-in expired or something else ended it. All settings.
//! 3. Beyond the windows, at most one of owner and thief can refresh, unless
//!    `rotation = "off"`. If replays revoke and are remembered, then neither can.
//! 4. Nothing that was revoked works again. All settings.
//! 5. A refusal other than a replay changes nothing in the database. All settings.
//! 6. Each replayed token raises exactly one event.

mod model;
mod owner;
mod policy;
mod world;

use proptest::prelude::*;
use proptest::sample::select;

use super::node::Node;
use super::runner::{Tally, for_all, number_from_env};
use policy::{GRACE, Policy, RECOVERY, SHORT_MEMORY};
use world::World;

const OPERATIONS_PER_CASE: usize = 50;

#[derive(Clone, Copy, Debug)]
enum Answer {
    Received,
    Lost,
    Delayed,
}

#[derive(Clone, Copy, Debug)]
enum Mistake {
    Scope,
    Resource,
    Client,
}

/// Each ends all of a user's sign-ins for good.
#[derive(Clone, Copy, Debug)]
enum Measure {
    RotateStamp,
    SignOut,
    DisableAndEnable,
}

/// A `usize` picks one of a sign-in's tokens or messages.
#[derive(Clone, Copy, Debug)]
enum Operation {
    Refresh(Answer),
    Race {
        tabs: usize,
        answer: Answer,
    },
    /// A phone that loses an answer and sleeps, again and again.
    Doze {
        seconds: u32,
        times: usize,
    },
    SendSlowly,
    Arrive(usize, Answer),
    Deliver(usize),
    StealCurrent,
    StealAny(usize),
    ThiefRefresh,
    WrongRequest(usize, Mistake),
    Introspect(usize),
    Revoke(usize),
    RevokeAccessToken(usize),
    RevokeAsOtherClient(usize),
    ChangeStamp,
    Operator(Measure),
    SignInIfEnded,
    Wait(u32),
    Outage(u32),
    Prune,
}

fn operation() -> impl Strategy<Value = Operation> {
    let answer = || select(vec![Answer::Received, Answer::Received, Answer::Lost, Answer::Lost, Answer::Delayed]);
    let mistake = select(vec![Mistake::Scope, Mistake::Resource, Mistake::Client]);
    let edges = select(vec![GRACE - 1, GRACE, RECOVERY - GRACE, RECOVERY - 1, RECOVERY, SHORT_MEMORY]);
    let pick = || 0..64_usize;
    prop_oneof![
        40 => answer().prop_map(Operation::Refresh),
        8 => (2..6_usize, answer()).prop_map(|(tabs, answer)| Operation::Race { tabs, answer }),
        5 => (select(vec![GRACE / 2, GRACE, RECOVERY / 2]), 1..4_usize).prop_map(|(seconds, times)| Operation::Doze { seconds, times }),
        4 => Just(Operation::SendSlowly),
        6 => (pick(), answer()).prop_map(|(pick, answer)| Operation::Arrive(pick, answer)),
        8 => pick().prop_map(Operation::Deliver),
        3 => Just(Operation::StealCurrent),
        2 => pick().prop_map(Operation::StealAny),
        8 => Just(Operation::ThiefRefresh),
        4 => (pick(), mistake).prop_map(|(pick, mistake)| Operation::WrongRequest(pick, mistake)),
        4 => pick().prop_map(Operation::Introspect),
        1 => pick().prop_map(Operation::Revoke),
        2 => pick().prop_map(Operation::RevokeAccessToken),
        1 => pick().prop_map(Operation::RevokeAsOtherClient),
        1 => Just(Operation::ChangeStamp),
        1 => select(vec![Measure::RotateStamp, Measure::SignOut, Measure::DisableAndEnable]).prop_map(Operation::Operator),
        20 => Just(Operation::SignInIfEnded),
        12 => (1..GRACE).prop_map(Operation::Wait),
        10 => edges.prop_map(Operation::Wait),
        2 => (2..300_u32).prop_map(Operation::Outage),
        6 => Just(Operation::Prune),
    ]
}

#[test]
fn owners_stay_signed_in_and_thieves_get_caught_under_every_policy() {
    let (system, policies, tally) = (actix_web::rt::System::new(), Policy::all(), Tally::default());
    let node = system.block_on(Node::open(&policies.iter().map(Policy::settings).collect::<String>()));
    // Most of the action is on one sign-in, so that its chain grows long.
    let step = (select(vec![0_usize, 0, 0, 0, 1, 2]), operation());
    // A recovery takes the most steps to reach.
    let weighted = policies.iter().flat_map(|&policy| vec![policy; if policy.recovery > 0 { 3 } else { 1 }]);
    let case =
        (select(weighted.collect::<Vec<_>>()), prop::collection::vec(step, 1..2 * OPERATIONS_PER_CASE), any::<bool>());
    let cases = number_from_env("REGRANT_TEST_OPERATIONS", 4000).div_ceil(OPERATIONS_PER_CASE);
    for_all(cases, case, |(policy, steps, thief_first)| {
        system.block_on(async {
            let mut world = World::new(&node, policy, &tally).await;
            for (seat, operation) in steps {
                tally.count("operations");
                world.run(seat, operation).await;
            }
            world.finish(thief_first).await;
        });
    });
    let verdicts = ["Rotate", "Reuse", "Retry", "Recover", "Replay", "Forgotten", "Expired", "Ended"];
    tally.assert_met(&[&verdicts[..], &["promise kept", "divergence", "thief caught"]].concat());
}
