import { randomHex } from "../../src/base/random.ts";
import { HubFront } from "../../src/cli/deploy/signing.ts";
import { RevisionBuilder } from "../../src/deploy/gather/build.ts";
import { gather } from "../../src/deploy/gather/gather.ts";
import { readSigningKey } from "../../src/deploy/keys.ts";
import { signStatement } from "../../src/deploy/statement.ts";
import { project } from "./deploy.ts";

/** Does what `restpipe run` does up to its call, and returns the statement, so that a test can send it more than once. */
export async function signedRun(server, key, code, hosts, args = [], { deferred = false } = {}) {
  const front = new HubFront(server.fetch);
  const built = new RevisionBuilder(gather(project(code), { include: [], exclude: [] })).build();
  await front.upload(built);
  const { fleet } = await front.ask("/_/scripts");
  const statement = {
    kind: "run",
    fleet,
    name: "handler.ts",
    content: built.content,
    id: randomHex(16),
    args,
    signedAt: Date.now(),
    expires: Date.now() + 3_600_000,
  };
  const signed = signStatement(statement, readSigningKey(key.file));
  await front.ask("/_/scripts", { signed, to: hosts.join("|"), deferred });
  return signed;
}
