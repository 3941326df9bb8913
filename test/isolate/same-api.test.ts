import { afterAll, beforeAll } from "bun:test";
import { BARE_ENV } from "../harness/process.ts";

// The tests of the handler API once more, with every node that they start isolated.
beforeAll(() => {
  BARE_ENV.RP_ISOLATE = "true";
});
afterAll(() => {
  delete BARE_ENV.RP_ISOLATE;
});

for (const file of [
  "api/describing",
  "api/tokens",
  "calls/access",
  "calls/addressing",
  "calls/calls",
  "calls/concurrency",
  "calls/fan-out",
  "calls/handler-files",
  "calls/streams",
  "deferred/deferred",
  "migration/mixed-fleet",
  "operations/lifecycle",
  "pipe/connection",
])
  await import(`../${file}.test.ts?isolated`);
