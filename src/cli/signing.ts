import { UPLOAD_BYTES } from "../admin/bodies.ts";
import { causeOf, ignore, UsageError, UserError } from "../base/errors.ts";
import { inGroups, someOf } from "../base/lists.ts";
import { parseSelector } from "../base/selector.ts";
import * as kinds from "../config/kinds.ts";
import { BLOCKS_AT_ONCE, framed, pack } from "../deploy/blocks.ts";
import type { BuiltRevision } from "../deploy/gather/build.ts";
import { RevisionBuilder } from "../deploy/gather/build.ts";
import type { Gathering } from "../deploy/gather/gather.ts";
import { gather } from "../deploy/gather/gather.ts";
import type { SigningKey } from "../deploy/keys.ts";
import { readSigningKey, secretTextOf } from "../deploy/keys.ts";
import { bytesOfFiles, packageFolderOf } from "../deploy/revision.ts";
import type { Fetch } from "../host/running-node.ts";
import { hideVariables } from "../runtime/environment.ts";
import type { Input, Option } from "./command.ts";
import { expectSuccess, localFront } from "./local-front.ts";
import { out, printTable } from "./output.ts";
import { Progress } from "./progress.ts";

// What the commands that send code share: the key, the files, and the way to the server.

const SIGN: kinds.Kind<string> = { hint: "FILE", parse: String };
const GLOBS: kinds.Kind<string[]> = { hint: "GLOB", repeats: true, parse: (raw) => [raw].flat().map(String) };
const HASHES_AT_ONCE = 1000;

export const TO: kinds.Kind<string> = {
  hint: "SELECTOR",
  repeats: true,
  parse(raw): string {
    const [given = "", ...more] = [raw].flat().map(String);
    if (more.length) throw new kinds.ValueError("give it once. For several hosts, use a glob, a label or web1|web7");
    const selector = parseSelector(given);
    if (typeof selector === "string") throw new kinds.ValueError(selector);
    return selector.text;
  },
};

export const SIGNING_OPTIONS: Record<string, Option> = {
  sign: { kind: SIGN, help: "The key from `restpipe keygen`", defaultText: "RP_SIGN, which may hold the key itself" },
  include: { kind: GLOBS, help: "Send these files too; repeatable" },
  exclude: { kind: GLOBS, help: "Leave out these files beside the code; repeatable" },
  dryRun: { kind: kinds.flag, help: "Print the plan and the files, and change nothing" },
};

/** A dry run needs none. Throws `UserError`. */
export function signingKeyOf(input: Input): SigningKey | undefined {
  const given = input.get("sign", SIGN) ?? (process.env.RP_SIGN || undefined);
  // The code is loaded here to be described, and is not to see these.
  hideVariables(["RP_HTTP_TOKEN"], ["RP_SIGN"]);
  if (given === undefined && !input.get("dryRun", kinds.flag))
    throw new UsageError(
      "Missing --sign FILE, or RP_SIGN.\n`restpipe keygen ops.key` makes a key, and prints the public key that hosts take with --trust.",
    );
  return given === undefined ? undefined : readSigningKey(given);
}

/** Throws `UserError`. */
export function gatherFor(
  input: Input,
  file: string,
  key: SigningKey | undefined,
): { gathering: Gathering; builder: RevisionBuilder } {
  // With its folder before it, a name such as check.sh cannot be taken for RestPipe 0.2's module.Class.
  const reference = kinds.codeReference.parse(kinds.fullPath(process.cwd(), file), process.cwd());
  const [include = [], exclude = []] = [input.get("include", GLOBS), input.get("exclude", GLOBS)];
  const gathering = gather(reference.file, { include, exclude, secretText: key && secretTextOf(key) });
  return { gathering, builder: new RevisionBuilder(gathering, reference.exportName) };
}

function sizeInWords(bytes: number): string {
  return bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} KB` : `${(bytes / 1e6).toFixed(1)} MB`;
}

export function summaryOfFiles({ files }: Gathering): string {
  return `${files.size} file(s), ${sizeInWords(bytesOfFiles([...files.values()]))}`;
}

/** The user's own first, and then a row for each package. */
export function printFiles({ files }: Gathering): void {
  const groups = Map.groupBy(files, ([path]) => packageFolderOf(path) ?? path);
  const rows = Array.from(
    groups,
    ([name, members]) => [files.has(name) ? name : `${name}/`, bytesOfFiles(members.map(([, file]) => file))] as const,
  );
  printTable(
    ["FILE", "BYTES"],
    rows.sort(([a], [b]) => Number(a.endsWith("/")) - Number(b.endsWith("/"))),
  );
}

/** For the person, since the code may miss them. */
export function warnOfLeftOut({ leftOut }: Gathering): void {
  const notable = [...leftOut].filter(([, why]) => why !== "a test" && why !== "restpipe's own");
  if (notable.length)
    out.info(
      `Left out: ${someOf(
        notable.map(([path, why]) => `${path} (${why})`),
        10,
      )}. --include FILE sends one all the same.`,
    );
}

/** A server's front, in JSON. */
export class HubFront {
  constructor(readonly fetch: Fetch) {}

  async ask<Answer>(path: string, body?: object | Uint8Array, method = body ? "POST" : "GET"): Promise<Answer> {
    const sent = body instanceof Uint8Array ? body : body && JSON.stringify(body);
    const response = await this.fetch(path, { method, body: sent as Bun.BodyInit }).catch((error) => {
      throw new UserError(
        `The server's front stopped answering: ${causeOf(error).replace(/ For more information.*/, "")}`,
      );
    });
    if (response.status === 404 && (await this.fetch("/_/scripts").catch(ignore))?.status === 404)
      throw new UserError(
        "That front has no deployments. It takes the front of a server with restpipe 1.1.0 or later.",
      );
    if (response.status === 413 && !response.headers.has("x-event-id"))
      throw new UserError(`A proxy before the front refused the upload. Let it take bodies of ${UPLOAD_BYTES} bytes.`);
    if (!(await expectSuccess(response)).ok) throw new UserError(`The server's front answered ${response.status}.`);
    return (await response.json()) as Answer;
  }

  /** Sends the blocks that the server lacks. */
  async upload({ content, hashes: all, read }: BuiltRevision): Promise<void> {
    const [base, progress, missing] = [`/_/revisions/${content}`, new Progress(), [] as string[]];
    for (const hashes of inGroups(all, HASHES_AT_ONCE))
      missing.push(...(await this.ask<{ missing: string[] }>(`${base}/missing`, { hashes })).missing);
    const wanted = [...new Set(all).intersection(new Set(missing))];
    let [frames, bytes] = [[] as Buffer[], 0];
    const send = async (): Promise<void> => {
      if (frames.length) await this.ask(`${base}/blocks`, Buffer.concat(frames));
      [frames, bytes] = [[], 0];
    };
    progress.start("sent", undefined);
    try {
      for (const hash of wanted) {
        const frame = framed(pack(progress.count(read(hash))));
        if (bytes + frame.length > UPLOAD_BYTES || frames.length >= 4 * BLOCKS_AT_ONCE) await send();
        frames.push(frame);
        bytes += frame.length;
      }
      await send();
    } finally {
      progress.stop();
    }
  }
}

export async function hubFront(input: Input): Promise<HubFront> {
  return new HubFront(await localFront(input, ["server"]));
}
