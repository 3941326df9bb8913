import { existsSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../base/errors.ts";
import { keepSecret } from "../base/secrets.ts";
import { type FleetValues, withFleetValues } from "../config/fleet-values.ts";
import type { Settings } from "../config/table.ts";
import { NODE_SETTINGS_FILE } from "../deploy/folders.ts";
import type { HeldValues } from "../deploy/host/held-values.ts";
import { NodeSettingsRecord } from "../deploy/settings/node-record.ts";
import { FLEET_VARIABLE, ON_TRIAL } from "../deploy/upgrade/watch-link.ts";

export const SET_ASIDE_FAULT = "the fleet's settings";
const NONE: FleetValues = { plain: {}, secret: {} };
/** A node that cannot start with its values keeps these, since without them it might not be reached to be mended. */
const LIFELINES = ["trust", "server", "serverName", "proxy"];

function narrowed({ plain, secret }: FleetValues, keeps: (key: string) => boolean): FleetValues {
  const part = (values: FleetValues["plain"]): FleetValues["plain"] =>
    Object.fromEntries(Object.entries(values).filter(([key]) => keeps(key)));
  return { plain: part(plain), secret: part(secret) };
}

export async function openValues(held: HeldValues | undefined): Promise<FleetValues> {
  return held ? (await import("../deploy/host/held-values.ts")).valuesOf(held) : NONE;
}

/** New values as they are tried. The trusted keys change only afterwards, since that stops the code of the old ones. */
export function asTried(next: FleetValues, before: FleetValues): FleetValues {
  const others = narrowed(next, (key) => key !== "trust");
  const trust = narrowed(before, (key) => key === "trust");
  return { plain: { ...others.plain, ...trust.plain }, secret: { ...others.secret, ...trust.secret } };
}

/** A client's settings: its own, with the values that it has from the fleet over them. */
export class FleetSettings {
  /** Why the node runs without most of the values that it holds, if it does. */
  setAside: string | undefined;
  readonly isOnTrial: boolean;
  private inForce = NONE;
  private read: { own: Settings; readonly record: NodeSettingsRecord } | undefined;

  constructor(
    readonly loadOwn: () => Promise<Settings>,
    told = process.env[FLEET_VARIABLE],
  ) {
    this.isOnTrial = told === ON_TRIAL;
    this.setAside = this.isOnTrial ? undefined : told;
  }

  /** These two are there once `load` has resolved. */
  get own(): Settings {
    return this.read?.own as Settings;
  }

  get record(): NodeSettingsRecord {
    return this.read?.record as NodeSettingsRecord;
  }

  get values(): FleetValues {
    return this.inForce;
  }

  get hasValues(): boolean {
    return Object.keys({ ...this.inForce.plain, ...this.inForce.secret }).length > 0;
  }

  use(values: FleetValues): void {
    keepSecret([this.inForce, values].flatMap(({ secret }) => Object.values(secret)));
    this.inForce = values;
  }

  /** Reads the client's own settings anew. Throws `UsageError`. */
  async load(): Promise<Settings> {
    const own = await this.loadOwn();
    if (this.read) this.read.own = own;
    else {
      this.read = { own, record: new NodeSettingsRecord(own.dir) };
      if (!own.localSettings) await this.chooseValues();
    }
    return withFleetValues(own, this.inForce);
  }

  private async chooseValues(): Promise<void> {
    const { held, trial } = this.record.state;
    const values = await openValues(held).catch((error) => {
      this.setAside ??= messageOf(error);
      return NONE;
    });
    if (this.isOnTrial) return this.use(asTried(await openValues(trial?.held), values));
    // A later version, which this one is about to hand over to, may know a key that this one does not.
    this.setAside ??= this.faultOf(values);
    const isSound = (key: string): boolean => !this.faultOf(narrowed(values, (each) => each === key));
    this.use(this.setAside ? narrowed(values, (key) => LIFELINES.includes(key) && isSound(key)) : values);
  }

  private faultOf(values: FleetValues): string | undefined {
    try {
      withFleetValues(this.own, values);
      return undefined;
    } catch (error) {
      return messageOf(error);
    }
  }
}

/** For a command beside the client: the settings that the client would start with. */
export async function withFleetSettings(own: Settings): Promise<Settings> {
  const hasAny = own.role === "client" && existsSync(join(own.dir, NODE_SETTINGS_FILE));
  return hasAny ? new FleetSettings(async () => own).load() : own;
}
