import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { causeOf, codeOf, UserError } from "../../base/errors.ts";
import { entriesFor, type Setting, type SettingName, tableFor } from "../../config/table.ts";
import declarations from "../../handlers/generated/restpipe.d.ts.txt" with { type: "text" };
import testingDeclarations from "../../handlers/generated/testing.d.ts.txt" with { type: "text" };
import type { Command } from "../command.ts";
import { out } from "../output.ts";

const HANDLER = `/// <reference path="./restpipe.d.ts" />
import { ClientEventHandler, type Context, type PostData, reply } from "restpipe";

// A method named <verb>_<noun> answers that call. On a server, extend ServerEventHandler.
export default class extends ClientEventHandler {
  // One deploy at a time, with ten minutes each.
  static options = { post_deploy: { summary: "Deploy a version", concurrency: 1, timeout: 600 } };

  // GET …/hello and GET …/hello//ada
  get_hello(ctx: Context, post: PostData, name = "world") {
    return { hello: name, caller: ctx.peer.name };
  }

  // POST …/deploy with the JSON {"version": 7}
  async post_deploy(ctx: Context, [mimetype, data]: PostData<{ version: number }>) {
    if (mimetype !== "application/json") return reply("text/plain", 1, "Send JSON.");
    return { deployed: data.version, event: ctx.eventId };
  }
}
`;

const TEST = `// Run it with \`bun test\`, or with no Bun installed: BUN_BE_BUN=1 restpipe test
import { expect, test } from "bun:test";
import { serve } from "restpipe/testing";
import Handler from "./handler.ts";

test("hello greets by name, and knows its caller", async () => {
  const node = serve(Handler, { peer: { name: "server" } });
  expect(await node.get_hello("ada")).toEqual({ hello: "ada", caller: "server" });
});

test("deploy takes only JSON", async () => {
  const node = serve(Handler);
  expect(await node.post_deploy({ version: 7 })).toMatchObject({ deployed: 7 });
  expect(await (await node.fetch("deploy", { method: "POST", body: "7" })).text()).toBe("Send JSON.");
});
`;

/** Where there is no npm package, this one file stands in for both of its modules. */
const KIT = ".restpipe/restpipe.js";

const TESTING = "node_modules/restpipe/src/app/testing.ts";
const PRELOAD = ".restpipe/preload.js";
const BUNFIG = `preload = ["./${PRELOAD}"]\n\n[test]\npreload = ["./${PRELOAD}"]\n`;

/** Only Bun reads this, and it gives way to the real package. `paths` in tsconfig.json would hide that from every tool. */
const PRELOAD_TEXT = `// Written by \`restpipe init\`, which also updates it.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";

// The package for callers has no restpipe/testing.
const isInstalledFor = (dir) =>
  existsSync(join(dir, "${TESTING}")) || (dir !== dirname(dir) && isInstalledFor(dirname(dir)));

if (!isInstalledFor(import.meta.dir)) {
  const exports = await import("./restpipe.js");
  Bun.plugin({
    name: "restpipe",
    setup(build) {
      for (const name of ["restpipe", "restpipe/testing"]) build.module(name, () => ({ exports, loader: "object" }));
    },
  });
}
`;

async function kit(): Promise<string> {
  const embedded = Bun.embeddedFiles.find((file) => String(Reflect.get(file, "name")).endsWith(".kit"));
  const built = async (): Promise<Blob | undefined> =>
    (await Bun.build({ entrypoints: [join(import.meta.dir, "../app/testing.ts")], target: "bun" })).outputs[0];
  return `// Written by \`restpipe init\`, which also updates it.\n${await (embedded ?? (await built()))?.text()}`;
}

function isInstalledFor(dir: string): boolean {
  return existsSync(join(dir, TESTING)) || (dir !== dirname(dir) && isInstalledFor(dirname(dir)));
}

function ambient(name: string, text: string): string {
  return `declare module "${name}" {\n${text.replace(/^export declare /gm, "export ").replace(/^(?=.)/gm, "    ")}}\n`;
}

const TSCONFIG = {
  compilerOptions: {
    strict: true,
    target: "ESNext",
    module: "Preserve",
    moduleResolution: "bundler",
    allowImportingTsExtensions: true,
    noEmit: true,
    skipLibCheck: true,
  },
  // Their types take the package @types/bun.
  exclude: ["**/*.test.ts", "node_modules"],
};

/** Values for the settings that have no default to show. Secrets are left out: they belong in the environment. */
const SAMPLES: Partial<Record<SettingName, string>> = {
  dir: '"/var/lib/restpipe"',
  server: '["hub.example.com:1234"]',
  http: '"unix:/run/restpipe/front.sock"',
  httpHost: '["hub.example.com"]',
  httpGroup: '"www-data"',
  trust: '["@trusted-keys"]',
  files: '{ reports = "/srv/reports" }',
  forward: '{ app = "http://127.0.0.1:3000" }',
  expose: '["3000=/client/web1/app", "tcp://2222=/client/web1/ssh"]',
  crl: '"revoked.crl.pem"',
  cluster: '["nats://127.0.0.1:4222"]',
};

function configEntry(name: SettingName, { help, only, default: value }: Setting<unknown>): string {
  if (name === "handler") return `# ${help}\nhandler = "handler.ts"\n\n`;
  if (name === "isolate") return `# ${help}\nisolate = true\n\n`;
  const differsByRole = value !== (tableFor("client")[name] as Setting<unknown>).default;
  const bare = /^(\d+|true|false)$/.test(value ?? "") && name !== "httpMode";
  const sample =
    SAMPLES[name] ?? (value === undefined || differsByRole ? undefined : bare ? value : JSON.stringify(value));
  return sample ? `# ${help}${only ? ` (${only})` : ""}\n# ${name} = ${sample}\n\n` : "";
}

function config(): string {
  return `# Use with --config restpipe.toml. A flag or an RP_ variable beats what is here.
# Relative paths start at this file.

${entriesFor("server")
  .map(([name, setting]) => configEntry(name, setting))
  .join("")}# Access rules (server). With none, clients may call the server and not each other.
# [[allow]]
# from = "web*"
# to = "server"
# handlers = ["get_*"]
`;
}

export const init: Command = {
  description: "Write a starter handler, its test, type declarations and a commented config",
  positionals: { "[DIR]": "Where to write them; default: here" },
  options: {},
  examples: ["restpipe init && restpipe dev --handler handler.ts"],
  async run({ positionals: [dir = "."] }): Promise<void> {
    const types = `// Written by \`restpipe init\`, which also updates it.\n${ambient("restpipe", declarations)}${ambient("restpipe/testing", testingDeclarations)}`;
    // One that an earlier `init` wrote is kept up to date, since the project may still point to it.
    const standIn = !isInstalledFor(resolve(dir)) || existsSync(join(dir, KIT));
    const updated = { "restpipe.d.ts": types, ...(standIn && { [KIT]: await kit(), [PRELOAD]: PRELOAD_TEXT }) };
    const files = {
      "handler.ts": HANDLER,
      // It would not fit a handler that was here before.
      ...(existsSync(join(dir, "handler.ts")) ? {} : { "handler.test.ts": TEST }),
      "restpipe.toml": config(),
      "tsconfig.json": `${JSON.stringify(TSCONFIG, null, 2)}\n`,
      ...(standIn && { "bunfig.toml": BUNFIG }),
      ...updated,
    };
    const wrote: string[] = [];
    const kept: string[] = [];
    out.result({ wrote, kept });
    for (const [name, content] of Object.entries(files)) {
      const path = join(dir, name);
      try {
        mkdirSync(dirname(path), { recursive: true });
        writeFileSync(path, content, { flag: name in updated ? "w" : "wx" });
        wrote.push(path);
        out.log(`Wrote ${path}`);
      } catch (error) {
        if (codeOf(error) !== "EEXIST" || Object(error).syscall === "mkdir")
          throw new UserError(`Cannot write ${path}: ${causeOf(error)}.`);
        kept.push(path);
        out.log(`Kept ${path}, which exists`);
      }
    }
    const mentions = (name: string, text: string): boolean => readFileSync(join(dir, name), "utf8").includes(text);
    if (standIn && !mentions("bunfig.toml", PRELOAD))
      out.log(`For \`bun test\`, add to bunfig.toml, under [test]: preload = ["./${PRELOAD}"]`);
    if (mentions("tsconfig.json", KIT))
      out.log(`Remove the "paths" to ${KIT} from tsconfig.json. They hide the npm package, and are no longer needed.`);
    out.log(`Try it: restpipe dev --handler ${join(dir, "handler.ts")}`);
    out.log(
      `Then, for hosts that trust a key from \`restpipe keygen\`: restpipe deploy NAME ${join(dir, "handler.ts")} --to SELECTOR --sign KEY`,
    );
  },
};
