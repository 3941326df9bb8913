// Extended attributes, for which Bun has no call. Only Linux's are read.

/** The kernel's bound on a value, and on the list of names. */
const MOST_BYTES = 64 * 1024;

function open() {
  const { dlopen } = require("bun:ffi") as typeof import("bun:ffi");
  return dlopen("libc.so.6", {
    llistxattr: { args: ["ptr", "ptr", "usize"], returns: "i64" },
    lgetxattr: { args: ["ptr", "ptr", "ptr", "usize"], returns: "i64" },
    fsetxattr: { args: ["i32", "ptr", "ptr", "usize", "i32"], returns: "i32" },
    fremovexattr: { args: ["i32", "ptr"], returns: "i32" },
  }).symbols;
}

let libc: ReturnType<typeof open> | undefined;

function terminated(text: string | Buffer): Buffer {
  return Buffer.concat([typeof text === "string" ? Buffer.from(text, "latin1") : text, Buffer.of(0)]);
}

/** A file's attributes by name. One that this user may not read has no value. */
export function attributesOf(path: Buffer): Map<string, Buffer | undefined> {
  const attributes = new Map<string, Buffer | undefined>();
  if (process.platform !== "linux") return attributes;
  libc ??= open();
  const room = Buffer.allocUnsafe(MOST_BYTES);
  const listed = Math.max(0, Number(libc.llistxattr(terminated(path), room, room.length)));
  for (const name of room.toString("latin1", 0, listed).split("\0").filter(Boolean)) {
    const size = Number(libc.lgetxattr(terminated(path), terminated(name), room, room.length));
    attributes.set(name, size < 0 ? undefined : Buffer.from(room.subarray(0, size)));
  }
  return attributes;
}

/** Returns whether the file has it now. */
export function setAttribute(descriptor: number, name: string, value: Buffer): boolean {
  libc ??= open();
  return libc.fsetxattr(descriptor, terminated(name), terminated(value), value.length, 0) === 0;
}

export function removeAttribute(descriptor: number, name: string): void {
  if (process.platform !== "linux") return;
  libc ??= open();
  libc.fremovexattr(descriptor, terminated(name));
}
