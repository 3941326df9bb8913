import { messageOf, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { fitsNamesOf } from "../../base/selector.ts";
import { Refused } from "../../event/failure.ts";
import { log } from "../../telemetry/log.ts";
import type { Declined, Holding, Order, TakeOrder } from "../messages.ts";
import { readDeclined } from "../messages.ts";
import type { DeployStatement, Signed } from "../statement.ts";
import { deploymentOf, kindOfName } from "../statement.ts";
import { Interrupted } from "./fetch.ts";
import type { HostParts } from "./parts.ts";
import { distrustOf } from "./trust.ts";

/** If the host has gone down this often during one attempt, the attempt may be the cause. */
export const MOST_TRIALS = 3;

/** The statement with the highest sequence that a host has taken under one name. */
export interface Taken {
  readonly key: string;
  readonly sequence: number;
  readonly signed: Signed;
}

export interface Attempt
  extends Taken,
    Pick<TakeOrder, "variant" | "grant" | "orWith" | "countsFrom">,
    Pick<DeployStatement, "entries" | "replaces"> {
  readonly content: string;
  /** Whether an upgrade may be to a version older than the one that the host runs. */
  readonly older: boolean;
  readonly settle: number;
  readonly selectedSince: number;
  readonly stop: AbortController;
  trial: boolean;
  /** It has been recorded as taken, and is only being put in force. */
  isKept?: boolean;
}

export function takenOf({ key, sequence, signed }: Taken): Taken {
  return { key, sequence, signed };
}

function tracksOf(taken: Taken | undefined): string | undefined {
  return taken && (JSON.parse(taken.signed.text) as DeployStatement).tracks;
}

/** What a deployment and an upgrade share on a host: which statement it is trying, and which it has declined. */
export class Attempts {
  current: Attempt | undefined;
  declined: readonly Declined[];

  constructor(
    private readonly name: string,
    private readonly host: Pick<HostParts, "trust" | "name">,
    declined: unknown,
  ) {
    this.declined = readDeclined(declined);
  }

  /**
   * The declined statements that count against their revision, and so are kept through a restart or a change of keys.
   */
  get verdicts(): Declined[] {
    return this.declined.filter(({ counts }) => counts);
  }

  get busy(): Holding["busy"] {
    return this.current && { sequence: this.current.sequence, trial: this.current.trial };
  }

  /**
   * Acts on an order, and ends any other attempt. Returns the attempt to pursue, if the order begins one. If `obstacle`
   * is given, every statement is refused with that reason.
   */
  begin(order: Order, taken: Taken | undefined, obstacle: string | undefined): Attempt | undefined {
    if (order.action === "take" && order.sequence === this.current?.sequence) return undefined;
    this.abort();
    if (order.action !== "take") return undefined;
    try {
      const attempt = this.attemptAt(order, taken);
      if (obstacle) throw new UserError(obstacle);
      this.current = attempt;
    } catch (error) {
      this.decline(order, messageOf(error), false);
    }
    return this.current;
  }

  /**
   * Verifies an order that only renews the statement for the content that the host `runs`. Returns nothing if it runs
   * another, is trying one, or refuses the statement.
   */
  renewal(order: TakeOrder, taken: Taken | undefined, runs: string | null): Attempt | undefined {
    try {
      const attempt = this.attemptAt(order, taken);
      return attempt.content === runs && !this.current ? attempt : undefined;
    } catch (error) {
      this.decline(order, messageOf(error), false);
      return undefined;
    }
  }

  /** Throws unless the host may take the order's statement. */
  attemptAt(order: TakeOrder, taken: Taken | undefined): Attempt {
    const { signed, sequence, variant, grant, orWith, countsFrom } = order;
    const { content, older, entries, replaces } = this.verified(signed, sequence, taken);
    return {
      key: signed.key,
      sequence,
      signed,
      content,
      older: !!older,
      entries,
      variant,
      grant,
      orWith,
      countsFrom,
      replaces,
      settle: Math.min(Number(order.settle) || 0, LIMITS.settleSeconds),
      selectedSince: Number(order.selectedSince) || sequence,
      stop: new AbortController(),
      trial: false,
    };
  }

  /** Returns whether the error is a verdict on the revision. */
  end(attempt: Attempt, error?: unknown): boolean {
    const verdict = error !== undefined && !attempt.stop.signal.aborted && !(error instanceof Interrupted);
    if (verdict) this.decline(attempt, messageOf(error), !(error instanceof Refused));
    else if (error) log.debug(`The attempt at ${this.name} is over: ${messageOf(error)}`);
    if (this.current === attempt) this.current = undefined;
    return verdict;
  }

  /**
   * Called at a start, a reload or a change of keys. A refusal may then no longer hold, and the present attempt may no
   * longer be allowed.
   */
  review(): void {
    this.declined = this.verdicts;
    const { current } = this;
    if (!current || current.isKept || this.host.trust.last.has(current.key)) return;
    this.abort();
    this.decline(current, distrustOf(current.key).message, false);
  }

  abort(): void {
    this.current?.stop.abort(new Interrupted("The attempt was called off."));
    this.current = undefined;
  }

  decline({ sequence, variant }: Pick<Declined, "sequence" | "variant">, cause: string, counts: boolean): void {
    // Tracks share a sequence. A host that forgot one track's failure for another's would be sent between them for ever.
    const others = this.declined.filter((each) => each.sequence !== sequence || each.variant !== variant);
    this.declined = readDeclined([{ sequence, cause, counts, variant }, ...others]);
    const news =
      kindOfName(this.name) === "settings"
        ? `New settings of ${deploymentOf(this.name)} were not taken`
        : `A revision of the deployment ${this.name} was not taken`;
    log.warn(news, { deployment: deploymentOf(this.name), detail: cause });
  }

  /**
   * Returns the statement that was signed. Throws unless it is trusted, is for this name and sequence, and is no older
   * than what the host has taken.
   */
  private verified(signed: Signed, sequence: number, taken: Taken | undefined): DeployStatement {
    const statement = this.host.trust.open(signed, kindOfName(this.name));
    if (statement.name !== this.name || statement.sequence !== sequence)
      throw new UserError(
        `The statement was signed for something else: ${statement.name}, sequence ${statement.sequence}.`,
      );
    const { track, tracks } = statement;
    if (track && !fitsNamesOf(track.to, this.host.name()))
      throw new UserError(`The statement was signed for other hosts: ${track.to}.`);
    // The statements of one change have one sequence, and a host may go from any of them to another.
    const isOfSameChange = signed.text === taken?.signed.text || (!!tracks && tracks === tracksOf(taken));
    const fix =
      statement.kind === "settings"
        ? `Set the values that you want with \`restpipe set ${deploymentOf(this.name)}\`.`
        : "Deploy the version that you want from its files.";
    if (taken && (sequence < taken.sequence || (sequence === taken.sequence && !isOfSameChange)))
      throw new UserError(
        `This host has taken sequence ${taken.sequence}, and does not go back to the older ${sequence}. ${fix}`,
      );
    return statement;
  }
}
