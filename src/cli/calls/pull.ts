import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { causeOf, UsageError, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { someOf } from "../../base/lists.ts";
import { SERVER } from "../../base/names.ts";
import { mustStop } from "../../base/rollout.ts";
import { looksLikeSelector } from "../../base/selector.ts";
import { isUnsuccessful } from "../../event/failure.ts";
import { PipeFailError, raiseForException } from "../../handlers/api.ts";
import type { Fetch } from "../../host/running-node.ts";
import { expectSuccess } from "../local-front.ts";
import { out, printJsonLine, writeAll } from "../output.ts";
import { Progress } from "../progress.ts";
import { openFile } from "./call-flags.ts";

const AT_ONCE = 8;

interface PullRequest {
  readonly method: string;
  readonly headers: Headers;
  readonly body: Uint8Array<ArrayBuffer> | ReadableStream<Uint8Array> | undefined;
}

interface PullLine {
  readonly client: string;
  readonly status?: number;
  readonly code?: number;
  readonly delivery?: string | undefined;
  readonly exception?: { readonly class: string; readonly message: string };
  readonly file?: string;
  readonly bytes?: number;
}

/** An outside CA's names can hold anything. */
function fileNameOf(client: string): string {
  return encodeURIComponent(client.toWellFormed()).replace(/^\./, "%2E");
}

async function save(asked: Promise<Response>, name: string, dir: string, progress: Progress): Promise<PullLine> {
  let client = name;
  try {
    const response = await raiseForException(await asked);
    client = response.headers.get("x-event-client") ?? name;
    const head = { client, status: response.status, code: Number(response.headers.get("x-event-return-code")) };
    if (isUnsuccessful(head) || head.status >= 300) return response.body?.cancel().then(() => head) ?? head;
    const file = join(dir, fileNameOf(client));
    const output = openFile(file);
    let bytes = 0;
    let whole = false;
    try {
      for await (const chunk of response.body ?? []) {
        writeAll(output.descriptor, progress.count(chunk));
        bytes += chunk.length;
      }
      whole = true;
    } finally {
      output.finish(whole);
    }
    return { ...head, file, bytes };
  } catch (error) {
    if (!(error instanceof PipeFailError))
      return {
        client,
        exception: {
          class: error instanceof UserError ? "Unwritable" : "CutShort",
          message: causeOf(error),
        },
      };
    const { status, code, delivery, message } = error;
    return { client, status, code, delivery, exception: { class: error.class, message } };
  }
}

/** `call -o DIR/`. A fan-out holds each reply whole, so this calls each match by name. Returns the exit code. */
export async function pull(
  front: Fetch,
  path: string,
  request: PullRequest,
  dir: string,
  strict = false,
): Promise<number> {
  const { method, headers, body } = request;
  const [, typed, rest = ""] = /^\/(?:server|client\/([^/?]+))(.*)/s.exec(path) ?? [];
  if (!rest) throw new UsageError("-o DIR/ saves the replies of a noun. For this path, name a file.");
  if (headers.get("prefer")?.includes("respond-async"))
    throw new UsageError("-o DIR/ saves replies as they come, so it cannot go with --defer.");
  const target = decodeURIComponent(typed ?? SERVER);
  const many = looksLikeSelector(target) && !target.startsWith("any:");
  if (many && body instanceof ReadableStream)
    throw new UsageError("With -o DIR/ and many clients, a request's body can be 64 KiB at most.");
  const ask = `/_/matches${path.replace(/\?.*/s, "")}?verb=${method}`;
  const names = many
    ? ((await (await expectSuccess(await front(ask))).json()) as { clients: string[] }).clients
    : [target];
  try {
    mkdirSync(dir, { recursive: true });
  } catch (error) {
    throw new UserError(`Cannot write ${dir}: ${causeOf(error)}.`);
  }
  const [batch, maxFailures] = ["x-event-batch", "x-event-max-failures"].map((name) => {
    const value = headers.get(name);
    headers.delete(name);
    return value === null ? undefined : Number(value);
  });
  const counts = { ok: 0, failed: 0, skipped: 0 };
  const absent: string[] = [];
  const progress = new Progress();
  const summary = (): string =>
    `${counts.ok} saved, ${counts.failed} failed, ${counts.skipped} skipped, ${absent.length} absent, of ${names.length} client(s)`;
  progress.start(() => `${summary()}:`, undefined);
  const queue = names.values();
  const work = async (): Promise<void> => {
    for (const name of queue) {
      if (mustStop({ batch, maxFailures }, counts.failed)) {
        counts.skipped++;
        continue;
      }
      const own = many
        ? `/client/${encodeURIComponent(name)}${rest}${rest.includes("?") ? "&" : "?"}restpipe_wait=0`
        : path;
      const line = await save(front(own, request), name, dir, progress);
      progress.clear();
      if (many && line.exception?.class === "NoPipe" && line.delivery === "not-sent") absent.push(name);
      else {
        counts[line.file ? "ok" : "failed"]++;
        printJsonLine(line);
      }
    }
  };
  await Promise.all(Array.from({ length: Math.min(batch ?? AT_ONCE, LIMITS.fanOutConcurrency) }, work));
  progress.stop();
  out.info(summary());
  if (absent.length) out.info(`Not called, because they are absent: ${someOf(absent.sort(), 50)}.`);
  return counts.ok && !counts.failed && !counts.skipped && !(strict && absent.length) ? 0 : 1;
}
