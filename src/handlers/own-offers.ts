import { LIMITS } from "../base/limits.ts";
import type { Mount } from "../event/mount.ts";
import type { Offer } from "../event/offers.ts";
import { digestOf, readOffers } from "../event/offers.ts";
import { log } from "../telemetry/log.ts";
import type { UserCode } from "./load.ts";
import { jsonSchemaOf } from "./schemas.ts";

/** What this node offers, and the form in which it tells a peer. */
export interface OwnOffers {
  readonly offers: readonly Offer[];
  readonly digest: string;
}

function listOf(code: UserCode, mounts: ReadonlyMap<string, Mount>, withSchemas: boolean): Offer[] {
  const methods = [...code.methods].map(([name, { parameters, required, options }]) => ({
    noun: name.slice(name.indexOf("_") + 1),
    verb: name.slice(0, name.indexOf("_")).toUpperCase(),
    signature: {
      parameters: parameters.slice(0, Math.max(required, parameters.findLastIndex(Boolean) + 1)),
      required,
      summary: options.summary,
      body: withSchemas ? jsonSchemaOf(options.body, "input") : undefined,
      returns: withSchemas ? jsonSchemaOf(options.returns, "output") : undefined,
    },
  }));
  const handlers = Array.from(
    Map.groupBy(
      methods.filter(({ noun }) => !mounts.has(noun)),
      ({ noun }) => noun,
    ),
    ([noun, own]) => ({
      noun,
      kind: "handler",
      verbs: own.map(({ verb }) => verb),
      methods: Object.fromEntries(own.map(({ verb, signature }) => [verb, signature])),
    }),
  );
  const served = Array.from(mounts, ([noun, { kind, verbs }]) => ({
    noun,
    kind,
    verbs: verbs.map((verb) => verb.toUpperCase()),
  }));
  return readOffers([...handlers, ...served].sort((a, b) => (a.noun < b.noun ? -1 : 1)));
}

export function ownOffers(code: UserCode, mounts: ReadonlyMap<string, Mount>): OwnOffers {
  const fits = (offers: readonly Offer[]): boolean => Buffer.byteLength(JSON.stringify(offers)) <= LIMITS.offersBytes;
  let offers = listOf(code, mounts, true);
  if (!fits(offers)) {
    log.warn(`The handler's description is over ${LIMITS.offersBytes} bytes, so its schemas are left out of it`);
    offers = listOf(code, mounts, false);
  }
  while (!fits(offers)) offers = offers.slice(0, offers.length >> 1);
  return { offers, digest: digestOf(JSON.stringify(offers)) };
}
