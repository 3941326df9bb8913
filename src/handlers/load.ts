import { UserError } from "../base/errors.ts";
import { type Role, toNoun, VERBS } from "../base/names.ts";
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
  type FetchApp,
  HostnameResolver,
  type MethodOptions,
  type PostData,
  ServerEventHandler,
  WebApp,
  webApp,
} from "./api.ts";
import { methodOfApp } from "./app/web-app.ts";
import { ANY_VERB, splitName } from "./code.ts";
import { checkOptions } from "./method-options.ts";
import { OptionalParameters } from "./optional-parameters.ts";
import { parameterNames, returnsNothing } from "./parameters.ts";
import { QuerySchema } from "./query.ts";
import { describesNothing } from "./schemas.ts";

export interface Method {
  readonly run: (ctx: Context, post: PostData, ...args: string[]) => unknown;
  /** Path arguments that are not optional and have no default value. */
  readonly required: number;
  /** Those that come before the first default value. The query may give them by name. */
  readonly named: number;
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
const HOOKS = [
  "start_hook",
  "stop_hook",
  "check_hook",
  "facts_hook",
  "open_hook",
  "close_hook",
  "health_hook",
  "audit_hook",
] as const;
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
  const isOwnPart = ([name, value]: [string, unknown]): boolean =>
    METHOD_NAME.test(name) || value instanceof WebApp || name === "open_hook" || name === "audit_hook";
  if (!classes.length && (extras || Object.entries(exports).some(isOwnPart))) return { ...exports };
  const found = classes.length ? "it exports several handler classes" : "it exports no handler";
  throw new UserError(
    `Cannot load ${WHAT} ${reference.file}: ${found}.\nUse \`export default class\`, or name the export: --handler FILE#Export.`,
  );
}

/** The handler, and then each prototype that it inherits from. */
function levelsOf(handler: object): object[] {
  const levels = [];
  for (let level = handler; level && level !== Object.prototype; level = Object.getPrototypeOf(level))
    levels.push(level);
  return levels;
}

function functionsOf(handler: object): Map<string, Method["run"]> {
  const functions = new Map<string, Method["run"]>();
  for (const level of levelsOf(handler))
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(level)))
      if (METHOD_NAME.test(name) && typeof value === "function" && !functions.has(name)) functions.set(name, value);
  return functions;
}

/** Throws `UserError`. */
export function methodsOf(
  handler: object,
  file: string,
  apps: ReadonlyMap<string, WebApp> = new Map(),
): Map<string, Method> {
  const functions = functionsOf(handler);
  const options: Record<string, MethodOptions> = {};
  for (const level of levelsOf(handler)) {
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
  if (!functions.size && !apps.size)
    log.warn(`${file} has no method named <verb>_<noun>, such as get_hello, so it answers no call`);
  for (const [name, each] of Object.entries(options)) {
    const fault = checkOptions(name, each, [...functions.keys()]);
    if (fault) throw new UserError(`Cannot load ${WHAT} ${file}: ${fault}`);
  }
  const optional = new OptionalParameters();
  const methods = new Map(
    Array.from(functions, ([name, run]) => [name, methodOf(name, run, handler, options[name] ?? {}, optional)]),
  );
  for (const [name, { options: given, required }] of methods)
    if (given.schedule && required)
      throw new UserError(`Cannot load ${WHAT} ${file}: ${name} has a schedule, so it cannot require an argument.`);
  for (const [noun, { app, local }] of apps) {
    const rival = [...functions.keys()].find((name) => splitName(name).noun === noun);
    if (rival) throw new UserError(`Cannot load ${WHAT} ${file}: the web app ${noun} has the same noun as ${rival}.`);
    const name = `${ANY_VERB}_${noun}`;
    const unchecked = { required: 0, named: 0, parameters: [], query: undefined, empty: false, lastResultBytes: 0 };
    methods.set(name, {
      ...unchecked,
      run: methodOfApp(app),
      options: { stream: true, local },
      slot: activity.slotOf(name),
    });
  }
  return methods;
}

function methodOf(
  name: string,
  run: Method["run"],
  handler: object,
  options: MethodOptions,
  optional: OptionalParameters,
): Method {
  const names = parameterNames(run);
  const named = Math.max(0, run.length - 2);
  return {
    run: run.bind(handler),
    required: named && Math.max(0, optional.countRequired(name, run.name, names, run.length) - 2),
    named,
    parameters: names.slice(2),
    options,
    query: options.query && new QuerySchema(options.query, names.slice(2, run.length)),
    empty: options.returns ? describesNothing(options.returns) : returnsNothing(run),
    slot: activity.slotOf(name),
    lastResultBytes: 0,
  };
}

/** The web apps by noun: those that are exported by name, and the handler itself if it has `fetch` and no method. */
function appsOf(handler: object, exports: Exports, ownNoun: string): Map<string, WebApp> {
  const named = Object.entries(exports).filter(([, each]) => each instanceof WebApp && each !== handler);
  const apps = new Map(named.map(([name, each]) => [toNoun(name), each as WebApp]));
  const hasFetch = typeof Reflect.get(handler, "fetch") === "function";
  if (handler instanceof WebApp) apps.set(ownNoun, handler);
  else if (hasFetch && !functionsOf(handler).size) apps.set(ownNoun, webApp(handler as FetchApp));
  return apps;
}

/** The user's code in a handler that is made of these exports. `appNoun` is the noun of a handler that is itself a web app. */
export function userCodeOf(handler: object, exports: Exports, file: string, appNoun = "app"): UserCode {
  // A hook that the file exports as a function is meant to run, even beside a class.
  for (const hook of HOOKS)
    if (typeof exports[hook] === "function" && !(hook in handler)) Reflect.set(handler, hook, exports[hook]);
  const methods = methodsOf(handler, file, appsOf(handler, exports, toNoun(appNoun)));
  return { handler, methods, stateEvents: undefined, resolver: undefined };
}

/** Throws `UserError`. */
export function handlerIn(exports: Exports, reference: CodeReference, role: Role): object {
  return instantiate<object>(pickHandler(exports, reference, role), reference);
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
  settings: Pick<Settings, "role" | "handler" | "stateEvents" | "resolver"> & { readonly appNoun?: string | undefined },
): Promise<UserCode> {
  const { role, handler: reference, stateEvents, resolver } = settings;
  const exports = reference ? await importUserModule(reference.file, WHAT) : {};
  const handler = reference ? handlerIn(exports, reference, role) : builtIn(role);
  return {
    ...userCodeOf(handler, exports, reference?.file ?? "", settings.appNoun),
    builtIn: !reference,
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
