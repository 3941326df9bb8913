import { setNativeVariable } from "./libc.ts";

type Spawn = (first: unknown, second?: object) => unknown;

/** With no `env`, Bun gives a subprocess the environment that the process started with. */
function withCurrentEnvironment(spawn: Spawn): Spawn {
  const filled = (options: { env?: unknown } = {}): object => ({ ...options, env: options.env ?? { ...process.env } });
  return (first, second) => (Array.isArray(first) ? spawn(first, filled(second)) : spawn(filled(first as object)));
}

let spawnsFollow = false;

function spawnWithCurrentEnvironment(): void {
  for (const name of spawnsFollow ? [] : (["spawn", "spawnSync"] as const))
    Reflect.set(Bun, name, withCurrentEnvironment(Bun[name] as Spawn));
  spawnsFollow = true;
}

/** Keeps these variables from subprocesses and from any copy of the environment. The `readable` ones still have a value by name. */
export function hideVariables(readable: readonly string[], others: readonly string[]): void {
  const hidden = {};
  for (const name of readable)
    if (name in process.env) Object.defineProperty(hidden, name, { value: process.env[name], writable: true });
  for (const name of [...readable, ...others]) delete process.env[name];
  Object.setPrototypeOf(process.env, hidden);
  spawnWithCurrentEnvironment();
}

/** Adds variables as if the process had started with them: its subprocesses get them, and so does native code. */
export function addVariables(variables: Readonly<Record<string, string>>): void {
  for (const [name, value] of Object.entries(variables)) {
    process.env[name] = value;
    setNativeVariable(name, value);
  }
  if (Object.keys(variables).length) spawnWithCurrentEnvironment();
}
