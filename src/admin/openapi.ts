import { SERVER } from "../base/names.ts";
import { VERSION } from "../base/version.ts";
import { jsonReply } from "../event/failure.ts";
import { headerOf } from "../event/headers.ts";
import { ENCODED_SLASHES } from "../event/path.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { fieldsOf } from "../offers/json-schema.ts";
import type { Described, Offer, Signature } from "../offers/offers.ts";
import { type JsonObject, SchemaComponents } from "./openapi-schemas.ts";
import type { AdminRoute } from "./table.ts";

/** One verb of one noun, and the nodes on which it is the same. */
interface Operation {
  readonly noun: string;
  readonly kind: Offer["kind"];
  readonly verb: string;
  readonly signature: Signature | undefined;
  readonly names: string[];
}

/** Past this, clients are counted and not named. */
const NAMED_CLIENTS = 200;
const OPERATIONS = 10_000;
const MOUNT_VERBS = ["GET", "POST", "PUT", "PATCH", "DELETE"];
const TEXT = { type: "string" };

/** Text comes first, since some generators take the first and would send any other body as JSON. */
const FILE_BODY = {
  required: true,
  content: { "text/plain": { schema: TEXT }, "application/octet-stream": { schema: { ...TEXT, format: "binary" } } },
};

const FAILURE = {
  type: "object",
  required: ["exception"],
  properties: {
    exception: {
      type: "object",
      required: ["message", "traceback", "class"],
      properties: {
        message: TEXT,
        traceback: TEXT,
        class: TEXT,
        issues: {
          description: "With the classes InvalidBody and InvalidQuery",
          type: "array",
          items: {
            type: "object",
            required: ["path", "message"],
            properties: { path: { type: "array", items: { type: ["string", "integer"] } }, message: TEXT },
          },
        },
      },
    },
  },
};

const FAILED = {
  description: "The handler threw or is missing, or restpipe refused or could not deliver the call",
  headers: {
    "X-Event-Return-Code": {
      description: "251: it threw. 254: restpipe failed. 255: no handler.",
      schema: { type: "integer" },
    },
    "X-Event-Delivery": {
      description: "After not-sent it is safe to retry",
      schema: { ...TEXT, enum: ["not-sent", "unknown"] },
    },
  },
  content: { "application/json": { schema: { $ref: "#/components/schemas/Failure" } } },
};

const FAILURES = {
  "4XX": { $ref: "#/components/responses/Failure" },
  "5XX": { $ref: "#/components/responses/Failure" },
};

/** Those that most nodes share come first. */
function operationsOf(groups: readonly Described[]): Operation[] {
  const found = new Map<string, Operation>();
  for (const { names, offers } of groups) {
    for (const { noun, kind, verbs, methods } of offers ?? []) {
      for (const verb of methods ? verbs : verbs.filter((each) => MOUNT_VERBS.includes(each))) {
        const key = JSON.stringify([names[0] === SERVER, noun, kind, verb, methods?.[verb]]);
        const operation = found.get(key) ?? { noun, kind, verb, signature: methods?.[verb], names: [] };
        found.set(key, operation);
        for (const name of names) operation.names.push(name);
      }
    }
  }
  return [...found.values()].sort((a, b) => b.names.length - a.names.length);
}

class OpenApi {
  readonly paths: Record<string, JsonObject> = {};
  readonly components = new SchemaComponents((wanted) => this.unique(wanted));
  /** By a path with its parameters' names left out, since no two paths may differ only in those. */
  private readonly shapes = new Map<string, readonly string[]>();
  private readonly taken = new Set<string>(["Failure"]);
  private count = 0;

  /** Where clients differ in one noun, the commonest form is under `{client}`, and the others under their names. */
  add(operation: Operation): void {
    const { names, noun, verb } = operation;
    const stem = `${verb.toLowerCase()}_${noun}`;
    const isFirst = !this.taken.has(`{client} ${stem}`);
    if (names[0] === SERVER) this.addUnder("/server", `server_${stem}`, operation, []);
    else if (isFirst) {
      this.taken.add(`{client} ${stem}`);
      const schema = names.length <= NAMED_CLIENTS ? { ...TEXT, examples: names } : TEXT;
      const description = `A client's name, or any:SELECTOR. ${names.length} client(s) offer this.`;
      this.addUnder("/client/{client}", stem, operation, [
        { name: "client", in: "path", required: true, description, schema },
      ]);
    } else
      for (const name of names.slice(0, NAMED_CLIENTS))
        this.addUnder(`/client/${encodeURIComponent(name.toWellFormed())}`, `${stem}_on_${name}`, operation, []);
  }

  /** One of restpipe's own routes under `/_/`. */
  addOwn({ verb, path, query, description }: AdminRoute): void {
    if (!description) return;
    const { id, summary, parameter, body, required = [], gives } = description;
    const template = `/_/${path.replace(":id", `{${parameter}}`)}`;
    const schema = { type: "object", properties: body, required, additionalProperties: false };
    const answer = gives
      ? { [gives]: { schema: { ...TEXT, format: "binary" } } }
      : { "application/json": { schema: {} } };
    this.paths[template] = {
      ...this.paths[template],
      [verb]: {
        operationId: this.unique(`restpipe_${id}`),
        tags: ["fleet"],
        summary,
        parameters: [
          ...(parameter ? [{ name: parameter, in: "path", required: true, schema: TEXT }] : []),
          ...Object.keys(query).map((name) => ({ name, in: "query", schema: TEXT })),
        ],
        requestBody: body && { required: required.length > 0, content: { "application/json": { schema } } },
        responses: { 200: { description: "The answer", content: answer }, ...FAILURES },
      },
    };
  }

  private addUnder(base: string, id: string, { noun, kind, verb, signature }: Operation, leading: JsonObject[]): void {
    if (this.count >= OPERATIONS) return;
    const { parameters = ["path"], required = 1, summary } = signature ?? {};
    const sends = verb !== "GET" && verb !== "HEAD";
    const body = signature?.body && this.components.share(`${id}_body`, signature.body);
    const returns = signature?.returns && !signature.empty && this.components.share(`${id}_result`, signature.returns);
    const query = signature?.query ? this.queryOf(`${id}_query`, signature.query) : [];
    const anyBody = signature ? { "application/json": { schema: {} } } : { "*/*": {} };
    const sent = { required: !!body, content: body ? { "application/json": { schema: body } } : anyBody };
    const fileBody = verb === "PUT" ? FILE_BODY : undefined;
    for (let count = required; count <= parameters.length; count++) {
      const start = `${base}/${kind === "http" ? ENCODED_SLASHES : ""}${encodeURIComponent(noun)}${signature && count ? "/" : ""}`;
      const names = this.namesFor(start, parameters.slice(0, count));
      const path = start + names.map((name) => `/{${name}}`).join("");
      this.count++;
      this.paths[path] = {
        ...this.paths[path],
        [verb.toLowerCase()]: {
          operationId: this.unique(count > required ? `${id}_with_${parameters[count - 1]}` : id),
          tags: [base === "/server" ? "server" : "clients"],
          summary:
            summary ??
            (signature ? `${verb} ${noun}` : kind === "files" ? "A served directory" : "A forwarded service"),
          parameters: [
            ...leading,
            ...names.map((name) => ({ name, in: "path", required: true, schema: TEXT })),
            ...query,
          ],
          requestBody: kind === "files" ? fileBody : sends ? sent : undefined,
          responses: {
            [signature || !sends ? 200 : "2XX"]: signature?.empty
              ? { description: "An empty body" }
              : { description: "The answer", content: returns ? { "application/json": { schema: returns } } : anyBody },
            ...FAILURES,
          },
        },
      };
    }
  }

  private namesFor(start: string, wanted: readonly string[]): readonly string[] {
    const shape = `${start} ${wanted.length}`;
    const usable = (name: string, at: number): boolean =>
      /^[a-z_]\w*$/i.test(name) && !/^(client|argument\d+)$/.test(name) && wanted.indexOf(name) === at;
    const names = this.shapes.get(shape) ?? wanted.map((name, at) => (usable(name, at) ? name : `argument${at + 1}`));
    this.shapes.set(shape, names);
    return names;
  }

  private unique(wanted: string): string {
    const plain = wanted.replace(/\W/g, "_");
    let name = plain;
    for (let count = 2; this.taken.has(name); count++) name = `${plain}_${count}`;
    this.taken.add(name);
    return name;
  }

  private queryOf(id: string, root: JsonObject): JsonObject[] {
    const fit = this.components.within(id, root);
    return Array.from(fieldsOf(root), ([name, { schema, required }]) => ({
      name,
      in: "query",
      required,
      schema: fit(schema),
    })).filter(({ name }) => /^[\w.[\]-]{1,200}$/.test(name));
  }
}

/** `/_/openapi.json`: OpenAPI 3.1 for these nodes, as they are reached through the front that was asked. */
export function openApiReply(groups: readonly Described[], { headers }: PipeEvent, own: readonly AdminRoute[]): Reply {
  const document = new OpenApi();
  for (const operation of operationsOf(groups)) document.add(operation);
  for (const route of own) document.addOwn(route);
  const host = headerOf(headers, "host");
  const scheme = headerOf(headers, "x-forwarded-proto") === "https" ? "https" : "http";
  const silent = groups.reduce((sum, { names, offers }) => sum + (offers ? 0 : names.length), 0);
  return jsonReply({
    openapi: "3.1.0",
    info: {
      title: "restpipe",
      version: VERSION,
      description: `What this front's caller may reach, but for TCP services.${silent ? ` ${silent} node(s) are not described.` : ""}`,
    },
    servers: [{ url: host && /^[\w.:[\]-]+$/.test(host) ? `${scheme}://${host}` : "/" }],
    security: [{ token: [] }, {}],
    paths: document.paths,
    components: {
      schemas: { Failure: FAILURE, ...document.components.schemas },
      responses: { Failure: FAILED },
      securitySchemes: { token: { type: "http", scheme: "bearer" } },
    },
  });
}
