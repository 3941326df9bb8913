import { codeOf, messageOf, UserError } from "../base/errors.ts";

export function explainBindError(error: unknown, where: string, flag: string): UserError {
  const causes: Record<string, string> = {
    EADDRINUSE: "something else is listening there",
    EACCES: "permission was denied",
    EADDRNOTAVAIL: "this host has no such address",
  };
  return new UserError(
    `Cannot listen on ${where}: ${causes[codeOf(error)] ?? messageOf(error)}.\nChoose another address with ${flag}.`,
  );
}
