type Spawn = (first: unknown, second?: object) => unknown;

/** With no `env`, Bun gives a subprocess the environment that the process started with. */
function withCurrentEnvironment(spawn: Spawn): Spawn {
  const filled = (options: { env?: unknown } = {}): object => ({ ...options, env: options.env ?? { ...process.env } });
  return (first, second) => (Array.isArray(first) ? spawn(first, filled(second)) : spawn(filled(first as object)));
}

/** Keeps these variables from subprocesses and from any copy of the environment. The `readable` ones still have a value by name. */
export function hideVariables(readable: readonly string[], others: readonly string[]): void {
  const hidden = {};
  for (const name of readable)
    if (name in process.env) Object.defineProperty(hidden, name, { value: process.env[name], writable: true });
  for (const name of [...readable, ...others]) delete process.env[name];
  Object.setPrototypeOf(process.env, hidden);
  for (const name of ["spawn", "spawnSync"] as const)
    Reflect.set(Bun, name, withCurrentEnvironment(Bun[name] as Spawn));
}
