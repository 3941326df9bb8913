import type { Server } from "node:http";

/** Frees the server's address. Unlike `close`, it goes on serving every connection that it has, the idle ones too. */
export function stopAccepting(server: Server): void {
  const parts = Object.getOwnPropertySymbols(server).map((symbol) => Reflect.get(server, symbol));
  parts.find((part) => typeof part?.stop === "function").stop(false);
}
