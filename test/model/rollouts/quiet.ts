import { afterEach, beforeEach, jest } from "bun:test";

/** Gives each test of a file a fake clock. */
export function useFakeClock() {
  beforeEach(() => void jest.useFakeTimers());
  afterEach(() => {
    jest.useRealTimers();
    jest.restoreAllMocks();
  });
}

export function silence(log) {
  for (const level of Object.keys(log)) jest.spyOn(log, level).mockImplementation(() => {});
}
