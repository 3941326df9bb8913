import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { storedEndpoint } from "../base/address.ts";
import { UsageError, UserError } from "../base/errors.ts";
import { isoTime } from "../base/time.ts";
import * as kinds from "../config/kinds.ts";
import { SYSTEM_DIR } from "../config/load.ts";
import { PIPE_PORT } from "../config/table.ts";
import { Authority, createAuthority, hasAuthority, readIssuer } from "../identity/authority.ts";
import { type IdentityPaths, pathsOf } from "../identity/identity.ts";
import { parseLabelChanges } from "../identity/labels.ts";
import { Ledger } from "../identity/ledger.ts";
import { LEDGER_FILE, type NameRecord } from "../identity/ledger-schema.ts";
import { checkName } from "../identity/names.ts";
import type { Command, Input } from "./command.ts";
import { catchUpWithServer, LEDGER_OPTIONS, relabel, withLedger } from "./ledger.ts";
import { out, printJson, printTable, shortTime } from "./output.ts";

const WHERE = LEDGER_OPTIONS;
export const LABELS = kinds.list(kinds.text("KEY=VALUE"));
const LABEL = { kind: LABELS, help: "A label for the client; repeatable" };
export const SERVERS = kinds.list(kinds.endpoint({ host: "localhost", port: PIPE_PORT }));
const OUT = kinds.path("DIR");
const ROLE = kinds.oneOf("client", "server");

async function pathsFor(input: Input): Promise<IdentityPaths> {
  return pathsOf(await input.settings("server"));
}

/** With `name`, that client gets the labels of `--label`. */
export async function withAuthority<Result>(
  input: Input,
  work: (authority: Authority) => Result,
  name?: string,
): Promise<Awaited<Result>> {
  const labels = parseLabelChanges(input.get("label", LABELS) ?? []);
  const paths = await pathsFor(input);
  const issuer = readIssuer(paths);
  return withLedger(paths.dir, async (ledger) => {
    if (name) ledger.labels.checkRoom(name, labels);
    const result = await work(new Authority(issuer, ledger));
    if (name && labels.size) relabel(ledger, [name], labels);
    return result;
  });
}

/** Any server of the built-in CA has a ledger, with or without the CA's key. */
export async function ledgerDir(input: Input): Promise<IdentityPaths> {
  const paths = await pathsFor(input);
  if (!existsSync(join(paths.dir, LEDGER_FILE))) readIssuer(paths);
  await catchUpWithServer(paths.dir);
  return paths;
}

/** Without the key, a server knows of a name's certificate only once that has connected to it. */
function stateOf(entry: NameRecord, signs: boolean): string {
  if (entry.revoked) return "revoked";
  if (entry.granted < 0) return "seen";
  if (entry.expires === null) return signs ? "invited" : "known";
  return entry.expires < Date.now() ? "expired" : "valid";
}

export const init: Command = {
  description: "Create the built-in CA, and the server's certificate",
  options: WHERE,
  examples: ["restpipe ca init"],
  async run(input): Promise<void> {
    const paths = await pathsFor(input);
    if (hasAuthority(paths.dir) && existsSync(paths.ca))
      throw new UserError(
        `There is already a CA in ${paths.dir}, and its key is never overwritten.\nFor another one, choose another --dir.`,
      );
    await createAuthority(paths);
    if (!existsSync(paths.crt)) await withAuthority(input, (authority) => authority.issueOwn(paths));
    out.log(`Created a CA in ${paths.dir}.`);
    out.result({ dir: paths.dir });
  },
};

export const issue: Command = {
  description: "Write an identity directory that is ready for `client --dir`",
  positionals: { NAME: "The node's name" },
  options: {
    out: { kind: OUT, help: "The directory to write (required)" },
    role: { kind: ROLE, help: "What the certificate serves as", default: "client" },
    server: { kind: SERVERS, help: "The server that the client is to dial; repeatable" },
    label: LABEL,
    legacy: { kind: kinds.flag, help: "For a host that runs RestPipe 0.2: an RSA key, and ten years" },
    ...WHERE,
  },
  examples: [
    "restpipe ca issue web1 --out ./web1 --server hub.example.com:1234",
    "restpipe ca issue hub2 --role server --out ./hub2",
  ],
  async run(input): Promise<void> {
    const name = checkName(input.positionals[0] ?? "");
    const dir = input.require("out", OUT);
    const role = input.get("role", ROLE) ?? "client";
    const servers = input.get("server", SERVERS)?.map(storedEndpoint) ?? [];
    if (role === "server" && servers.length)
      throw new UsageError("--server is for a client's identity. A server dials nothing.");
    if (role === "server" && input.flags.label) throw new UsageError("--label is for a client. A server has none.");
    const legacy = input.get("legacy", kinds.flag);
    await withAuthority(input, (authority) => authority.issue(name, role, dir, servers, legacy), name);
    const next = legacy
      ? `install its files there for 0.2's user: install -b -o www-data -g www-data -m 600 ${basename(dir)}/* ${SYSTEM_DIR}`
      : `run: restpipe ${role} --dir ${dir}`;
    out.log(`Issued ${name}. Move ${dir} to its host, and ${next}`);
    out.result({ name, role, dir });
  },
};

export const list: Command = {
  description: "List the names that were issued, invited or seen, and the hosts that wait for approval",
  options: WHERE,
  examples: ["restpipe ca list --json"],
  async run(input): Promise<void> {
    const { dir } = await ledgerDir(input);
    const read = (ledger: Ledger) => [
      ...ledger.all().map((entry) => ({
        name: entry.name,
        role: entry.role,
        state: stateOf(entry, hasAuthority(dir)),
        expires: isoTime(entry.expires),
        lastSeen: isoTime(entry.lastSeen),
        invite: ledger.inviteOf(entry.name),
        address: undefined,
        fingerprint: undefined,
      })),
      ...ledger.pending().map(({ since, ...host }) => ({
        role: "client",
        state: "pending",
        expires: null,
        lastSeen: isoTime(since),
        ...host,
      })),
    ];
    const rows = (await withLedger(dir, read, Ledger.openOrCopy)).sort((a, b) =>
      a.name === b.name ? 0 : a.name < b.name ? -1 : 1,
    );
    if (input.get("json", kinds.flag)) return printJson(rows);
    const columns = 5 + (rows.some(({ fingerprint }) => fingerprint) ? 3 : Number(rows.some(({ invite }) => invite)));
    printTable(
      ["NAME", "ROLE", "STATE", "EXPIRES", "LAST SEEN", "INVITE", "ADDRESS", "KEY"].slice(0, columns),
      rows.map((row) =>
        [
          row.name,
          row.role,
          row.state,
          row.expires?.slice(0, 10),
          shortTime(row.lastSeen),
          row.invite,
          row.address,
          row.fingerprint,
        ].slice(0, columns),
      ),
    );
  },
};
