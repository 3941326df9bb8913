import { statSync } from "node:fs";
import { resolve } from "node:path";
import { messageOf, UsageError, UserError } from "../../base/errors.ts";
import * as kinds from "../../config/kinds.ts";
import type { DeployPlan, PlannedFleet } from "../../deploy/hub/plan.ts";
import { readSigningKey, type SigningKey } from "../../deploy/keys.ts";
import { type SignedEntry, SignerRecord } from "../../deploy/signer/record.ts";
import { fingerprintOfFleet, MOST_AUTHORITIES } from "../../deploy/statement.ts";
import { earlierFleets, signersOf } from "../../rotation/succession.ts";
import { hideVariables } from "../../runtime/environment.ts";
import type { Input, Option } from "../command.ts";
import { out } from "../output.ts";

const SIGN: kinds.Kind<string> = { hint: "FILE", parse: String };
const FLEET: kinds.Kind<string> = {
  hint: "FINGERPRINT",
  parse(raw): string {
    const given = String(raw).trim().toLowerCase();
    if (/^[\da-f]{32}$/.test(given)) return given;
    throw new kinds.ValueError(
      "expected the 32 hexadecimal digits of `fleet`, from `restpipe identity show` on the server",
    );
  },
};

export const SIGNER_OPTIONS = {
  sign: { kind: SIGN, help: "The key from `restpipe keygen`", defaultText: "RP_SIGN, which may hold the key itself" },
  fleet: {
    kind: FLEET,
    help: "Sign only for this fleet, as `identity show` names it on the server",
    defaultText: "RP_FLEET, or as last time",
  },
} satisfies Record<string, Option>;

function givenKeyOf(input: Input): string | undefined {
  return input.get("sign", SIGN) ?? (process.env.RP_SIGN || undefined);
}

/** The record is found by the key only where the user has no home. */
export function signerRecordOf(input: Input): SignerRecord {
  const given = givenKeyOf(input);
  const path = given && !given.includes("PRIVATE KEY") ? resolve(kinds.withHome(given)) : undefined;
  return new SignerRecord(path && statSync(path, { throwIfNoEntry: false })?.isFile() ? path : undefined);
}

/** The one who signs: their key, and their record of what they have signed. */
export class CodeSigner {
  /** A dry run needs none. */
  readonly key: SigningKey | undefined;
  readonly record: SignerRecord;
  private readonly stated: string | undefined;

  /** Throws `UserError`. */
  constructor(input: Input) {
    const given = givenKeyOf(input);
    if (given === undefined && !input.get("dryRun", kinds.flag))
      throw new UsageError(
        "Missing --sign FILE, or RP_SIGN.\n`restpipe keygen ops.key` makes a key, and prints the public key that hosts take with --trust.",
      );
    this.key = given === undefined ? undefined : readSigningKey(given);
    this.record = signerRecordOf(input);
    // An empty one is refused, since that is what a CI job gets for a variable that nobody has set.
    if (process.env.RP_FLEET !== undefined) input.flags.fleet ??= process.env.RP_FLEET;
    this.stated = input.get("fleet", FLEET);
    // The code is loaded here to be described, and is not to see these.
    hideVariables(["RP_HTTP_TOKEN"], ["RP_SIGN"]);
  }

  /**
   * Throws `UserError` unless the server's CAs are those that were stated or that it had before, or this signer's own key
   * has replaced those by them. Returns the plan with the CAs that came before.
   */
  checkFleet<Plan extends PlannedFleet>(front: string, plan: Plan): Plan & Pick<DeployPlan, "formerFleet"> {
    const { fleet, lineage } = plan;
    if (!Array.isArray(fleet) || !fleet.length || fleet.length > MOST_AUTHORITIES)
      throw new UserError("The server did not name the CAs of its fleet.");
    const earlier = earlierFleets(fleet, lineage, () => true);
    // A dry run has no key, and signs nothing.
    const vouched = earlierFleets(fleet, lineage, (each) => !this.key || signersOf(each).includes(this.key.publicKey));
    this.checkAgainst(front, fleet, [fleet, ...vouched].map(fingerprintOfFleet));
    const followed = this.stated === fingerprintOfFleet(fleet) ? earlier : vouched;
    for (const before of this.key ? followed : []) this.record.followFleet(before, fleet);
    return { ...plan, formerFleet: earlier.flat() };
  }

  /** `fingerprints` are those by which the fleet may be known. */
  private checkAgainst(front: string, fleet: readonly string[], fingerprints: readonly string[]): void {
    const claimed = fingerprintOfFleet(fleet);
    if (this.stated && !fingerprints.includes(this.stated))
      throw new UserError(
        `The server at ${front} gives the fleet ${claimed}, and --fleet says ${this.stated}. Nothing was signed.`,
      );
    const expected = this.stated ? undefined : this.record.expectedAt(front, fleet);
    if (!expected || fingerprints.includes(fingerprintOfFleet(expected))) return;
    const added = fleet.filter((key) => !expected.includes(key)).length;
    const lost = expected.filter((key) => !fleet.includes(key)).length;
    throw new UserError(
      `The server at ${front} gives the fleet ${claimed}, and this machine knows it as ${fingerprintOfFleet(expected)}: it has ${added} new CA(s), and lacks ${lost}. Nothing was signed, since the signature would be good on the hosts of any CA that it names.\nIf you have changed the CAs or set up a new server, run \`restpipe identity show\` there, and give its fleet with --fleet.`,
    );
  }

  /** Whether nothing but the server's own word says that this is the fleet that the user means. */
  isFirstUse(front: string, { fleet, transient }: Pick<DeployPlan, "fleet" | "transient">): boolean {
    return !transient && !this.stated && !this.record.expectedAt(front, fleet);
  }

  /** Call it just before the first signature. Throws `UserError`. */
  rememberFleet(front: string, { fleet, transient }: Pick<DeployPlan, "fleet" | "transient">): void {
    if (!transient) this.record.rememberFleet(front, fleet);
  }
}

/** Notes how a rollout has ended. That it cannot be noted does not undo the rollout. */
export function noteFate(
  record: SignerRecord,
  fleet: readonly string[],
  name: string,
  sequence: number,
  fate: SignedEntry["fate"],
): void {
  try {
    record.change(fleet, name, (entries) =>
      entries.map((entry) => (entry.sequence === sequence && entry.fate !== "withdrawn" ? { ...entry, fate } : entry)),
    );
  } catch (error) {
    out.info(`The record of what was signed is not up to date. ${messageOf(error)}`);
  }
}
