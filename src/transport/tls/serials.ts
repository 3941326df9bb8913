// The serial of a built-in certificate is "RP1", its name's generation, and random bytes. Revoking a name raises
// its generation, which covers every certificate that it ever had with no list of them.
const MARK = "525031";

export function serialFor(generation: number, random: string): string {
  return `${MARK}${generation.toString(16).padStart(8, "0")}${random}`;
}

/** Starts the random part of an ephemeral host's serial. */
export const EPHEMERAL_MARK = "4550484D31";

/**
 * An ephemeral certificate is good only for as long as the server knows its name, so no record needs to outlive the
 * name.
 */
export function isEphemeral(serial: string): boolean {
  return isBuiltIn(serial) && serial.startsWith(EPHEMERAL_MARK, 14);
}

export function isBuiltIn(serial: string): boolean {
  return serial.length === 38 && serial.startsWith(MARK);
}

export function generationOf(serial: string): number {
  return isBuiltIn(serial) ? Number.parseInt(serial.slice(6, 14), 16) : 0;
}

const TICK_MS = 250;
const FIRST_TICK = Date.UTC(2026, 0);
const LAST_GENERATION = 0xffff_ffff - 0xf_ffff;

/**
 * Returns the generation to follow `known`. A ledger that was restored from a copy does not know the latest generation,
 * so the next one is also at least the present time, counted in ticks. That is above all earlier generations, as long
 * as no two revocations share a tick: see `tickOver`.
 */
export function nextGeneration(known: number): number {
  const byClock = Math.floor((Date.now() - FIRST_TICK) / TICK_MS);
  return byClock > known && byClock < LAST_GENERATION ? byClock : known + 1;
}

export function isAheadOfClock(generation: number): boolean {
  return FIRST_TICK + generation * TICK_MS > Date.now() + 3_600_000;
}

export function tickOver(): Promise<void> {
  return Bun.sleep(TICK_MS + 1 - (Date.now() % TICK_MS));
}
