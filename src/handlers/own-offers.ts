import { LIMITS } from "../base/limits.ts";
import { METHODS } from "../base/names.ts";
import { digestOf, type Offer, readOffers } from "../offers/offers.ts";
import { log } from "../telemetry/log.ts";
import { ANY_VERB, splitName } from "./code.ts";
import type { NounOwners } from "./nouns.ts";
import { methodsInForce } from "./nouns.ts";

/** What this node offers, and the form in which it tells a peer. */
export interface OwnOffers {
  readonly offers: readonly Offer[];
  readonly digest: string;
}

/** What a description that is too large gives up, in this order, and how many characters of a summary then stay. */
const CUTS = [
  { lost: "", summary: LIMITS.summaryCharacters },
  { lost: "its schemas are left out of it", summary: LIMITS.summaryCharacters },
  { lost: "its schemas are left out of it, and its summaries are shortened", summary: 60 },
  { lost: "its schemas and summaries are left out of it", summary: 0 },
] as const;

function listOf(owners: NounOwners, cut: (typeof CUTS)[number]): Offer[] {
  const methods = methodsInForce(owners).map(
    ({ deployment, method: { name, parameters, required, summary, body, query, returns, empty } }) => ({
      ...splitName(name),
      deployment,
      signature: {
        parameters: parameters.slice(0, Math.max(required, parameters.findLastIndex(Boolean) + 1)),
        required,
        summary: summary?.slice(0, cut.summary) || undefined,
        ...(!cut.lost && { body, query, returns }),
        empty,
      },
    }),
  );
  const handlers = Array.from(
    Map.groupBy(
      methods.filter(({ verb }) => verb !== ANY_VERB),
      ({ noun }) => noun,
    ),
    ([noun, own]) => ({
      noun,
      kind: "handler",
      deployment: own[0]?.deployment,
      verbs: own.map(({ verb }) => verb.toUpperCase()),
      methods: Object.fromEntries(own.map(({ verb, signature }) => [verb.toUpperCase(), signature])),
    }),
  );
  const served = Array.from(owners.mounts, ([noun, { kind, verbs }]) => ({
    noun,
    kind,
    verbs: verbs.map((verb) => verb.toUpperCase()),
  }));
  const apps = methods
    .filter(({ verb }) => verb === ANY_VERB)
    .map(({ noun, deployment }) => ({
      noun,
      kind: "http",
      deployment,
      verbs: METHODS.map((verb) => verb.toUpperCase()),
    }));
  return readOffers([...handlers, ...served, ...apps].sort((a, b) => (a.noun < b.noun ? -1 : 1)));
}

export function ownOffers(owners: NounOwners): OwnOffers {
  const fits = (offers: readonly Offer[]): boolean => Buffer.byteLength(JSON.stringify(offers)) <= LIMITS.offersBytes;
  const cut = CUTS.find((each) => fits(listOf(owners, each))) ?? CUTS[3];
  if (cut.lost) log.warn(`The handler's description is over ${LIMITS.offersBytes} bytes, so ${cut.lost}`);
  let offers = listOf(owners, cut);
  while (!fits(offers)) offers = offers.slice(0, Math.floor(0.9 * offers.length));
  const all = new Set([
    ...owners.mounts.keys(),
    ...methodsInForce(owners).map(({ method }) => splitName(method.name).noun),
  ]).size;
  if (offers.length < all) log.warn(`Only ${offers.length} of the ${all} nouns are described. All can be called`);
  return { offers, digest: digestOf(JSON.stringify(offers)) };
}
