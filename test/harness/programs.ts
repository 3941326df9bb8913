import { join } from "node:path";
import { accepts, eventually, spawn, tempDir, tool } from "./process.ts";

/** An environment in which a program finds none of the user's settings, and no proxy. */
export function isolated(more = {}) {
  const home = tempDir();
  const env = { PATH: process.env.PATH, HOME: home, XDG_CONFIG_HOME: home, XDG_DATA_HOME: home, LC_ALL: "C.UTF-8" };
  return { bare: true, cwd: home, env: { ...env, ...more } };
}

/** Starts a server, and waits until it accepts connections. */
export async function startProgram(command, port, options = isolated()) {
  const child = spawn(command, options);
  await eventually(
    () => accepts(port),
    () => `${command[0]}:\n${child.stderr}${child.stdout}`,
  );
  return child;
}

/** Debian's Caddy with these sites, and nothing that it would do unasked. */
export function startCaddy(sites, port) {
  const dir = tempDir({
    Caddyfile: `{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\nocsp_stapling off\n}\n${sites}\n`,
  });
  return startProgram([tool("caddy"), "run", "--adapter", "caddyfile", "--config", join(dir, "Caddyfile")], port);
}

/** Debian's Prometheus with this configuration. Returns a way to query it. */
export async function startPrometheus(config, port) {
  const dir = tempDir({ "prometheus.yml": config });
  const flags = [`--config.file=${dir}/prometheus.yml`, `--storage.tsdb.path=${dir}/data`];
  await startProgram([tool("prometheus"), ...flags, `--web.listen-address=127.0.0.1:${port}`], port);
  return async (query) =>
    (await (await fetch(`http://127.0.0.1:${port}/api/v1/query?${new URLSearchParams({ query })}`)).json()).data.result;
}
