import { messageOf, UserError } from "../../base/errors.ts";
import { inGroups } from "../../base/lists.ts";
import { RESTPIPE } from "../../event/callers.ts";
import { createEvent } from "../../event/create.ts";
import { CODE, exceptionOf } from "../../event/failure.ts";
import { Lifetime } from "../../event/lifetime.ts";
import type { Route } from "../../event/types.ts";
import type { RevisionBlock } from "../blocks.ts";
import { BLOCKS_AT_ONCE, blocksIn } from "../blocks.ts";
import type { BlockRequest } from "../messages.ts";
import type { BlockSource } from "../revision.ts";

/** How long a server has to start its answer. */
const ANSWER_MS = 60_000;

/** The attempt ended for a reason that says nothing of the code, such as a lost pipe. */
export class Interrupted extends Error {
  override readonly name = "Interrupted";

  /** `refusal` is the class of the server's answer, if that was the reason. */
  constructor(
    message: string,
    readonly refusal?: string,
  ) {
    super(message);
  }
}

/**
 * Returns a source of a revision's blocks from the server. The source throws `UserError` for a block that is not what
 * was asked for, and `Interrupted` for any other failure.
 */
export function fromServer(server: Route, about: Omit<BlockRequest, "hashes">, signal: AbortSignal): BlockSource {
  async function* ask(hashes: readonly string[]): AsyncGenerator<RevisionBlock> {
    signal.throwIfAborted();
    const lifetime = new Lifetime(ANSWER_MS);
    const cancel = (): void => lifetime.end("cancelled");
    signal.addEventListener("abort", cancel);
    try {
      const body = Buffer.from(JSON.stringify({ ...about, hashes } satisfies BlockRequest));
      const reply = await server(createEvent({ verb: "post", path: "blocks", caller: RESTPIPE, body, lifetime }));
      const exception = exceptionOf(reply);
      if (reply.code !== CODE.ok)
        throw new Interrupted(exception?.message ?? "The server gave no blocks.", exception?.class);
      lifetime.replied();
      const wanted = new Set(hashes);
      for await (const block of blocksIn(reply.body)) {
        if (!wanted.delete(block.hash))
          throw new UserError("A block from the server has been altered: it does not match its hash.", "damaged");
        yield block;
      }
      if (wanted.size) throw new Error("The server left out blocks.");
    } catch (error) {
      throw error instanceof UserError || error instanceof Interrupted ? error : new Interrupted(messageOf(error));
    } finally {
      signal.removeEventListener("abort", cancel);
      cancel();
    }
  }
  return async function* (hashes): AsyncGenerator<RevisionBlock> {
    for (const group of inGroups(hashes, BLOCKS_AT_ONCE)) yield* ask(group);
  };
}
