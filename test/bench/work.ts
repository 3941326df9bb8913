// What every contestant answers with.
export const SMALL = { time_from_server: 1_766_300_000.123456 };
export const SMALL_TEXT = JSON.stringify(SMALL);
export const MEDIUM_BYTES = 64 * 1024;
export const BIG_BYTES = 2 ** 30;
export const SMALL_BYTES = SMALL_TEXT.length;
export const TENTH_BYTES = Math.round(BIG_BYTES / 10);
