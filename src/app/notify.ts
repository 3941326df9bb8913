import { sendDatagram } from "../runtime/libc.ts";
import { log } from "../telemetry/log.ts";

const { NOTIFY_SOCKET: target, WATCHDOG_USEC, WATCHDOG_PID = process.pid } = process.env;

/** How long systemd waits for a sign of life before it ends the process, if it does. */
export const WATCHDOG_MS: number | undefined =
  (target && Number(WATCHDOG_PID) === process.pid && Number(WATCHDOG_USEC) / 1000) || undefined;

/** sd_notify(3). Does nothing outside systemd. */
export function notify(assignment: string): void {
  if (target && !sendDatagram(target, assignment)) log.warn(`Cannot report to systemd: nothing listens on ${target}`);
}

/** It feeds systemd's watchdog from the event loop, so that a thread that is held for good is noticed. */
export function feedWatchdog(): void {
  if (WATCHDOG_MS) setInterval(() => notify("WATCHDOG=1"), WATCHDOG_MS / 8).unref();
}
