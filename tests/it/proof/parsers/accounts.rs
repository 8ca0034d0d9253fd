//! The pages' forms and the JSON APIs, from a caller who is signed in and so gets past the guards.

use actix_web::test::TestRequest;
use proptest::prelude::*;
use proptest::sample::select;
use regrant::NewUser;
use serde_json::{Map, Value, json};

use super::{cases, json_value, near, open};
use crate::proof::node::{FORM, Node, encoded};
use crate::proof::runner::{Tally, for_all};
use crate::support::{PASSWORD, USER, at_once};

const SETTINGS: &str = "identity = { api = true, registration = true }";
/// Requests go in bursts, because some routes take a fixed time on purpose.
const BURST: usize = 100;

/// Routes, and the members that each reads.
const PAGES: [(&str, &str); 10] = [
    ("/account", "action family client"),
    ("/account/sign-in", "username password tenant"),
    ("/account/sign-in", "attempt ticket factor code"),
    ("/account/register", "email new_password"),
    ("/account/forgot-password", "email"),
    ("/account/resend-confirmation", "email"),
    ("/account/password", "password new_password"),
    ("/account/email", "email password"),
    ("/account/two-factor", "action code password"),
    ("/device", "user_code action"),
];
const APIS: [(&str, &str); 15] = [
    ("/identity/register", "email password"),
    ("/identity/login", "email password twoFactorCode"),
    ("/identity/refresh", "refreshToken"),
    ("/identity/forgotPassword", "email"),
    ("/identity/resendConfirmationEmail", "email tenant"),
    ("/identity/resetPassword", "email resetCode newPassword"),
    ("/identity/sendCode", "userId twoFactorToken provider"),
    ("/identity/manage/info", "newEmail"),
    ("/identity/manage/phoneNumber", "phoneNumber"),
    ("/identity/manage/confirmPhoneNumber", "phoneNumber code"),
    ("/identity/manage/links", "token"),
    ("/admin/users", "email"),
    ("/admin/users/{id}/tokens", "provider purpose"),
    ("/admin/users/{id}/tokens/verify", "provider purpose token"),
    ("/admin/tokens/explain", "token"),
];

fn typed() -> impl Strategy<Value = String> + Clone {
    near(&[USER, "new@example.test", "default", "email", "+15550100123", "123456", ""])
}

/// From an address of its own, so that no rate limit stands before the parser.
fn post(route: &str) -> TestRequest {
    let [b, c, d] = rand::random();
    TestRequest::post().uri(route).peer_addr(([127, b, c, d], 1).into())
}

async fn add_user(node: &Node) -> String {
    node.regrant.add_user(NewUser::new(USER).password(PASSWORD).confirmed()).await.unwrap()
}

fn login(query: &str) -> TestRequest {
    post(&format!("/identity/login{query}")).set_json(json!({ "email": USER, "password": PASSWORD }))
}

#[test]
fn no_form_of_a_page_gives_a_server_error_or_comes_back_as_markup() {
    const MARKUP: &str = "\"'><x-typed>";
    let ((system, node), tally) = (open(SETTINGS), Tally::default());
    let (user_id, cookies, form_token) = system.block_on(async {
        let user_id = add_user(&node).await;
        let page = node.call(TestRequest::get().uri("/account/sign-in")).await;
        let token = page.body.split(r#"name="form_token" value=""#).nth(1).unwrap().split('"').next().unwrap();
        let cookies = [node.call(login("?useCookies=true")).await.cookies, page.cookies].concat().join("; ");
        (user_id, cookies, token.to_owned())
    });
    let form = (select(&PAGES[..]), prop::array::uniform4(prop_oneof![4 => typed(), 1 => near(&[MARKUP])]));
    for_all(cases(600).div_ceil(BURST), prop::collection::vec(form, BURST), |forms| {
        let replies = system.block_on(at_once(BURST, |index| {
            let ((route, names), values) = &forms[index];
            let mut fields = vec![("form_token", &*form_token), ("shown_to", &user_id)];
            fields.extend(names.split(' ').zip(values.iter().map(String::as_str)));
            let request = post(route).insert_header(FORM).insert_header(("cookie", &*cookies));
            node.call(request.set_payload(encoded(&fields)))
        }));
        for (reply, form) in replies.iter().zip(&forms) {
            assert!(reply.status < 500 && !reply.body.contains("<x-typed"), "{form:?}: {reply:?}");
            tally.count(reply.status);
            tally.count(if reply.body.contains("x-typed") { "echoed" } else { "not echoed" });
        }
    });
    tally.assert_met(&["200", "400", "echoed"]);
}

#[test]
fn no_json_body_gives_a_server_error() {
    let ((system, node), tally) = (open(SETTINGS), Tally::default());
    let (user_id, own, admin) = system.block_on(async {
        let user_id = add_user(&node).await;
        (user_id, format!("Bearer {}", node.call(login("")).await.text("access_token")), node.admin_bearer().await)
    });
    let member = prop_oneof![6 => typed().prop_map(Value::from), 1 => json_value()];
    let call = (select(&APIS[..]), prop::array::uniform3(member));
    for_all(cases(1000).div_ceil(BURST), prop::collection::vec(call, BURST), |calls| {
        let replies = system.block_on(at_once(BURST, |index| {
            let ((route, names), values) = &calls[index];
            let body: Map<_, _> = names.split(' ').map(str::to_owned).zip(values.clone()).collect();
            let bearer = if route.starts_with("/admin") { &admin } else { &own };
            let request = post(&route.replace("{id}", &user_id)).set_json(body);
            node.call(request.insert_header(("authorization", &**bearer)))
        }));
        for (reply, call) in replies.iter().zip(&calls) {
            assert!(reply.status < 500, "{call:?}: {reply:?}");
            tally.count(reply.status);
        }
    });
    tally.assert_met(&["200", "201", "400", "401"]);
}
