import { ignore, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { someOf } from "../../base/lists.ts";
import * as kinds from "../../config/kinds.ts";
import type { Fetch } from "../../host/running-node.ts";
import type { LogLine, LogNotice, LogPlaces, ReadingItem } from "../../logs/reading.ts";
import { LEVELS, printable } from "../../telemetry/log.ts";
import type { Command, Input } from "../command.ts";
import { expectSuccess, FRONT_OPTIONS, localFront } from "../local-front.ts";
import { out, printJsonLine, writeAll } from "../output.ts";

const DEPLOYMENT = kinds.text("NAME");
const LEVEL = kinds.oneOf(...LEVELS);
const GREP: kinds.Kind<string> = { hint: "TEXT", parse: String };
const LIMIT = kinds.count(0, LIMITS.readLogLines);
const RETRY_MS = 500;

/** Every line starts with its own host's name, so none can pose as another's. */
export function logLineInWords({ client, at, level, deployment, message }: LogLine): string {
  const head = `${at} ${printable(client)} ${level.padEnd(5)}${deployment ? ` [${deployment}]` : ""}`;
  const lines = message
    .split(/\r?\n/)
    .map((line) => printable(line.replaceAll("\t", "    "), LIMITS.logLineCharacters));
  return lines.map((line, at) => `${head} ${at ? "| " : ""}${line}\n`).join("");
}

/** Yields the items of an answer, as many at a time as have come. Throws if it is cut short. */
export async function* itemsIn(response: Response): AsyncGenerator<ReadingItem[]> {
  const decoder = new TextDecoder();
  let rest = "";
  for await (const chunk of response.body ?? []) {
    const lines = (rest + decoder.decode(chunk, { stream: true })).split("\n");
    rest = lines.pop() ?? "";
    yield lines.filter(Boolean).map((line) => JSON.parse(line));
  }
}

function queryOf(input: Input): URLSearchParams {
  const since = input.get("since", kinds.moment);
  const given = {
    clients: input.positionals[0],
    deployment: input.get("deployment", DEPLOYMENT),
    // An age is left to the server, in case this machine's clock is off.
    since: since === undefined ? undefined : input.flags.since,
    level: input.get("level", LEVEL),
    grep: input.get("grep", GREP),
    limit: input.get("limit", LIMIT),
    follow: input.get("follow", kinds.flag),
  };
  return new URLSearchParams(
    Object.entries(given).flatMap(([key, value]): [string, string][] =>
      value === undefined ? [] : [[key, String(value)]],
    ),
  );
}

/** Prints what one command reads, through any number of connections. */
class LogPrinter {
  readonly cursors: Record<string, LogPlaces["cursors"][string]> = {};
  /** Lines are printed once their place is known, so that none is printed twice if the connection is cut. */
  private held: LogLine[] = [];
  private notices: LogNotice[] = [];

  constructor(private readonly json: boolean) {}

  async print(response: Response): Promise<void> {
    this.held = [];
    for await (const items of itemsIn(response))
      for (const item of items)
        if ("notice" in item) this.notices.push(item);
        else if ("cursors" in item) this.release(item);
        else this.held.push(item);
  }

  /** Hosts of which the same is said are named together. */
  printNotices(): void {
    for (const [message, all] of Map.groupBy(this.notices.splice(0), (notice) => notice.message)) {
      const clients = someOf(all.flatMap(({ client }) => client ?? []));
      out.info(all[0]?.notice === "absent" ? `Absent: ${clients}` : clients ? `${clients}: ${message}` : message);
    }
  }

  private release({ cursors }: LogPlaces): void {
    Object.assign(this.cursors, cursors);
    const lines = this.held.splice(0);
    if (this.json) for (const line of lines) printJsonLine(line);
    else writeAll(1, lines.map(logLineInWords).join(""));
  }
}

async function ask(front: Fetch, query: URLSearchParams, { cursors }: LogPrinter): Promise<Response> {
  const response = await front(`/_/logs?${query}`, { method: "POST", body: JSON.stringify({ cursors }) });
  if (response.status === 404 && (await response.clone().text()).includes("There is no such path"))
    throw new UserError("That front has no logs. It takes the front of a server with restpipe 1.2.0 or later.");
  return response;
}

async function follow(input: Input, first: Response, query: URLSearchParams, printer: LogPrinter): Promise<never> {
  setInterval(() => printer.printNotices(), RETRY_MS);
  for (let response: Response | undefined = first; ; ) {
    if (response?.ok) {
      await printer.print(response).catch(ignore);
      out.info("The reading was cut off. It goes on from here as soon as the server lets it.");
    } else if (response && response.status < 500) await expectSuccess(response);
    await Bun.sleep(RETRY_MS);
    response = await localFront(input, ["server"])
      .then((front) => ask(front, query, printer))
      .catch(() => undefined);
  }
}

export const logs: Command = {
  description: "Read what hosts and their handlers have logged, merged by time",
  positionals: { SELECTOR: "A client's name, a selector, or server for the server's own log" },
  options: {
    deployment: { kind: DEPLOYMENT, help: "Only the lines of this deployment" },
    since: { kind: kinds.moment, help: "Only since this time, or this long ago, such as 2h" },
    level: { kind: LEVEL, help: "Only this level, and the graver ones" },
    grep: { kind: GREP, help: "Only lines that have this text, in any case" },
    limit: { kind: LIMIT, help: "How many of the last lines to show", defaultText: "1000, or 20 with --follow alone" },
    follow: { kind: kinds.flag, short: "f", help: "Go on with new lines as they come" },
    ...FRONT_OPTIONS,
  },
  examples: ["restpipe logs web1 --since 2h", "restpipe logs role=till --deployment shop --level warn --follow"],
  async run(input): Promise<number> {
    const query = queryOf(input);
    const printer = new LogPrinter(input.get("json", kinds.flag) ?? false);
    const response = await expectSuccess(await ask(await localFront(input, ["server"]), query, printer));
    if (query.get("follow") === "true") return follow(input, response, query, printer);
    await printer.print(response).catch(() => {
      throw new UserError("The server stopped answering before it had read the logs.");
    });
    printer.printNotices();
    // It has failed if no host could be read.
    return Object.keys(printer.cursors).length ? 0 : 1;
  },
};
