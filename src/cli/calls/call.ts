import { isJsonType, isTextType, mimetypeOf } from "../../base/content.ts";
import { causeOf, UsageError, UserError } from "../../base/errors.ts";
import { METHODS, type Role, SERVER } from "../../base/names.ts";
import { looksLikeSelector } from "../../base/selector.ts";
import * as kinds from "../../config/kinds.ts";
import { isUnsuccessful } from "../../event/failure.ts";
import { printable, printableJson } from "../../telemetry/log.ts";
import type { Command, Option } from "../command.ts";
import { expectSuccess, FRONT_OPTIONS, localFront } from "../local-front.ts";
import { out, writeAll } from "../output.ts";
import { Progress } from "../progress.ts";
import { DELIVERY_OPTIONS, headersFromFlags, openOutput, outputDirectory } from "./call-flags.ts";
import { lineOfResponse, printFanOut } from "./fan-out.ts";
import { bodyFrom } from "./upload.ts";

const VERB = kinds.oneOf(...METHODS);
const DATA: kinds.Kind<string> = { hint: "DATA|@FILE|-", parse: String };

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
          .replace(/[^\P{Cc}\n\t]|\p{Bidi_Control}/gu, printable)
      : undefined;
    writeAll(descriptor, shown ?? chunk);
    last = shown?.at(-1) ?? last;
  }
  if (last !== "\n") writeAll(1, "\n");
}

/** The nodes whose fronts take this path, the likelier first. */
function rolesFor(path: string): Role[] {
  if (path.startsWith("/server/")) return ["client"];
  return path.startsWith("/self/") ? ["client", "server"] : ["server", "client"];
}

export const call: Command = {
  description: "Call through this host's front, and print the reply",
  positionals: { PATH: "/server/NOUN[//ARG…] or /client/CLIENT/NOUN[//ARG…]" },
  options: {
    request: { kind: { ...VERB, hint: "VERB" }, short: "X", help: "The verb", defaultText: "GET, or POST with -d" },
    data: { kind: DATA, short: "d", help: "The request body: text or JSON, a file, or stdin" },
    dataBinary: { kind: DATA, help: "The same as bytes, which nothing on the way reads as text or JSON" },
    ...DELIVERY_OPTIONS,
    output: {
      ...(DELIVERY_OPTIONS.output as Option),
      help: "Save the reply to a file; with DIR/, each client's to DIR/CLIENT",
    },
    ...FRONT_OPTIONS,
  },
  examples: [
    "restpipe call /client/web1/time",
    `restpipe call -d '{"version":7}' /client/web1/deploy`,
    "restpipe call -o big.iso /client/nas/files/big.iso",
    "restpipe call -o logs/ /client/role=web/logs/app.log",
    "restpipe call -X PUT --data-binary @shop.conf /client/role=web/conf/shop.conf",
    "restpipe call --defer -X POST '/client/web*/restart'",
    "restpipe call --batch 10 --max-failures 2 -X POST /client/role=web/deploy",
  ],
  async run(input): Promise<number> {
    const path = (input.positionals[0] ?? "").replace(/^\/?/, "/");
    if (!/^\/(server|client|self|_)\//.test(path))
      throw new UsageError("A path starts with /server/, /client/CLIENT/, /self/ or /_/.");
    if (path.includes("#"))
      throw new UsageError("A # would end the path, and all after it would be dropped. Write it as %23.");
    const text = input.get("data", DATA);
    const bytes = input.get("dataBinary", DATA);
    if (text !== undefined && bytes !== undefined) throw new UsageError("Give -d or --data-binary, and not both.");
    const data = text ?? bytes;
    const verb = input.get("request", VERB) ?? (data === undefined ? "get" : "post");
    if (data !== undefined && (verb === "get" || verb === "head"))
      throw new UsageError(`A ${verb.toUpperCase()} request cannot have a body. Leave out -X, or -d.`);
    const headers = headersFromFlags(input);
    const front = await localFront(input, rolesFor(path));
    const progress = new Progress();
    const upload = data === undefined ? undefined : await bodyFrom(data, bytes !== undefined, progress);
    if (upload && !headers.has("content-type")) headers.set("content-type", upload.type);
    if (upload?.size) headers.set("content-length", String(upload.size));
    const dir = outputDirectory(input);
    const strict = input.get("strict", kinds.flag);
    if (dir)
      return (await import("./pull.ts")).pull(
        front,
        path,
        { method: verb.toUpperCase(), headers, body: upload?.body },
        dir,
        strict,
      );
    const output = openOutput(input);
    let whole = false;
    try {
      let response = await front(path, { method: verb.toUpperCase(), headers, body: upload?.body });
      const target = path.startsWith("/client/") ? decodeURIComponent(path.split("/")[2] ?? "") : SERVER;
      const fannedOut = response.headers.has("fan-out-size") && looksLikeSelector(target);
      const own = path.startsWith("/_/") || (response.status === 202 && headers.has("prefer"));
      if (input.get("json", kinds.flag) && !fannedOut && !own) {
        const line = await lineOfResponse(response.headers.get("x-event-client") ?? target, response);
        writeAll(output.descriptor, printableJson(line));
        whole = true;
        return Number(isUnsuccessful(JSON.parse(line)));
      }
      await expectSuccess(response);
      const code = response.headers.get("x-event-return-code") ?? "0";
      const failed = code !== "0" || response.status >= 400;
      if (!failed && fannedOut) {
        progress.stop();
        const succeeded = await printFanOut(response, output.descriptor, strict);
        whole = true;
        return succeeded || !(strict || headers.has("x-event-batch") || headers.has("x-event-max-failures")) ? 0 : 1;
      }
      if (own && !failed && isJsonType(mimetypeOf(response.headers.get("content-type") ?? "")))
        response = new Response(printableJson(await response.text()), response);
      // What comes with a failure is an explanation, and must not replace the file.
      await save(response, failed ? 1 : output.descriptor, progress);
      whole = !failed;
      progress.stop();
      const job = response.status === 202 && /^\/_\/jobs\/(\w+)$/.exec(response.headers.get("location") ?? "")?.[1];
      if (job && process.stderr.isTTY) out.info(`Follow it with: restpipe jobs ${job} --follow`);
      if (failed) out.error(`The call answered with status ${response.status} and return code ${code}.`);
      return failed ? 1 : 0;
    } catch (error) {
      throw error instanceof UserError ? error : new UserError(`The call was cut short: ${causeOf(error)}`);
    } finally {
      progress.stop();
      output.finish(whole);
    }
  },
};
