import { UserError } from "../base/errors.ts";
import type { Mount } from "../event/mount.ts";
import { type Code, splitName } from "./code.ts";

/** All that has nouns on a node. */
export interface NounOwners {
  readonly code: Code;
  readonly mounts: ReadonlyMap<string, Mount>;
  /** By the deployment's name. */
  readonly deployed: ReadonlyMap<string, Code>;
}

function nounsOf({ methods }: Code): Set<string> {
  return new Set(methods.map(({ name }) => splitName(name).noun));
}

/** Throws `UserError` if a noun has two owners. */
export function checkNouns({ code, mounts, deployed }: NounOwners): void {
  const owners = new Map(mounts.keys().map((noun) => [noun, `--files or --forward ${noun}`]));
  const own = code.builtIn ? [] : code.methods.map(({ name }) => ({ name, noun: splitName(name).noun }));
  const mounted = own.find(({ noun }) => mounts.has(noun));
  if (mounted)
    throw new UserError(
      `The handler's ${mounted.name} has the same noun as ${owners.get(mounted.noun)}. Rename one of them.`,
    );
  for (const { noun } of own) owners.set(noun, "the host's own handler");
  for (const [name, each] of deployed)
    for (const noun of nounsOf(each)) {
      if (owners.has(noun))
        throw new UserError(
          `The noun ${noun} is offered by both ${owners.get(noun)} and the deployment ${name}. Rename one of them.`,
        );
      owners.set(noun, `the deployment ${name}`);
    }
}

/** Every method that can be called. The built-in ones give way to any other use of their nouns. */
export function methodsInForce({ code, mounts, deployed }: NounOwners) {
  const theirs = [...deployed].flatMap(([deployment, each]) =>
    each.methods.map((method) => ({ code: each, method, deployment: deployment as string | undefined })),
  );
  const taken = new Set([...mounts.keys(), ...theirs.map(({ method }) => splitName(method.name).noun)]);
  const own = code.methods.filter(({ name }) => !taken.has(splitName(name).noun));
  return [...own.map((method) => ({ code, method, deployment: undefined })), ...theirs];
}
