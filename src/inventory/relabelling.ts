import { kindOf, messageOf, UserError } from "../base/errors.ts";
import { Gate } from "../base/gate.ts";
import { inSlices, mapInSlices } from "../base/slices.ts";
import type { Ledger } from "../storage/ledger.ts";
import { readVersioned, versioned } from "../storage/versioned.ts";
import type { Audit } from "../telemetry/audit-entry.ts";
import type { ClientLabels, LabelChanges } from "./labels.ts";

/** One transaction writes about this many labels, so that calls and other changes get their turns in between. */
const LABELS_AT_ONCE = 150;
const RESUME_MS = 2000;

/** A large change that has been accepted. It is stored first, so that one that is cut short can be finished. */
interface LabelIntent {
  readonly clients: readonly string[];
  readonly changes: readonly (readonly [key: string, value: string | null])[];
  readonly by: string;
  /** A client that has been forgotten since this time is left out. */
  readonly at: number;
}

// The intent is a row of the registers' table, of a kind that no server shares and that earlier releases pass over.
const SAVE_INTENT = "INSERT OR REPLACE INTO registers VALUES ('relabel', '', ?, 0, 0)";
const READ_INTENT = "SELECT value FROM registers WHERE kind = 'relabel'";
const ERASE_INTENT = "DELETE FROM registers WHERE kind = 'relabel'";

/** An operator's change of labels. However many clients it covers, it takes effect for all at once, and holds up nothing else. */
export class Relabelling {
  /** Large changes go one at a time. */
  private readonly turn = new Gate(1, 100);

  /** `audit` writes its entry in the transaction that is open. */
  constructor(
    private readonly ledger: Ledger,
    private readonly labels: ClientLabels,
    private readonly audit: Audit,
  ) {}

  /** Call it within a transaction, for a few clients. Throws `UserError`. */
  changeNow(clients: readonly string[], changes: LabelChanges, by: string): void {
    this.noteChanges(clients, changes, by);
    this.labels.change(clients, changes);
  }

  /** It is on the disk and in force when this resolves. Throws `UserError`. */
  async change(clients: readonly string[], changes: LabelChanges, by: string): Promise<void> {
    if (clients.length * changes.size <= LABELS_AT_ONCE)
      return this.ledger.commit(() => this.changeNow(clients, changes, by));
    const intent = { clients, changes: [...changes], by, at: Date.now() };
    await this.inTurn(async () => {
      await this.finishStored();
      await mapInSlices(clients, (client) => this.labels.checkRoom(client, changes));
      await this.ledger.commit(() => this.ledger.database().query(SAVE_INTENT).run(versioned(intent)));
      await this.carryOut(intent).catch((error) => {
        const outlook = "The change is stored, and the server finishes it when it can.";
        this.resumeLater();
        throw new UserError(`${messageOf(error)}\n${outlook}`, kindOf(error));
      });
    });
  }

  /** Finishes a change that a crash or a full disk has cut short, if there is one. It tries again until it has. */
  async resume(): Promise<void> {
    if (!this.ledger.isClosed) await this.inTurn(() => this.finishStored()).catch(() => this.resumeLater());
  }

  private resumeLater(): void {
    setTimeout(() => void this.resume(), RESUME_MS).unref();
  }

  private async inTurn(work: () => Promise<void>): Promise<void> {
    if ((await this.turn.enter()) !== "entered")
      throw new UserError("Too many changes of labels are waiting.", "locked");
    try {
      await work();
    } finally {
      this.turn.leave();
    }
  }

  private storedIntent(): LabelIntent | undefined {
    const row = this.ledger.database().query<{ value: string }, []>(READ_INTENT).get();
    return readVersioned(row?.value ?? null);
  }

  private async finishStored(): Promise<void> {
    const intent = this.storedIntent();
    if (!intent) return;
    // A label that is as new as the intent has been written by it, or by a later change, which must stand.
    const isDone = (client: string): boolean =>
      intent.changes.some(([key]) => (this.labels.register.get(`${key} ${client}`)?.stamp ?? 0) >= intent.at);
    const left = await mapInSlices(intent.clients, (client) => (isDone(client) ? [] : client));
    await this.carryOut({ ...intent, clients: left.flat() });
  }

  private async carryOut({ clients, changes: pairs, by, at }: LabelIntent): Promise<void> {
    const { ledger, labels } = this;
    const changes = new Map(pairs);
    for await (const slice of inSlices(clients, Math.ceil(LABELS_AT_ONCE / changes.size))) {
      await ledger.ready();
      if (ledger.isClosed) throw new UserError("The server is stopping.", "closed");
      const remaining = slice.filter((client) => ledger.cutoffOf(client) < at);
      labels.writePart(remaining, changes, () => this.noteChanges(remaining, changes, by));
    }
    await ledger.commit(() => ledger.database().query(ERASE_INTENT).run());
    labels.putInForce();
  }

  /** Each client whose stored labels it changes gets an entry in the audit trail. */
  private noteChanges(clients: readonly string[], changes: LabelChanges, by: string): void {
    for (const client of clients) {
      const stored = (key: string): string | null => this.labels.register.get(`${key} ${client}`)?.value ?? null;
      const news = [...changes].filter(([key, value]) => stored(key) !== value);
      const detail = news.map(([key, value]) => (value ? `${key}=${value}` : `${key}-`)).join(",");
      if (detail) this.audit({ action: "label", by, client, detail });
    }
  }
}
