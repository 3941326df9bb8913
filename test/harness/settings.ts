import { join } from "node:path";
import { versioned } from "./deploy.ts";
import { eventually, tempDir } from "./process.ts";

/** An app that shows its variables and its process. It refuses to run while `BAD` is set. */
export const showing = (version = 1, more = "") =>
  versioned(
    version,
    `export const get_env = (ctx, post, name) => process.env[name] ?? null;
    export const get_pid = () => process.pid;
    export const check_hook = () => { if (process.env.BAD) throw new Error("no good: " + process.env.BAD); };
    ${more}`,
  );

/** The argument of `--secret`, with the value in a file. */
export const secret = (key, value) => ["--secret", `${key}=@${join(tempDir({ value }), "value")}`];

/** `restpipe set`, for an `operator` of this server. */
export function setter(server, ops) {
  const self = {
    attempt: (name, ...words) => ops.command("set", name, "--settle", "0", "--timeout", "60", ...words),
    async set(...words) {
      const result = await self.attempt(...words);
      if (result.code) throw new Error(`set exited ${result.code}:\n${result.stdout}${result.stderr}`);
      return result;
    },
    list: async (name, ...flags) => JSON.parse((await ops.command("set", name, "--json", ...flags)).stdout),
    env: (client, name) => server.json(`/client/${client}/env//${name}`),
    pid: (client) => server.json(`/client/${client}/pid`),
    /** Waits until the server has these hosts' keys. */
    sealable: (...clients) =>
      eventually(async () => {
        const { claims } = await server.json("/_/sealing-keys", { method: "POST", body: JSON.stringify({ clients }) });
        return claims.every(Boolean);
      }),
  };
  return self;
}
