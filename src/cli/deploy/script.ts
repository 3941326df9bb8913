import { basename } from "node:path";
import { causeOf, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { someOf } from "../../base/lists.ts";
import { isDeploymentName } from "../../base/names.ts";
import { randomHex } from "../../base/random.ts";
import { ANY_OF, fitsNamesOf, looksLikeSelector } from "../../base/selector.ts";
import { DAY_MS } from "../../base/time.ts";
import * as kinds from "../../config/kinds.ts";
import { listHosts } from "../../deploy/host-list.ts";
import type { PlannedFleet } from "../../deploy/hub/plan.ts";
import { FORMAT_WITH_SETTINGS } from "../../deploy/revision.ts";
import { fingerprintOfFleet, signStatement, UPGRADE } from "../../deploy/statement.ts";
import { RUN_PATH } from "../../event/deployed-code.ts";
import type { ClientList, ClientRow } from "../../routing/client-list.ts";
import { printableJson } from "../../telemetry/log.ts";
import { DELIVERY_OPTIONS, headersFromFlags, openOutput } from "../calls/call-flags.ts";
import { lineOfResponse, printFanOut } from "../calls/fan-out.ts";
import type { Command } from "../command.ts";
import { expectSuccess, FRONT_OPTIONS } from "../local-front.ts";
import { out, writeAll } from "../output.ts";
import { printFiles, summaryOfFiles, warnOfFiles } from "./gathered.ts";
import { CodeSigner } from "./signer.ts";
import { gatherFor, type HubFront, hubFront, SIGNING_OPTIONS, TO } from "./signing.ts";

/** A run that is not deferred must start on each host within this time. */
const DIRECT_SECONDS = 3600;

const TARGET: kinds.Kind<string> = {
  ...TO,
  parse: (raw, base) =>
    String(raw).startsWith(ANY_OF) ? ANY_OF + TO.parse(String(raw).slice(ANY_OF.length), base) : TO.parse(raw, base),
};

const DEPLOYMENT: kinds.Kind<string> = {
  hint: "NAME",
  parse(raw): string {
    const name = String(raw).toLowerCase();
    if (isDeploymentName(name) && name !== UPGRADE) return name;
    throw new kinds.ValueError("expected the name of a deployment");
  },
};

function secondsToStart(headers: Headers, deferred: boolean): number {
  const given = Number(headers.get(deferred ? "x-event-ttl" : "x-event-timeout")) || 0;
  return deferred ? Math.min(given || DAY_MS / 1000, LIMITS.deferSeconds) : Math.max(given, DIRECT_SECONDS);
}

/** The clients that the server says match. What the selector says of their names is checked here. Throws `UserError`. */
async function clientsMatching(front: HubFront, selector: string): Promise<ClientRow[]> {
  const { clients } = await front.ask<ClientList>(`/_/clients?clients=${encodeURIComponent(selector)}`);
  const usable = clients.filter(({ state }) => state !== "revoked" && state !== "pending");
  const stranger = usable.find(({ name }) => !fitsNamesOf(selector, name));
  if (stranger)
    throw new UserError(`The server gives ${stranger.name} as a match for ${selector}. Nothing was signed.`);
  return usable;
}

/** Returns whether it has succeeded, or been accepted, on every host that it went to. */
async function printOutcome(response: Response, descriptor: number, strict: boolean | undefined): Promise<boolean> {
  const { headers, status } = response;
  if (headers.has("fan-out-size")) return printFanOut(response, descriptor, strict);
  const client = headers.get("x-event-client");
  if (status === 202 || !client) {
    writeAll(descriptor, `${printableJson(await (await expectSuccess(response)).text())}\n`);
    const [, kind, id] = /^\/_\/(jobs|events)\/(\w+)$/.exec(headers.get("location") ?? "") ?? [];
    if (kind === "jobs" && process.stderr.isTTY) out.info(`Follow it with: restpipe jobs ${id} --follow`);
    return status === 202;
  }
  return printFanOut(
    new Response(await lineOfResponse(client, response), { headers: { "fan-out-size": "1" } }),
    descriptor,
  );
}

export const run: Command = {
  description: "Sign a script, run it once on each of some hosts, and print a line for each",
  positionals: {
    FILE: "A file whose default export is called as (ctx, ...args)",
    "[ARG...]": "Its arguments, after --",
  },
  options: {
    to: { kind: TARGET, help: "The hosts to run it on; with any: before it, one of them" },
    with: { kind: DEPLOYMENT, help: "Give it this deployment's settings, as each host has them" },
    ...SIGNING_OPTIONS,
    ...DELIVERY_OPTIONS,
    ...FRONT_OPTIONS,
  },
  examples: [
    "restpipe run ./check.ts --to role=web --sign ops.key -- /var",
    "restpipe run ./rotate.ts --to '*' --sign ops.key --defer --batch 10",
  ],
  async run(input): Promise<number> {
    const [file = "", ...args] = input.positionals;
    const target = input.require("to", TARGET);
    const settingsOf = input.get("with", DEPLOYMENT);
    const headers = headersFromFlags(input);
    const signer = new CodeSigner(input);
    const { key } = signer;
    const to = target.replace(ANY_OF, "");
    const { gathering, builder } = gatherFor(input, file, key);
    warnOfFiles(gathering);
    const front = await hubFront(input);
    const plan = await front.ask<PlannedFleet>("/_/scripts");
    signer.checkFleet(front.address, plan);
    const clients = await clientsMatching(front, to);
    if (input.get("dryRun", kinds.flag) || !key) {
      const names = new Set(clients.map(({ name, state }) => (state === "absent" ? `${name} (absent)` : name)));
      out.log(`${summaryOfFiles(gathering)}, to ${target}: ${someOf([...names]) || "no host matches"}`);
      printFiles(gathering);
      out.result({ to: target, hosts: [...names], files: [...gathering.files.keys()] });
      return 0;
    }
    const hosts = [...new Set(clients.map(({ name }) => name))];
    // Labels and facts are the server's word, so the user gets to see what it has made of them.
    if (to.includes("=")) out.info(`Signing it for ${hosts.length} host(s): ${someOf(hosts) || "none"}`);
    const hostList = listHosts(hosts);
    builder.addTexts(hostList.files);
    const built = builder.build(undefined, settingsOf ? FORMAT_WITH_SETTINGS : undefined);
    const deferred = /\brespond-async\b/i.test(headers.get("prefer") ?? "");
    if (signer.isFirstUse(front.address, plan) && process.stderr.isTTY)
      out.info(`The fleet ${fingerprintOfFleet(plan.fleet)} is new to this machine, and is remembered.`);
    signer.rememberFleet(front.address, plan);
    const output = openOutput(input);
    let whole = false;
    try {
      await front.upload(built);
      const expires = Date.now() + Math.ceil(secondsToStart(headers, deferred) * 1000);
      const signed = signStatement(
        {
          kind: "run",
          fleet: plan.fleet,
          name: basename(gathering.entry),
          content: built.content,
          id: randomHex(16),
          args,
          hostFiles: hostList.count,
          settingsOf,
          signedAt: Date.now(),
          expires,
        },
        key,
      );
      await front.ask("/_/scripts", { signed, to, deferred });
      headers.set("content-type", "application/json");
      // A name alone would be a plain call, which has no lines.
      const path = `/client/${encodeURIComponent(looksLikeSelector(target) ? target : `${target},*`)}/${RUN_PATH}`;
      const succeeded = await printOutcome(
        await front.fetch(path, { method: "POST", headers, body: JSON.stringify(signed) }),
        output.descriptor,
        input.get("strict", kinds.flag),
      );
      whole = true;
      return succeeded ? 0 : 1;
    } catch (error) {
      throw error instanceof UserError
        ? error
        : new UserError(`The run was cut short, and may have started on some hosts: ${causeOf(error)}`);
    } finally {
      output.finish(whole);
    }
  },
};
