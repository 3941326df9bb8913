import { statSync } from "node:fs";
import { decodeText, isJsonType, isTextType, mimetypeOf } from "../base/content.ts";
import { causeOf, UsageError, UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { METHODS } from "../base/names.ts";
import { looksLikeSelector } from "../base/selector.ts";
import * as kinds from "../config/kinds.ts";
import { pullStream } from "../event/streams.ts";
import { printable } from "../telemetry/log.ts";
import { DELIVERY_OPTIONS, headersFromFlags, openOutput } from "./call-flags.ts";
import type { Command } from "./command.ts";
import { printFanOut } from "./fan-out.ts";
import { expectSuccess, FRONT_OPTIONS, localFront } from "./local-front.ts";
import { out, writeAll } from "./output.ts";
import { Progress } from "./progress.ts";

const VERB = kinds.oneOf(...METHODS);
const DATA: kinds.Kind<string> = { hint: "DATA|@FILE|-", parse: String };

interface Upload {
  readonly type: string;
  readonly body: Uint8Array<ArrayBuffer> | ReadableStream<Uint8Array>;
  readonly size?: number;
}

function sniff(bytes: Uint8Array): string {
  let type = "application/octet-stream";
  try {
    const text = decodeText(bytes);
    type = "text/plain; charset=utf-8";
    JSON.parse(text);
    return "application/json";
  } catch {
    return type;
  }
}

/** A short input is read whole to tell its type. A long one streams. */
async function fromStream(
  source: ReadableStream<Uint8Array>,
  type: string,
  size: number | undefined,
  progress: Progress,
): Promise<Upload> {
  const reader = source.getReader();
  const held: Uint8Array[] = [];
  for (let bytes = 0; bytes <= LIMITS.inlineBodyBytes; ) {
    const { value } = await reader.read();
    if (!value) return { type: type || sniff(Buffer.concat(held)), body: Buffer.concat(held) };
    held.push(value);
    bytes += value.length;
  }
  progress.start("sent", size);
  const read = async (): Promise<Uint8Array | undefined> => progress.count(held.shift() ?? (await reader.read()).value);
  return { type: type || "application/octet-stream", size, body: pullStream({ read, close: () => reader.cancel() }) };
}

async function uploadOf(data: string, progress: Progress): Promise<Upload> {
  if (data === "-" || data === "@-") return fromStream(Bun.stdin.stream(), "", undefined, progress);
  if (!data.startsWith("@")) return { type: sniff(Buffer.from(data)), body: Buffer.from(data) };
  const path = kinds.withHome(data.slice(1));
  try {
    const stats = statSync(path);
    const file = Bun.file(path);
    return await fromStream(
      file.stream(),
      file.type === "application/octet-stream" ? "" : file.type,
      stats.isFile() ? stats.size : undefined,
      progress,
    );
  } catch (error) {
    throw new UsageError(`Cannot read ${path}: ${causeOf(error)}.`);
  }
}

async function save(response: Response, descriptor: number, progress: Progress): Promise<void> {
  const terminal = descriptor === 1 && process.stdout.isTTY;
  const mimetype = mimetypeOf(response.headers.get("content-type") ?? "");
  if (terminal && mimetype && !isTextType(mimetype) && !isJsonType(mimetype) && !/json|xml|yaml|toml/.test(mimetype)) {
    throw new UserError(`The reply is ${mimetype}, which is not for a terminal. Save it with -o FILE, or pipe it.`);
  }
  const decoder = new TextDecoder();
  let last = "\n";
  if (terminal) progress.stop();
  else
    progress.start(
      "received",
      Number(response.headers.get("x-event-length") ?? response.headers.get("content-length")) || undefined,
    );
  for await (const chunk of response.body ?? []) {
    progress.count(chunk);
    // A peer's text must not drive the terminal.
    const shown = terminal
      ? decoder
          .decode(chunk, { stream: true })
          .replace(/\r(?=\n)/g, "")
          .replace(/[^\P{Cc}\n\t]/gu, printable)
      : undefined;
    writeAll(descriptor, shown ?? chunk);
    last = shown?.at(-1) ?? last;
  }
  if (last !== "\n") writeAll(1, "\n");
}

export const call: Command = {
  description: "Call through this host's front, and print the reply",
  positionals: { PATH: "/server/NOUN[//ARG…] or /client/CLIENT/NOUN[//ARG…]" },
  options: {
    request: { kind: { ...VERB, hint: "VERB" }, short: "X", help: "The verb", defaultText: "GET, or POST with -d" },
    data: { kind: DATA, short: "d", help: "The request body: text or JSON, a file, or stdin" },
    ...DELIVERY_OPTIONS,
    ...FRONT_OPTIONS,
  },
  examples: [
    "restpipe call /client/web1/time",
    `restpipe call -d '{"version":7}' /client/web1/deploy`,
    "restpipe call -o big.iso /client/nas/files/big.iso",
    "restpipe call --defer -X POST '/client/web*/restart'",
    "restpipe call --batch 10 --max-failures 2 -X POST /client/role=web/deploy",
  ],
  async run(input): Promise<number> {
    const path = (input.positionals[0] ?? "").replace(/^\/?/, "/");
    if (!/^\/(server|client|_)\//.test(path))
      throw new UsageError("A path starts with /server/, /client/CLIENT/ or /_/.");
    const data = input.get("data", DATA);
    const verb = input.get("request", VERB) ?? (data === undefined ? "get" : "post");
    if (data !== undefined && (verb === "get" || verb === "head"))
      throw new UsageError(`A ${verb.toUpperCase()} request cannot have a body. Leave out -X, or -d.`);
    const headers = headersFromFlags(input);
    const front = await localFront(input, path.startsWith("/server/") ? ["client"] : ["server", "client"]);
    const progress = new Progress();
    const upload = data === undefined ? undefined : await uploadOf(data, progress);
    if (upload && !headers.has("content-type")) headers.set("content-type", upload.type);
    if (upload?.size) headers.set("content-length", String(upload.size));
    const output = openOutput(input);
    let whole = false;
    try {
      const response = await expectSuccess(
        await front(path, { method: verb.toUpperCase(), headers, body: upload?.body }),
      );
      const code = response.headers.get("x-event-return-code") ?? "0";
      const failed = code !== "0" || response.status >= 400;
      if (
        !failed &&
        response.headers.has("fan-out-size") &&
        looksLikeSelector(decodeURIComponent(path.split("/")[2] ?? ""))
      ) {
        progress.stop();
        const succeeded = await printFanOut(response, output.descriptor);
        whole = true;
        return succeeded || !(headers.has("x-event-batch") || headers.has("x-event-max-failures")) ? 0 : 1;
      }
      // What comes with a failure is an explanation, and must not replace the file.
      await save(response, failed ? 1 : output.descriptor, progress);
      whole = !failed;
      progress.stop();
      const job = response.status === 202 && /^\/_\/jobs\/(\w+)$/.exec(response.headers.get("location") ?? "")?.[1];
      if (job && process.stderr.isTTY) out.info(`Follow it with: restpipe jobs ${job} --follow`);
      if (failed) out.error(`The call answered with status ${response.status} and return code ${code}.`);
      return failed ? 1 : 0;
    } catch (error) {
      throw error instanceof UserError
        ? error
        : new UserError(`The call was cut short: ${causeOf(error).replace(/ For more information.*/, "")}`);
    } finally {
      progress.stop();
      output.finish(whole);
    }
  },
};
