import { fullPath } from "../../config/kinds.ts";
import { createSigningKey } from "../../deploy/keys.ts";
import type { Command } from "../command.ts";
import { out } from "../output.ts";

export const keygen: Command = {
  description: "Write a key for signing deployments, and print its public key for --trust",
  positionals: { FILE: "Where the private key goes. Keep it off the hub" },
  options: {},
  examples: ["restpipe keygen ops.key"],
  async run({ positionals: [file = ""] }): Promise<void> {
    const path = fullPath(process.cwd(), file);
    const publicKey = createSigningKey(path);
    out.log(publicKey);
    out.result({ file: path, publicKey });
  },
};
