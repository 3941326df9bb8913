import { UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { type Role, VERBS } from "../base/names.ts";
import type { CodeReference } from "../config/kinds.ts";
import { importUserModule, loadError } from "../config/modules.ts";
import { suggest } from "../config/suggest.ts";
import type { Settings } from "../config/table.ts";
import { log } from "../telemetry/log.ts";
import { activity } from "./activity.ts";
import {
  ClientEventHandler,
  ConnectionStateEvents,
  type Context,
  EventHandler,
  HostnameResolver,
  type MethodOptions,
  type PostData,
  ServerEventHandler,
} from "./api.ts";
import { parameterNames, returnsNothing } from "./parameters.ts";
import { QuerySchema, unfitForQuery } from "./query.ts";
import { describesNothing, isSchema } from "./schemas.ts";

export interface Method {
  readonly run: (ctx: Context, post: PostData, ...args: string[]) => unknown;
  /** Path arguments that have no default value. */
  readonly required: number;
  /** The names of the arguments, where they have one. */
  readonly parameters: readonly (string | undefined)[];
  readonly options: MethodOptions;
  /** Only a method with the option `query` has one. */
  readonly query: QuerySchema | undefined;
  /** It is certain to return nothing. */
  readonly empty: boolean;
  /** Its number in the record of what holds the thread. */
  readonly slot: number;
  /** The size of its last result, if that was large. */
  lastResultBytes: number;
}

/** All of the user's code, loaded and checked. A reload makes a new one. */
export interface UserCode {
  /** The only things that a peer can run. */
  readonly methods: ReadonlyMap<string, Method>;
  readonly handler: EventHandler;
  /** It is the code of a node that has no handler file. Its nouns give way to mounts. */
  readonly builtIn?: boolean;
  readonly stateEvents: ConnectionStateEvents | undefined;
  readonly resolver: HostnameResolver | undefined;
}

type Exports = Record<string, unknown>;
// biome-ignore lint/complexity/noBannedTypes: only its prototype is looked at
type Class = Function;

const METHOD_NAME = new RegExp(`^(${VERBS.join("|")})_`);
const HOOKS = ["start_hook", "stop_hook", "check_hook", "facts_hook"] as const;
const WHAT = "the handler file";

function builtIn(role: Role): object {
  return {
    get_time: () => ({ [`time_from_${role}`]: Date.now() / 1000 }),
    get_cat: (_: Context, __: PostData, x: string, y: string) => ({ [`result_from_${role}`]: x + y }),
  };
}

function subclassesIn(exports: Exports, base: Class): unknown[] {
  return [...new Set(Object.values(exports))].filter(
    (each) => typeof each === "function" && each.prototype instanceof base,
  );
}

function instantiate<Instance>(exported: unknown, { file }: CodeReference): Instance {
  try {
    if (typeof exported === "function") return new (exported as new () => Instance)();
    if (typeof exported === "object" && exported !== null) return exported as Instance;
  } catch (error) {
    throw loadError(error, file, WHAT);
  }
  throw new UserError(`Cannot load ${WHAT} ${file}: its export is neither a class nor an object.`);
}

function named(exports: Exports, { file, exportName = "default" }: CodeReference): unknown {
  if (exports[exportName] !== undefined) return exports[exportName];
  throw new UserError(
    `Cannot load ${file}: it has no export named ${exportName}.${suggest(exportName, Object.keys(exports))}`,
  );
}

/** The named export; else the default; else the one handler class for this role; else the module's own functions. */
function pickHandler(exports: Exports, reference: CodeReference, role: Role): unknown {
  if (reference.exportName) return named(exports, reference);
  if (exports.default !== undefined) return exports.default;
  const forRole = subclassesIn(exports, role === "server" ? ServerEventHandler : ClientEventHandler);
  const classes = forRole.length ? forRole : subclassesIn(exports, EventHandler);
  if (classes.length === 1) return classes[0];
  const extras = subclassesIn(exports, ConnectionStateEvents).length + subclassesIn(exports, HostnameResolver).length;
  if (!classes.length && (extras || Object.keys(exports).some((name) => METHOD_NAME.test(name)))) return { ...exports };
  const found = classes.length ? "it exports several handler classes" : "it exports no handler";
  throw new UserError(
    `Cannot load ${WHAT} ${reference.file}: ${found}.\nUse \`export default class\`, or name the export: --handler FILE#Export.`,
  );
}

const A_SCHEMA = "a Standard Schema, such as one of zod, valibot or arktype";

const OPTIONS: Record<keyof MethodOptions, [fits: (value: unknown) => boolean, what: string]> = {
  stream: [(value) => typeof value === "boolean", "true or false"],
  concurrency: [(value) => Number.isInteger(value) && Number(value) >= 1, "a whole number from 1 up"],
  timeout: [
    (value) => typeof value === "number" && value > 0 && value <= LIMITS.timeoutSeconds,
    `seconds, up to ${LIMITS.timeoutSeconds}`,
  ],
  summary: [(value) => typeof value === "string", "text"],
  body: [isSchema, A_SCHEMA],
  query: [isSchema, A_SCHEMA],
  returns: [isSchema, A_SCHEMA],
};

function checkOptions(name: string, options: unknown, methods: readonly string[]): string | undefined {
  if (!methods.includes(name)) return `options has "${name}", which is not a method.${suggest(name, methods)}`;
  if (typeof options !== "object" || options === null) return `the options of ${name} must be an object.`;
  const given = options as MethodOptions;
  for (const [key, value] of Object.entries(given)) {
    if (!Object.hasOwn(OPTIONS, key))
      return `${name} has the unknown option "${key}".${suggest(key, Object.keys(OPTIONS))}`;
    const [fits, what] = OPTIONS[key as keyof MethodOptions];
    if (!fits(value)) return `the option ${key} of ${name} must be ${what}.`;
  }
  if (given.body && given.stream)
    return `${name} has the options body and stream, but a stream cannot be checked before the method runs.`;
  if (given.body && /^(get|head)_/.test(name)) return `${name} has the option body, but its verb takes none.`;
  const unfit = given.query && unfitForQuery(given.query);
  return unfit && `the option query of ${name} ${unfit}.`;
}

/** Throws `UserError`. */
export function methodsOf(handler: object, file: string): Map<string, Method> {
  const functions = new Map<string, Method["run"]>();
  const options: Record<string, MethodOptions> = {};
  for (let level = handler; level && level !== Object.prototype; level = Object.getPrototypeOf(level)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(level))) {
      if (METHOD_NAME.test(name) && typeof value === "function" && !functions.has(name)) functions.set(name, value);
    }
    // A class has them as a static, which a subclass adds to. A plain object has them as a property.
    const isPlain = level === handler && (handler.constructor === Object || handler.constructor === undefined);
    const holder = isPlain ? level : Object.hasOwn(level, "constructor") ? level.constructor : {};
    for (const [name, each] of Object.entries(Reflect.get(holder, "options") ?? {}))
      options[name] ??= each as MethodOptions;
  }
  const misplaced = Object.keys(Reflect.get(handler, "options") ?? {}).find(
    (name) => functions.has(name) && !options[name],
  );
  if (misplaced)
    throw new UserError(
      `Cannot load ${WHAT} ${file}: write \`static options\`, or those of ${misplaced} have no effect.`,
    );
  if (!functions.size) log.warn(`${file} has no method named <verb>_<noun>, such as get_hello, so it answers no call`);
  for (const [name, each] of Object.entries(options)) {
    const fault = checkOptions(name, each, [...functions.keys()]);
    if (fault) throw new UserError(`Cannot load ${WHAT} ${file}: ${fault}`);
  }
  return new Map(
    [...functions].map(([name, run]) => [
      name,
      {
        run: run.bind(handler),
        required: Math.max(0, run.length - 2),
        parameters: parameterNames(run).slice(2),
        options: options[name] ?? {},
        query: options[name]?.query && new QuerySchema(options[name].query, parameterNames(run).slice(2, run.length)),
        empty: options[name]?.returns ? describesNothing(options[name].returns) : returnsNothing(run),
        slot: activity.slotOf(name),
        lastResultBytes: 0,
      },
    ]),
  );
}

/** A hook that the file exports as a function is meant to run, even beside a class. */
async function handlerIn(reference: CodeReference, role: Role): Promise<object> {
  const exports = await importUserModule(reference.file, WHAT);
  const handler = instantiate<object>(pickHandler(exports, reference, role), reference);
  for (const hook of HOOKS)
    if (typeof exports[hook] === "function" && !(hook in handler)) Reflect.set(handler, hook, exports[hook]);
  return handler;
}

/** A class named by its own setting, else one that the handler file exports. */
async function companion<Instance>(
  base: Class,
  reference: CodeReference | undefined,
  handler: CodeReference | undefined,
): Promise<Instance | undefined> {
  const source = reference ?? handler;
  if (!source) return undefined;
  const exports = await importUserModule(source.file, reference ? `the ${base.name} file` : WHAT);
  const [subclass] = subclassesIn(exports, base);
  const exported = reference && (reference.exportName || !subclass) ? named(exports, reference) : subclass;
  return exported === undefined ? undefined : instantiate(exported, source);
}

/** Throws `UserError` with the file and line of whatever is wrong. */
export async function loadUserCode(
  settings: Pick<Settings, "role" | "handler" | "stateEvents" | "resolver">,
): Promise<UserCode> {
  const { role, handler: reference, stateEvents, resolver } = settings;
  const handler = reference ? await handlerIn(reference, role) : builtIn(role);
  return {
    handler,
    builtIn: !reference,
    methods: methodsOf(handler, reference?.file ?? ""),
    stateEvents: await companion(ConnectionStateEvents, stateEvents, reference),
    resolver: role === "server" ? await companion(HostnameResolver, resolver, reference) : undefined,
  };
}

/** The one method of a script. */
export const SCRIPT_METHOD = "post_script";

/** A file for `restpipe run`, whose export is called as `(ctx, ...args)`. Throws `UserError`. */
export async function loadScript(reference: CodeReference): Promise<UserCode> {
  const main = named(await importUserModule(reference.file, "the script"), reference);
  if (typeof main !== "function")
    throw new UserError(
      `Cannot run ${reference.file}: its export is not a function. Write \`export default (ctx) => …\`.`,
    );
  const handler = {
    [SCRIPT_METHOD]: async (ctx: Context, _: PostData, ...args: string[]): Promise<unknown> => {
      const result = await main(ctx, ...args);
      return process.exitCode ? process.exit() : result;
    },
  };
  return { handler: {}, methods: methodsOf(handler, reference.file), stateEvents: undefined, resolver: undefined };
}
