import { closeSync, openSync, readSync } from "node:fs";
import { UserError } from "../base/errors.ts";
import type { Addon } from "./revision.ts";

const HERE = `${process.platform}-${process.arch}`;
const ELF_MACHINES: Record<number, string> = { 3: "ia32", 40: "arm", 62: "x64", 183: "arm64" };
const MACH_CPUS: Record<number, string> = { 16777223: "x64", 16777228: "arm64" };

/** What a native library is built for, by its header. */
export function platformsOf(path: string): string[] {
  const descriptor = openSync(path, "r");
  const head = Buffer.alloc(20);
  readSync(descriptor, head);
  closeSync(descriptor);
  const magic = head.readUInt32BE();
  if (magic === 0x7f45_4c46) return [`linux-${ELF_MACHINES[head.readUInt16LE(18)] ?? "other"}`];
  if (magic === 0xcffa_edfe) return [`darwin-${MACH_CPUS[head.readUInt32LE(4)] ?? "other"}`];
  if (magic === 0xcafe_babe) return ["darwin-x64", "darwin-arm64"];
  return [head.toString("latin1", 0, 2) === "MZ" ? "windows" : "an unknown platform"];
}

/** In words, or nothing if every addon is built for this host. */
export function misfitOf(addons: readonly Addon[]): string | undefined {
  const misfit = addons.find(({ platforms }) => !platforms.includes(HERE));
  return (
    misfit &&
    `The native addon ${misfit.name} is built for ${misfit.platforms.join(" and ")}, and this host is ${HERE}. Install it for ${HERE}, and deploy again.`
  );
}

/** An addon may be loaded only by some later call, so this does not wait for that. Throws `UserError`. */
export function checkAddons(addons: readonly Addon[]): void {
  const misfit = misfitOf(addons.filter(({ optional }) => !optional));
  if (misfit) throw new UserError(misfit);
}
