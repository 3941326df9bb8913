import { LIMITS } from "../base/limits.ts";
import { CONNECT, globMatcher, isDeploymentName, METHODS, toNoun, VERBS } from "../base/names.ts";
import { isRecord } from "./json-schema.ts";

const KINDS = ["handler", "files", "http", "tcp", "udp"] as const;

/** One method of a handler. */
export interface Signature {
  readonly parameters: readonly string[];
  /** How many of the parameters have no default. */
  readonly required: number;
  readonly summary: string | null;
  /** JSON Schemas, as the peer gave them. */
  readonly body?: Record<string, unknown> | undefined;
  readonly query?: Record<string, unknown> | undefined;
  readonly returns?: Record<string, unknown> | undefined;
  /** Set if the method is certain to return nothing. */
  readonly empty?: true | undefined;
}

/** One noun of a node. It never says where a directory or a service is. */
export interface Offer {
  readonly noun: string;
  readonly kind: (typeof KINDS)[number];
  /** In upper case. */
  readonly verbs: readonly string[];
  /** The parameters of the first method that has any. */
  readonly parameters: readonly string[];
  readonly summary: string | null;
  /** A handler's methods, by verb. */
  readonly methods?: Readonly<Record<string, Signature>> | undefined;
  /** The deployment that it belongs to, if any. */
  readonly deployment?: string | undefined;
}

/** A group of nodes that offer the same to some caller. `offers` is null if they have not described themselves. */
export interface Described {
  readonly names: string[];
  readonly offers: readonly Offer[] | null;
}

const WORD = /^[\p{ID_Continue}$]{1,200}$/u;
const MOST_PARAMETERS = 32;

export function offerOf(noun: string, kind: Offer["kind"], verbs: readonly string[], all?: Offer["methods"]): Offer {
  const own = verbs.flatMap((verb) => (all?.[verb] ? [[verb, all[verb]] as const] : []));
  return {
    noun,
    kind,
    verbs,
    parameters: own.find(([, { parameters }]) => parameters.length)?.[1].parameters ?? [],
    summary: own.find(([, { summary }]) => summary)?.[1].summary ?? null,
    methods: all && Object.fromEntries(own),
  };
}

function readSignature(given: unknown): Signature {
  const { parameters, required, summary, body, query, returns, empty } = isRecord(given)
    ? given
    : ({} as Record<string, unknown>);
  const names = (Array.isArray(parameters) ? parameters : []).slice(0, MOST_PARAMETERS);
  return {
    parameters: names.map((name, at) => (typeof name === "string" && WORD.test(name) ? name : `argument${at + 1}`)),
    required: Number.isInteger(required) ? Math.min(Math.max(Number(required), 0), names.length) : 0,
    summary: typeof summary === "string" ? summary.slice(0, LIMITS.summaryCharacters).toWellFormed() : null,
    body: isRecord(body) ? body : undefined,
    query: isRecord(query) ? query : undefined,
    returns: isRecord(returns) ? returns : undefined,
    empty: empty === true || undefined,
  };
}

/** Reads a peer's offers, and keeps only what is well-formed. */
export function readOffers(given: unknown): Offer[] {
  const offers = new Map<string, Offer>();
  for (const each of (Array.isArray(given) ? given : []).filter(isRecord).slice(0, LIMITS.offeredNouns)) {
    const { noun, verbs, methods } = each;
    const kind = KINDS.find((known) => known === each.kind);
    if (typeof noun !== "string" || !WORD.test(noun) || !kind || !Array.isArray(verbs)) continue;
    const possible = kind === "tcp" || kind === "udp" ? [CONNECT] : kind === "http" ? METHODS : VERBS;
    const taken = possible.map((verb) => verb.toUpperCase()).filter((verb) => verbs.includes(verb));
    const signatures = taken.map((verb) => [verb, readSignature(isRecord(methods) ? methods[verb] : undefined)]);
    if (!taken.length) continue;
    const offer = offerOf(noun, kind, taken, kind === "handler" ? Object.fromEntries(signatures) : undefined);
    offers.set(noun, isDeploymentName(each.deployment) ? { ...offer, deployment: each.deployment } : offer);
  }
  return [...offers.values()];
}

/** Returns the part of the offers that a caller may reach, given the globs of the handler names that it may call. */
export function narrowed(offers: readonly Offer[], globs: readonly string[]): readonly Offer[] {
  if (globs.includes("*")) return offers;
  const matchers = globs.map(globMatcher);
  return offers.flatMap(({ noun, kind, verbs, methods }) => {
    const allows = (verb: string): boolean => matchers.some((fits) => fits(`${toNoun(verb.toLowerCase())}_${noun}`));
    const left = verbs.filter((verb) => allows(verb) || (verb === "HEAD" && !methods && allows("GET")));
    return left.length ? offerOf(noun, kind, left, methods) : [];
  });
}

export function digestOf(offers: string): string {
  return Bun.CryptoHasher.hash("sha256", offers, "base64url");
}

const nounSets = new WeakMap<readonly Offer[], ReadonlySet<string>>();

/** Whether any of these nouns is among the offers. */
export function offersAny(offers: readonly Offer[], nouns: readonly string[]): boolean {
  const offered = nounSets.get(offers) ?? new Set(offers.map(({ noun }) => noun));
  nounSets.set(offers, offered);
  return nouns.some((noun) => offered.has(noun));
}
