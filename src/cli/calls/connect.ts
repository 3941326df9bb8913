import { closeSync, write } from "node:fs";
import { codeOf, ignore, UsageError, UserError } from "../../base/errors.ts";
import { parseNounPath } from "../../config/exposure.ts";
import { RecordReader } from "../../event/half-close.ts";
import { observe } from "../../event/streams.ts";
import type { Command } from "../command.ts";
import { expectSuccess, FRONT_OPTIONS, localFront } from "../local-front.ts";

/** It writes without blocking, since whoever reads stdout may first want to write. */
async function writeOut(bytes: Uint8Array): Promise<void> {
  for (let at = 0; at < bytes.length; ) {
    at += await new Promise<number>((resolve, reject) =>
      write(1, bytes.subarray(at), (error, written) => {
        if (codeOf(error) === "EAGAIN") setTimeout(resolve, 1, 0);
        else if (error) reject(error);
        else resolve(written);
      }),
    );
  }
}

export const connect: Command = {
  silent: true,
  description: "Join stdin and stdout to a TCP service on another node",
  positionals: { PATH: "/server/NOUN or /client/CLIENT/NOUN, where NOUN is a --forward to tcp://" },
  options: FRONT_OPTIONS,
  examples: ["ssh -o ProxyCommand='restpipe connect /client/%h/ssh' web1"],
  async run(input): Promise<void> {
    const place = parseNounPath((input.positionals[0] ?? "").replace(/^\/?/, "/"));
    if (!place) throw new UsageError("The path is /server/NOUN or /client/CLIENT/NOUN.");
    const { target, noun } = place;
    const front = await localFront(input, target ? ["server", "client"] : ["client"]);
    const path = `/_/connect/${target ? `client/${encodeURIComponent(target)}` : "server"}/${noun}`;
    const records = new RecordReader();
    try {
      const response = await expectSuccess(
        await front(path, { method: "POST", body: observe(Bun.stdin.stream(), ignore) }),
      );
      for await (const chunk of response.body ?? []) {
        for (const bytes of records.read(chunk)) await writeOut(bytes);
        // Nobody at a terminal would think to end the input too.
        if (records.closed && process.stdin.isTTY) return;
        if (records.closed) closeSync(1);
      }
      if (!records.closed) throw new Error("cut short");
    } catch (error) {
      if (error instanceof UserError) throw error;
      if (codeOf(error) !== "EPIPE") throw new UserError("The connection was reset.");
    }
  },
};
