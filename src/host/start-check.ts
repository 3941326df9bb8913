import { accessSync, constants, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { checkSettings, type ListeningAddress, listeningAddressesOf } from "../app/ingresses.ts";
import { causeOf, codeOf, ignore, kindOf, messageOf, UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Settings } from "../config/table.ts";
import type { StartQuestion } from "../deploy/upgrade/watch-link.ts";
import { BufferBudget } from "../event/buffer-budget.ts";
import type { Mount } from "../event/mount.ts";
import { checkNouns } from "../handlers/nouns.ts";
import { dialPlanOf } from "../identity/client/client-identity.ts";
import { recoverIdentity } from "../identity/client/recovery.ts";
import { loadIdentity, pathsOf } from "../identity/identity.ts";
import { loadRevocations } from "../identity/revocation-lists.ts";
import { probeServer } from "../pipe/dialler.ts";
import { Heartbeats } from "../pipe/heartbeats.ts";
import { BindError } from "../transport/bind-error.ts";
import { readKeyPair } from "../transport/tls/served-certificate.ts";

// Whether a client could start with its files as they are now. It runs before an upgrade, and before a restart with new settings.

/** Resolves with how many addresses the client has, if it can reach the server at one of them. Throws why not. */
export async function reachServer(settings: Settings): Promise<number> {
  const plan = dialPlanOf(settings, loadIdentity(pathsOf(settings), settings.keyPassphrase), () => false);
  const pipeSettings = { heartbeats: new Heartbeats(settings), buffers: new BufferBudget(settings), timeoutMs: 0 };
  await Promise.any(plan.servers.map((server) => probeServer(plan, server, pipeSettings))).catch(({ errors }) => {
    throw errors[0];
  });
  return plan.servers.length;
}

async function checkBinding(
  { id, host, port, udp, flag }: ListeningAddress,
  held: StartQuestion["listening"],
): Promise<void> {
  if (held?.includes(id)) return;
  try {
    if (udp) (await Bun.udpSocket({ hostname: host || "0.0.0.0", port })).close();
    else Bun.listen({ hostname: host || "0.0.0.0", port, exclusive: true, socket: { data: ignore } }).stop(true);
  } catch (error) {
    // The running client may hold the port under another address, or may not have said what it holds.
    const ours = held?.some((each) => each.endsWith(`:${port}`)) ?? true;
    if (codeOf(error) !== "EADDRINUSE" || !ours) throw new BindError(error, `${host}:${port}`, flag);
  }
}

function checkFront({ http, httpCrt, httpKey }: Settings): void {
  if (http === "off") return;
  if (httpCrt && httpKey) readKeyPair(httpCrt, httpKey);
  if (!("unix" in http) || http.unix.startsWith("\0")) return;
  try {
    accessSync(dirname(http.unix), constants.W_OK);
  } catch (error) {
    throw new UserError(`Cannot listen on ${http.unix}: ${causeOf(error)}.`);
  }
}

/** Loads the handler in a process of its own, so that whatever its top level starts ends with it. */
async function checkHandler(settings: Settings, mounts: ReadonlyMap<string, Mount>): Promise<void> {
  const { Isolation } = await import("../handlers/isolate/isolation.ts");
  const late = AbortSignal.timeout(LIMITS.loadSeconds * 1000);
  try {
    const code = await new Isolation(settings, new BufferBudget(settings)).load({ ...settings, capture: ignore }, late);
    code.process.kill("it has been checked");
    await code.process.ended;
    checkNouns({ code, mounts, deployed: new Map() });
  } catch (error) {
    if (late.aborted) throw new UserError(`The handler had not finished loading after ${LIMITS.loadSeconds} s.`);
    // A port or a lock that it cannot have now is the running client's, which will have let go.
    if (kindOf(error) !== "locked") throw error;
  }
}

/** Throws why it could not. */
export async function checkStart(
  settings: Settings,
  { listening, loadHandler }: Omit<StartQuestion, "args">,
): Promise<void> {
  const mounts = await checkSettings(settings);
  checkFront(settings);
  for (const address of listeningAddressesOf(settings)) await checkBinding(address, listening);
  recoverIdentity(settings);
  await loadRevocations(settings.crl);
  await reachServer(settings).catch((error) => {
    // The running client has one of the server's places.
    if (codeOf(error) !== "full") throw new UserError(`It could not connect: ${messageOf(error)}`);
  });
  const hasCode = !!(settings.handler || settings.stateEvents);
  const loads = loadHandler === "always" || (loadHandler === "unless-isolated" && !settings.isolate);
  if (hasCode && loads) await checkHandler(settings, mounts);
}

/** How the parent process was started, if it is a client. Only Linux says. */
export function parentClient(): { args: string[]; env: Record<string, string> } | undefined {
  try {
    const read = (name: string): string[] =>
      readFileSync(`/proc/${process.ppid}/${name}`, "utf8").split("\0").slice(0, -1);
    const args = read("cmdline").slice(1);
    const pairs = read("environ").map((line) => [line.slice(0, line.indexOf("=")), line.slice(line.indexOf("=") + 1)]);
    return args[0] === "client" ? { args, env: Object.fromEntries(pairs) } : undefined;
  } catch {
    return undefined;
  }
}
