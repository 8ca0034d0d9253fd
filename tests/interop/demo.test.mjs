// Pastes what `regrant demo` prints into a shell, as a new user would.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { it } from "node:test";
import { promisify } from "node:util";

import { launch } from "./server.mjs";

it("the demo's commands do what their comments say", async (t) => {
  const demo = launch(["demo"]);
  t.after(() => demo.stop());
  await demo.waitUntil(() => /\/revocation .*\n.+\n/.test(demo.stdout()));

  const shell = await promisify(execFile)("sh", ["-eu", "-c", demo.stdout()]);
  assert.equal(shell.stderr, "");
  const answers = shell.stdout.trim().split("\n").map((line) => JSON.parse(line));
  assert.equal(answers.length, 8);
  const [signIn, refresh, retry, replay, afterReplay, , live, revoked] = answers;

  assert.match(signIn.refresh_token, /^[\w-]{43}$/);
  assert.match(refresh.refresh_token, /^[\w-]{43}$/);
  assert.notEqual(refresh.refresh_token, signIn.refresh_token);
  assert.equal(retry.refresh_token, refresh.refresh_token);
  assert.equal(replay.error, "invalid_grant");
  assert.equal(afterReplay.error, "invalid_grant");
  assert.equal(live.active, true);
  assert.deepEqual(revoked, { active: false });
  assert.equal(await demo.stop(), 0);
});
