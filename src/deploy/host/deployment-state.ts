import { LIMITS } from "../../base/limits.ts";
import type { UnpackedCode } from "../../event/deployed-code.ts";
import type { Assignment, Declined } from "../messages.ts";
import type { Taken } from "./attempts.ts";
import type { SettingsState } from "./deployment-settings.ts";
import type { FactsSnapshot } from "./parts.ts";
import type { TrialCount } from "./trying.ts";

/** `state.json`. Replacing it is the one step that takes a host from a revision to the next. */
export interface DeploymentState {
  /** The last statement taken. It stays when the deployment is dropped. */
  readonly taken?: Taken | undefined;
  readonly assignment?: Assignment | undefined;
  readonly running?:
    | (Omit<UnpackedCode, "folder" | "dataDir" | "values"> & { readonly methods: readonly object[] })
    | undefined;
  /** The content that the host ran before, which a rollback would need. */
  readonly previous?: string | undefined;
  readonly declined?: readonly Declined[];
  readonly trials?: TrialCount | undefined;
  readonly settings?: SettingsState | undefined;
}

/** The keys of the facts that a deployment gives, or that have changed with it. */
export function ownFactKeys(before: FactsSnapshot, after: FactsSnapshot): string[] {
  const keys = Object.keys({ ...before.all, ...after.all });
  return [...after.given, ...keys.filter((key) => before.all[key] !== after.all[key])];
}

export function withFacts(assignment: Assignment, keys: readonly string[]): Assignment {
  return { ...assignment, facts: [...new Set([...keys, ...assignment.facts])].slice(0, 2 * LIMITS.facts).sort() };
}
