export function isoTime(time: number | null | undefined): string | null {
  return time === null || time === undefined ? null : new Date(time).toISOString();
}

export function day(time: number | Date): string {
  return new Date(time).toISOString().slice(0, 10);
}

export const DAY_MS = 86_400_000;
