import { UPLOAD_BYTES } from "../../admin/bodies.ts";
import { causeOf, ignore, messageOf, UserError } from "../../base/errors.ts";
import { inGroups } from "../../base/lists.ts";
import { parseSelector } from "../../base/selector.ts";
import * as kinds from "../../config/kinds.ts";
import { BLOCKS_AT_ONCE, blocksIn, framed, pack, type RevisionBlock } from "../../deploy/blocks.ts";
import type { BuiltRevision } from "../../deploy/gather/build.ts";
import { RevisionBuilder } from "../../deploy/gather/build.ts";
import type { Gathering } from "../../deploy/gather/gather.ts";
import { gather } from "../../deploy/gather/gather.ts";
import { keyFinder } from "../../deploy/gather/secrets.ts";
import type { SigningKey } from "../../deploy/keys.ts";
import { pkcs8Of } from "../../deploy/keys.ts";
import type { BlockSource } from "../../deploy/revision.ts";
import type { Fetch } from "../../host/running-node.ts";
import type { Input, Option } from "../command.ts";
import { expectSuccess, findFront } from "../local-front.ts";
import { Progress } from "../progress.ts";
import { SIGNER_OPTIONS } from "./signer.ts";

// What the commands that send code share: the key, the files, and the way to the server.

const GLOBS: kinds.Kind<string[]> = { hint: "GLOB", repeats: true, parse: (raw) => [raw].flat().map(String) };
const HASHES_AT_ONCE = 1000;
/** The most deployments on the most hosts, each with a cause, fit in this. */
const ANSWER_BYTES = 256 * 2 ** 20;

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
  ...SIGNER_OPTIONS,
  include: { kind: GLOBS, help: "Send these files too; repeatable" },
  exclude: { kind: GLOBS, help: "Leave out these files beside the code, or node_modules/NAME; repeatable" },
  dryRun: { kind: kinds.flag, help: "Print the plan and the files, and change nothing" },
};

/** Throws `UserError`. */
export function gatherFor(
  input: Input,
  file: string,
  key: SigningKey | undefined,
): { gathering: Gathering; builder: RevisionBuilder; file: string } {
  // With its folder before it, a name such as check.sh cannot be taken for RestPipe 0.2's module.Class.
  const reference = kinds.codeReference.parse(kinds.fullPath(process.cwd(), file), process.cwd());
  const include = input.get("include", GLOBS) ?? [];
  const exclude = input.get("exclude", GLOBS) ?? [];
  const gathering = gather(reference.file, { include, exclude });
  return {
    gathering,
    file: reference.file,
    builder: new RevisionBuilder(gathering, reference.exportName, key && keyFinder(pkcs8Of(key))),
  };
}

/** Reads a response whole, and gives it back. Throws `UserError` for one that has no end. */
async function bounded(response: Response): Promise<Response> {
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of response.body ?? []) {
    bytes += chunk.length;
    if (bytes > ANSWER_BYTES) throw new UserError(`The server's answer is over ${ANSWER_BYTES / 2 ** 20} MiB.`);
    chunks.push(chunk);
  }
  return new Response(bytes ? Buffer.concat(chunks) : null, response);
}

/** A server's front, in JSON. */
export class HubFront {
  /** `address` is how the user knows it: its URL, or its server's directory. */
  constructor(
    readonly fetch: Fetch,
    readonly address = "",
  ) {}

  async ask<Answer>(path: string, body?: object | Uint8Array, method?: string): Promise<Answer> {
    return (await (await this.answerTo(path, body, method)).json()) as Answer;
  }

  private async answerTo(path: string, body?: object | Uint8Array, method = body ? "POST" : "GET"): Promise<Response> {
    const sent = body instanceof Uint8Array ? body : body && JSON.stringify(body);
    const response = await this.fetch(path, { method, body: sent as Bun.BodyInit }).catch((error) => {
      throw new UserError(`The server's front stopped answering: ${causeOf(error)}`);
    });
    if (response.status === 404 && (await this.fetch("/_/scripts").catch(ignore))?.status === 404)
      throw new UserError(
        "That front has no deployments. It takes the front of a server with restpipe 1.1.0 or later.",
      );
    if (response.status === 404 && /^\/_\/deployments\/[^/]+\/settings/.test(path) && !path.includes("client="))
      throw new UserError("That server is too old for settings. Upgrade it to restpipe 1.2.0 or later.");
    if (response.status === 413 && !response.headers.has("x-event-id"))
      throw new UserError(`A proxy before the front refused the upload. Let it take bodies of ${UPLOAD_BYTES} bytes.`);
    const whole = await bounded(response);
    if (response.status === 410)
      await expectSuccess(whole).catch((error) => Promise.reject(new UserError(messageOf(error), "damaged")));
    if (!(await expectSuccess(whole)).ok) throw new UserError(`The server's front answered ${response.status}.`);
    return whole;
  }

  /** A source of the blocks of a sheet of settings. It throws `UserError` for one that is not what was asked for. */
  sourceOf(content: string): BlockSource {
    const read = async (hashes: readonly string[]): Promise<Uint8Array> =>
      (await this.answerTo(`/_/revisions/${content}/read`, { hashes })).bytes();
    return async function* (all): AsyncGenerator<RevisionBlock> {
      for (const hashes of inGroups([...new Set(all)], BLOCKS_AT_ONCE)) {
        const blocks = await Array.fromAsync(blocksIn(await read(hashes)));
        if (!Bun.deepEquals(new Set(blocks.map(({ hash }) => hash)), new Set(hashes)))
          throw new UserError("The server has sent other settings than were signed. Nothing was changed.");
        yield* blocks;
      }
    };
  }

  /** Sends the blocks that the server lacks. */
  async upload({ content, hashes: all, read }: BuiltRevision): Promise<void> {
    const base = `/_/revisions/${content}`;
    const progress = new Progress();
    const missing: string[] = [];
    for (const hashes of inGroups(all, HASHES_AT_ONCE))
      missing.push(...(await this.ask<{ missing: string[] }>(`${base}/missing`, { hashes })).missing);
    const wanted = [...new Set(all).intersection(new Set(missing))];
    let frames: Buffer[] = [];
    let bytes = 0;
    const send = async (): Promise<void> => {
      if (frames.length) await this.ask(`${base}/blocks`, Buffer.concat(frames));
      frames = [];
      bytes = 0;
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
  const { front, address } = await findFront(input, ["server"]);
  return new HubFront(front, address);
}
