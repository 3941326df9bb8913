const [SOL_SOCKET, SO_LINGER] = [1, 13];

type SetOption = (descriptor: number, level: number, name: number, value: Int32Array, size: number) => number;

let setOption: SetOption | undefined;

/** Bun has no way to set it, so the C library does. */
function load(): SetOption {
  const { dlopen } = require("bun:ffi") as typeof import("bun:ffi");
  const symbols = { setsockopt: { args: ["i32", "i32", "i32", "ptr", "u32"], returns: "i32" } } as const;
  return dlopen("libc.so.6", symbols).symbols.setsockopt;
}

/** While this is on, a process that is killed leaves its peer a reset, and not an end that would pass for a clean one. */
export function resetIfKilled(socket: object | undefined, on: boolean): void {
  const descriptor: unknown = socket && Reflect.get(socket, "fd");
  if (process.platform !== "linux" || typeof descriptor !== "number" || descriptor < 0) return;
  setOption ??= load();
  setOption(descriptor, SOL_SOCKET, SO_LINGER, Int32Array.of(Number(on), 0), 8);
}
