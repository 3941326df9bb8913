import { messageOf } from "../base/errors.ts";
import { log } from "../telemetry/log.ts";

const AF_UNIX = 1;
const SOCK_DGRAM = 2;

const { NOTIFY_SOCKET: target, WATCHDOG_USEC, WATCHDOG_PID = process.pid } = process.env;

/** How long systemd waits for a sign of life before it ends the process, if it does. */
export const WATCHDOG_MS: number | undefined =
  (target && Number(WATCHDOG_PID) === process.pid && Number(WATCHDOG_USEC) / 1000) || undefined;

async function openLibc() {
  const { dlopen } = await import("bun:ffi");
  const symbols = {
    socket: { args: ["i32", "i32", "i32"], returns: "i32" },
    sendto: { args: ["i32", "ptr", "usize", "i32", "ptr", "u32"], returns: "i64" },
    close: { args: ["i32"], returns: "i32" },
  } as const;
  // musl's loader takes any name that starts with "libc." for itself.
  return dlopen("libc.so.6", symbols).symbols;
}

let opened: ReturnType<typeof openLibc> | undefined;

/** Bun has no unix datagram socket, so the C library sends it. */
async function send(path: string, message: string): Promise<void> {
  opened ??= openLibc();
  const libc = await opened;
  // A leading "@" stands for the NUL of an abstract address.
  const address = Buffer.concat([
    new Uint8Array(new Uint16Array([AF_UNIX]).buffer),
    Buffer.from(path.replace(/^@/, "\0")),
  ]);
  const bytes = Buffer.from(message);
  const descriptor = libc.socket(AF_UNIX, SOCK_DGRAM, 0);
  const sent = libc.sendto(descriptor, bytes, bytes.length, 0, address, address.length);
  libc.close(descriptor);
  if (sent < 0) throw new Error(`nothing listens on ${path}`);
}

/** sd_notify(3). Does nothing outside systemd. */
export async function notify(...assignments: string[]): Promise<void> {
  if (target)
    await send(target, assignments.join("\n")).catch((error) =>
      log.warn(`Cannot report to systemd: ${messageOf(error)}`),
    );
}

/** From the event loop, so that a thread that is held for good is noticed. */
export function feedWatchdog(): void {
  if (WATCHDOG_MS) setInterval(() => void notify("WATCHDOG=1"), WATCHDOG_MS / 8).unref();
}
