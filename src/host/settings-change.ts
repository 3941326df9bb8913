import { RELOADED } from "../app/reload.ts";
import { codeOf, ignore, messageOf, UserError } from "../base/errors.ts";
import { type FleetValues, withFleetValues } from "../config/fleet-values.ts";
import { type SettingName, type Settings, settingsOf } from "../config/table.ts";
import { readTrusted } from "../config/trust.ts";
import { Interrupted } from "../deploy/host/fetch.ts";
import type { HeldValues } from "../deploy/host/held-values.ts";
import type { SettingsProcess } from "../deploy/host/node-settings.ts";
import { Refused } from "../event/failure.ts";
import { forgetUserModules } from "../runtime/module-cache.ts";
import { clearFault } from "../telemetry/faults.ts";
import { asTried, type FleetSettings, openValues, SET_ASIDE_FAULT } from "./fleet-settings.ts";
import { checkStart, reachServer } from "./start-check.ts";

/** What a change of settings needs of the running client. */
export interface AdjustableClient {
  /** Reloads the parts that these settings belong to. Resolves with why any has stayed as it was. */
  adjust(next: Settings, names: readonly SettingName[]): Promise<string[]>;
  /** The ids of the addresses that it listens on. */
  listening(): readonly string[];
}

/** Checks new values from the fleet, and puts those that need no restart in force. */
class SettingsChange {
  private beforeTrial: FleetValues | undefined;

  constructor(
    private readonly fleet: FleetSettings,
    private readonly client: AdjustableClient,
  ) {}

  async check(held: HeldValues): ReturnType<SettingsProcess["check"]> {
    const values = await openValues(held);
    if (!readTrusted(withFleetValues(this.fleet.own, values).trust).size)
      throw new UserError("These settings would leave this host with no key to trust.");
    const changed = this.changedBy(values).filter((name) => name !== "trust");
    if (!changed.length) return "nothing";
    if (changed.every((name) => RELOADED.includes(name))) return "reload";
    await this.checkRestart(values, changed);
    return "restart";
  }

  async tryOut(held: HeldValues): Promise<void> {
    this.beforeTrial = this.fleet.values;
    await this.apply(asTried(await openValues(held), this.fleet.values));
  }

  async undo(): Promise<void> {
    if (this.beforeTrial) await this.apply(this.beforeTrial);
  }

  async keep(held: HeldValues): Promise<void> {
    this.fleet.setAside = undefined;
    clearFault(SET_ASIDE_FAULT);
    await this.apply(await openValues(held));
  }

  private changedBy(values: FleetValues): SettingName[] {
    const { own } = this.fleet;
    const now = withFleetValues(own, this.fleet.values);
    const next = withFleetValues(own, values);
    return settingsOf("client").filter((name) => !Bun.deepEquals(now[name], next[name]));
  }

  private async apply(values: FleetValues): Promise<void> {
    const changed = this.changedBy(values);
    this.fleet.use(values);
    const refused = await this.client.adjust(withFleetValues(this.fleet.own, values), changed);
    if (refused.length) throw new UserError(refused.join("\n"));
  }

  /** Most mistakes show here, before anything has been interrupted. */
  private async checkRestart(values: FleetValues, changed: readonly SettingName[]): Promise<void> {
    const listening = this.client.listening();
    // The restart will read the host's own files again, and so would a way back.
    const readOwn = async (): Promise<Settings> => {
      forgetUserModules();
      return this.fleet.loadOwn();
    };
    const own = await readOwn().catch((error) => Promise.reject(cannotStart(error)));
    const present = withFleetValues(own, this.fleet.values);
    const failure = await checkStart(present, { listening, loadHandler: "unless-isolated" }).then(ignore, cannotStart);
    const hasNewCode = changed.includes("handler") || changed.includes("isolate");
    const fault =
      failure ??
      (await checkStart(withFleetValues(own, values), { listening, loadHandler: hasNewCode ? "always" : "never" }).then(
        ignore,
        (error) => new UserError(`The client would not work with these settings. ${messageOf(error)}`),
      ));
    if (!fault) return;
    // A server that is down says nothing of the settings.
    await reachServer(present).catch((error) => {
      if (codeOf(error) !== "full" && !failure) throw new Interrupted("The server cannot be reached.");
    });
    throw fault;
  }
}

function cannotStart(error: unknown): Refused {
  return new Refused("Conflict", `This client could not start again, so it was left running. ${messageOf(error)}`);
}

export function settingsProcessOf(
  fleet: FleetSettings,
  client: AdjustableClient,
): Omit<SettingsProcess, "restart" | "accepted" | "fail"> {
  const change = new SettingsChange(fleet, client);
  return {
    record: fleet.record,
    refusal: fleet.own.localSettings
      ? "This host has --local-settings, and so takes no settings for itself."
      : undefined,
    isOnTrial: fleet.isOnTrial,
    isSetAside: () => !!fleet.setAside,
    check: (held) => change.check(held),
    tryOut: (held) => change.tryOut(held),
    undo: () => change.undo(),
    keep: (held) => change.keep(held),
  };
}
