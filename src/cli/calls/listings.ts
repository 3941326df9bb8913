import { stateOfEvent } from "../../base/progress-words.ts";
import { formatLabels } from "../../base/selector.ts";
import * as kinds from "../../config/kinds.ts";
import { STATES } from "../../outbox/schema.ts";
import type { EventStatus } from "../../outbox/status.ts";
import type { ClientList } from "../../routing/client-list.ts";
import { askerFor } from "../asker.ts";
import type { Command } from "../command.ts";
import { FRONT_OPTIONS, readFront } from "../local-front.ts";
import { out, printJson, printTable, shortTime } from "../output.ts";

const STATE = kinds.oneOf(...STATES);
const TARGET = kinds.text("NAME");
const LIMIT = kinds.count(1, 10_000);

export const clients: Command = {
  description: "List the server's clients, absent ones too",
  positionals: { "[SELECTOR]": "Only the clients that match, such as role=web" },
  options: FRONT_OPTIONS,
  examples: [
    "restpipe clients",
    "restpipe clients 'role=web,env!=test'",
    "restpipe clients --json | jq -r '.clients[].name'",
  ],
  async run(input): Promise<void> {
    const query = new URLSearchParams({ clients: input.positionals[0] ?? "" });
    const list = await readFront<ClientList>(input, ["server"], `/_/clients?${query}`);
    const labelled = list.clients.some(({ labels = {} }) => formatLabels(labels));
    for (const server of list.unanswered)
      out.info(`The server ${server} did not answer, so its clients show as absent.`);
    for (const warning of new Set(list.clients.map((row) => row.warning))) if (warning) out.info(warning);
    for (const { name, degraded = [] } of list.clients) for (const fault of degraded) out.info(`${name}: ${fault}`);
    if (input.get("json", kinds.flag)) return printJson(list);
    const clustered = list.clients.some(({ server }) => server);
    const invited = list.clients.some(({ invite }) => invite);
    const pending = list.clients.some(({ fingerprint }) => fingerprint);
    const head = [
      "NAME",
      "STATE",
      "ADDRESS",
      "PROTOCOL",
      "VERSION",
      "SINCE/LAST SEEN",
      "RTT MS",
      "CALLS",
      "EXPIRES",
      ...(clustered ? ["SERVER"] : []),
      ...(labelled ? ["LABELS"] : []),
      ...(invited ? ["INVITE"] : []),
      ...(pending ? ["KEY"] : []),
    ];
    const rows = list.clients.map((row) => {
      const { name, state, address, protocol, version, roundTripMs, inflight, server } = row;
      const cells = [
        name,
        row.invitedUntil
          ? "invited"
          : [state, row.degraded && "degraded", row.duplicate && "duplicate"].filter(Boolean).join(", "),
        address,
        protocol,
        row.installedVersion && row.installedVersion !== version
          ? `${version} (over ${row.installedVersion})`
          : version,
        shortTime(row.connectedSince ?? row.lastSeen),
        roundTripMs,
        inflight,
      ];
      return [
        ...cells,
        row.certificateExpires?.slice(0, 10),
        ...(clustered ? [server] : []),
        ...(labelled ? [formatLabels(row.labels ?? {}) || null] : []),
        ...(invited ? [row.invite] : []),
        ...(pending ? [row.fingerprint] : []),
      ];
    });
    printTable(head, rows);
  },
};

export const events: Command = {
  description: "List the deferred events in this node's outbox, newest first",
  options: {
    state: { kind: STATE, help: "Only those in this state" },
    target: { kind: TARGET, help: "Only those for this client, or for `server`" },
    limit: { kind: LIMIT, help: "How many", default: "100" },
    release: { kind: kinds.flag, help: "Deliver the events that `restore --hold` has held" },
    ...FRONT_OPTIONS,
  },
  examples: ["restpipe events --state queued", "restpipe call -X DELETE /_/events/<id>    # cancel one"],
  async run(input): Promise<void> {
    if (input.get("release", kinds.flag)) {
      const ask = await askerFor<{ released: number }>(input, ["server", "client"], "/_/events/release", undefined);
      const answer = await ask("", { method: "POST" });
      out.result(answer);
      return out.log(`Released ${answer.released} event(s), and with them any that were behind.`);
    }
    const filters = Object.entries({
      state: input.get("state", STATE),
      target: input.get("target", TARGET),
      limit: input.get("limit", LIMIT),
    });
    const query = new URLSearchParams(
      filters.flatMap(([name, value]): [string, string][] => (value === undefined ? [] : [[name, String(value)]])),
    );
    const answer = await readFront<{ events: EventStatus[] }>(input, ["server", "client"], `/_/events?${query}`);
    if (input.get("json", kinds.flag)) return printJson(answer);
    const rows = answer.events.map((each) => [
      each.id,
      stateOfEvent(each),
      each.client ? `${each.target} (${each.client})` : each.target,
      each.call,
      each.attempts,
      shortTime(each.acceptedAt),
      each.status,
      each.waitingFor,
      each.owner,
    ]);
    printTable(["ID", "STATE", "TARGET", "CALL", "ATTEMPTS", "ACCEPTED", "STATUS", "WAITING FOR", "OWNER"], rows);
  },
};
