import { entriesFor, variableOf } from "../config/table.ts";

type Spawn = (first: unknown, second?: object) => unknown;

/** With no `env`, Bun gives a subprocess the environment that the process started with. */
function withCurrentEnvironment(spawn: Spawn): Spawn {
  const filled = (options: { env?: unknown } = {}): object => ({ ...options, env: options.env ?? { ...process.env } });
  return (first, second) => (Array.isArray(first) ? spawn(first, filled(second)) : spawn(filled(first as object)));
}

/** Keeps restpipe's secrets, and its line to systemd, from the subprocesses of handlers. */
export function hideSecrets(): void {
  const secrets = entriesFor("server").flatMap(([name, { secret }]) => (secret ? variableOf(name) : []));
  // A handler can still read one by name, but no copy of the environment has it.
  const hidden = {};
  for (const name of [...secrets, "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"]) {
    if (secrets.includes(name) && name in process.env)
      Object.defineProperty(hidden, name, { value: process.env[name], writable: true });
    delete process.env[name];
  }
  Object.setPrototypeOf(process.env, hidden);
  for (const name of ["spawn", "spawnSync"] as const)
    Reflect.set(Bun, name, withCurrentEnvironment(Bun[name] as Spawn));
}
