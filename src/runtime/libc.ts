// What Bun has no call for. musl's loader takes any name that starts with "libc." for itself.

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const SOL_SOCKET = 1;
const SO_SNDBUF = 7;
const SO_RCVBUF = 8;
const SO_LINGER = 13;
/** `IP_RECVERR` and `IPV6_RECVERR`, each after its level. */
const RECEIVE_ERRORS = [
  [0, 11],
  [41, 25],
] as const;
const F_GETFL = 3;
const F_SETFL = 4;
const F_SETOWN = 8;
const F_SETSIG = 10;
const O_ASYNC = 0o20000;
const SIGKILL = 9;

function open() {
  const { dlopen } = require("bun:ffi") as typeof import("bun:ffi");
  return dlopen("libc.so.6", {
    socket: { args: ["i32", "i32", "i32"], returns: "i32" },
    setsockopt: { args: ["i32", "i32", "i32", "ptr", "u32"], returns: "i32" },
    sendto: { args: ["i32", "ptr", "usize", "i32", "ptr", "u32"], returns: "i64" },
    fcntl: { args: ["i32", "i32", "i32"], returns: "i32" },
    linkat: { args: ["i32", "ptr", "i32", "ptr", "i32"], returns: "i32" },
    setenv: { args: ["ptr", "ptr", "i32"], returns: "i32" },
    close: { args: ["i32"], returns: "i32" },
  }).symbols;
}

let libc: ReturnType<typeof open> | undefined;

/** While this is on, a process that is killed leaves its peer a reset, and not an end that would pass for a clean one. */
export function resetIfKilled(socket: object | undefined, on: boolean): void {
  const descriptor: unknown = socket && Reflect.get(socket, "fd");
  if (process.platform !== "linux" || typeof descriptor !== "number" || descriptor < 0) return;
  libc ??= open();
  libc.setsockopt(descriptor, SOL_SOCKET, SO_LINGER, Int32Array.of(Number(on), 0), 8);
}

/** The kernel gives no more than `net.core.wmem_max` allows. */
export function widenSendBuffer(descriptor: number, bytes: number): void {
  if (process.platform !== "linux") return;
  libc ??= open();
  libc.setsockopt(descriptor, SOL_SOCKET, SO_SNDBUF, Int32Array.of(bytes), 4);
}

/** Likewise, up to `net.core.rmem_max`. */
export function widenReceiveBuffer(socket: object, bytes: number): void {
  if (process.platform !== "linux") return;
  libc ??= open();
  libc.setsockopt(Reflect.get(socket, "fd"), SOL_SOCKET, SO_RCVBUF, Int32Array.of(bytes), 4);
}

/** The runtime asks for ICMP errors. On a socket that many peers share, each would fail the next send, to whomever that goes. */
export function ignoreIcmpErrors(socket: object): void {
  if (process.platform !== "linux") return;
  libc ??= open();
  for (const [level, option] of RECEIVE_ERRORS)
    libc.setsockopt(Reflect.get(socket, "fd"), level, option, Int32Array.of(0), 4);
}

/** With the flag for a directory, it opens a file that has no name, and so is gone if the process dies. Only on Linux. */
export const NAMELESS = 0o20000000;

/** Gives such a file its name. */
export function nameFile(descriptor: number, path: Buffer): boolean {
  const AT_FDCWD = -100;
  const AT_SYMLINK_FOLLOW = 0x400;
  libc ??= open();
  const from = Buffer.from(`/proc/self/fd/${descriptor}\0`);
  const to = Buffer.concat([path, Buffer.of(0)]);
  return libc.linkat(AT_FDCWD, from, AT_FDCWD, to, AT_SYMLINK_FOLLOW) === 0;
}

/** Sets a variable for `getenv`, which does not see what is assigned to `process.env`. */
export function setNativeVariable(name: string, value: string): void {
  if (process.platform !== "linux") return;
  libc ??= open();
  libc.setenv(Buffer.from(`${name}\0`), Buffer.from(`${value}\0`), 1);
}

/** To a unix socket. A leading "@" stands for the NUL of an abstract address. Returns false if nothing listens. */
export function sendDatagram(path: string, message: string): boolean {
  libc ??= open();
  const address = Buffer.concat([
    new Uint8Array(Uint16Array.of(AF_UNIX).buffer),
    Buffer.from(path.replace(/^@/, "\0")),
  ]);
  const bytes = Buffer.from(message);
  const descriptor = libc.socket(AF_UNIX, SOCK_DGRAM, 0);
  const sent = libc.sendto(descriptor, bytes, bytes.length, 0, address, address.length);
  libc.close(descriptor);
  return sent >= 0;
}

/**
 * Has the kernel kill this process's whole group as soon as the other end of this socket closes, even if the thread is
 * held. Nothing may ever be written to the socket, since that sends the signal too. It does nothing but on Linux.
 */
export function killGroupOnHangUp(descriptor: number): void {
  if (process.platform !== "linux") return;
  libc ??= open();
  libc.fcntl(descriptor, F_SETOWN, -process.pid);
  libc.fcntl(descriptor, F_SETSIG, SIGKILL);
  libc.fcntl(descriptor, F_SETFL, libc.fcntl(descriptor, F_GETFL, 0) | O_ASYNC);
}
