import { format } from "node:util";
import { withoutSecrets } from "../base/secrets.ts";
import { LineLimiter } from "../telemetry/line-limiter.ts";
import type { Level, LogKeeper } from "../telemetry/log.ts";

const METHODS = { log: "info", info: "info", debug: "info", warn: "warn", error: "warn", trace: "warn" } as const;

/** Keeps what a handler prints in the node's own process. It is printed as before, since the node's log goes there too. */
export function keepConsoleOutput(keep: LogKeeper): void {
  const limiter = new LineLimiter((gap) => keep("warn", gap, {}, true));
  const offer = (level: Level, text: string): void => {
    const line = text.trimEnd();
    if (line) limiter.offer(level, () => keep(level, withoutSecrets(line), {}, true));
  };
  for (const [name, level] of Object.entries(METHODS) as [keyof typeof METHODS, Level][]) {
    const print = console[name];
    console[name] = (...args: unknown[]): void => {
      print(...args);
      offer(level, format(...args));
    };
  }
  for (const [stream, level] of [
    [process.stdout, "info"],
    [process.stderr, "warn"],
  ] as const) {
    const write = stream.write.bind(stream) as (...args: unknown[]) => boolean;
    stream.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
      offer(level, Buffer.from(chunk).toString());
      return write(chunk, ...rest);
    };
  }
  process.prependListener("exit", () => limiter.flush());
}
