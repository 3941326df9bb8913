import { codeOf, messageOf, UserError } from "../base/errors.ts";

const CAUSES: Record<string, string> = {
  EADDRINUSE: "something else is listening there",
  EACCES: "permission was denied",
  EADDRNOTAVAIL: "this host has no such address",
};

/** A failure to listen. `flag` is the flag that chose the address. */
export class BindError extends UserError {
  constructor(
    readonly error: unknown,
    readonly where: string,
    readonly flag: string,
  ) {
    const cause = CAUSES[codeOf(error)] ?? messageOf(error);
    super(`Cannot listen on ${where}: ${cause}.\nChoose another address with ${flag}.`);
  }
}
