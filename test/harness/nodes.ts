import { join } from "node:path";
import { eventually, fixture, freePort, mustRestpipe, startRestpipe, tempDir } from "./process.ts";

export const HANDLER = ["--handler", fixture("handler.ts")];
/** For a test of what a handler does to its own node, even where the suite is run isolated. */
export const IN_PROCESS = { env: { RP_ISOLATE: "false" } };
export const FAST_HEARTBEATS = ["--heartbeat", "0.2", "--heartbeat-timeout", "1.5"];

/** The whole of a response, with the outcome headers by their short names. */
export async function outcome(response) {
  const text = await response.text();
  const json =
    response.headers.get("content-type")?.startsWith("application/json") && text ? JSON.parse(text) : undefined;
  const { status, headers } = response;
  const code = Number(headers.get("x-event-return-code"));
  return { status, code, delivery: headers.get("x-event-delivery"), headers, text, json, exception: json?.exception };
}

export const post = (json, headers = {}) => ({
  method: "POST",
  body: JSON.stringify(json),
  headers: { "content-type": "application/json", ...headers },
});

/** Request options for deferred delivery. */
export const later = (init = { method: "POST" }, headers = {}) => ({
  ...init,
  headers: { ...init.headers, prefer: "respond-async", ...headers },
});

async function startNode(role, dir, args, { env, http = freePort(), ...options }) {
  const unix = typeof http === "string" ? http : undefined;
  const node = {
    dir,
    http,
    url: unix ? "http://localhost" : `http://127.0.0.1:${http}`,
    // With no kept connection, Bun never repeats a request behind a test's back.
    fetch: (path, init) =>
      fetch(node.url + path, {
        unix,
        keepalive: false,
        decompress: false,
        redirect: "manual",
        timeout: false,
        ...init,
      }),
    call: async (path, init) => outcome(await node.fetch(path, init)),
    json: async (path, init) => (await node.call(path, init)).json,
    healthy: () =>
      eventually(
        async () => (await node.call("/_/health")).status === 200,
        () => `health of ${role}:\n${node.process.stderr}`,
      ),
    /** A deferred event's status, once it has finished. */
    settled: (id) => node.json(`/_/events/${id}`, { headers: { prefer: "wait=60" } }),
    logged: (...what) => node.process.logged(...what),
    async metric(name) {
      const { text } = await node.call("/_/metrics", options.metricsInit);
      return Number(
        text
          .split("\n")
          .find((line) => line.startsWith(`restpipe_${name} `))
          ?.split(" ")
          .at(-1),
      );
    },
    async start(more = []) {
      node.process = startRestpipe(
        [role, "--dir", dir, "--http", unix ? `unix:${unix}` : `127.0.0.1:${http}`, ...args, ...more],
        { env, ...options },
      );
      await eventually(
        () => !node.process.running || /The front is on/.test(node.process.stderr),
        () => `${role} to start:\n${node.process.stderr}`,
      );
      if (!node.process.running)
        throw new Error(`The ${role} exited:\n${await node.process.exited.then(() => node.process.stderr)}`);
      return node;
    },
    kill: (signal) => node.process.kill(signal),
  };
  return node.start();
}

/** Hostnames go to a resolver of the tests' own, unless `dns` is set, so that no query leaves the machine. */
export async function startServer(
  args = [],
  { dir = join(tempDir(), "server"), port = freePort(), dns = false, ...options } = {},
) {
  const resolver = dns ? [] : ["--resolver", fixture("resolver.ts")];
  const server = await startNode("server", dir, ["--listen", `127.0.0.1:${port}`, ...resolver, ...args], options);
  return Object.assign(server, {
    port,
    address: `127.0.0.1:${port}`,
    ca: (...words) => mustRestpipe(["ca", ...words, "--dir", dir], { binary: options.binary }),
    async issue(name, ...more) {
      const out = join(tempDir(), name);
      await server.ca("issue", name, "--out", out, ...more);
      return out;
    },
    invite: async (name, ...more) =>
      (
        await server.ca("invite", name, ...(more.includes("--server") ? [] : ["--server", server.address]), ...more)
      ).trim(),
    connected: async () =>
      (await server.json("/_/clients")).clients.filter(({ state }) => state === "connected").map(({ name }) => name),
  });
}

/** `via` is a port to dial in place of the server's. */
export async function startClient(
  server,
  name,
  args = [],
  { dir, via = server.port, connect = true, ...options } = {},
) {
  const dial = via === null ? [] : ["--server", `127.0.0.1:${via}`];
  const client = await startNode("client", dir ?? (await server.issue(name)), [...dial, ...args], options);
  if (connect) await client.healthy();
  return client;
}

/** A server and its client `web1`, both with these flags. `through` puts something between them. */
export async function startPair(args = HANDLER, { through, ...options } = {}) {
  const server = await startServer(args, options);
  const dir = await server.issue("web1");
  const link = await through?.(server.port, server.dir, dir);
  const client = await startClient(server, "web1", args, { ...options, dir, via: link?.port });
  return { server, client, link };
}

export const DIRECTIONS = ["client to server", "server to client"];

/** A pair as one direction sees it. Paths are nouns. */
export function towards(pair, direction) {
  const up = direction === DIRECTIONS[0];
  const prefix = up ? "/server/" : "/client/web1/";
  const from = () => (up ? pair.client : pair.server);
  return {
    prefix,
    caller: up ? "web1" : "server",
    get from() {
      return from();
    },
    get to() {
      return up ? pair.server : pair.client;
    },
    url: (path) => from().url + prefix + path,
    fetch: (path, init) => from().fetch(prefix + path, init),
    call: (path, init) => from().call(prefix + path, init),
    json: (path, init) => from().json(prefix + path, init),
    /** Waits until the receiving handler has noted this. */
    noted: (note) => eventually(async () => (await from().json(`${prefix}notes`)).includes(note), `the note ${note}`),
  };
}
