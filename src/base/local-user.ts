import { readFileSync } from "node:fs";

function nameOfUid(uid: number): string | undefined {
  try {
    return new RegExp(`^([^:\\n]+):[^:\\n]*:${uid}:`, "m").exec(readFileSync("/etc/passwd", "utf8"))?.[1];
  } catch {
    return undefined;
  }
}

/**
 * Returns who runs this command, as the audit trail names them. Under sudo or doas, that is the user who ran sudo or
 * doas.
 */
export function localUser(): string {
  const { SUDO_USER, DOAS_USER, LOGNAME } = process.env;
  const uid = process.getuid?.() ?? 0;
  const name = SUDO_USER || DOAS_USER || nameOfUid(uid) || LOGNAME || String(uid);
  return `user:${name.replace(/[^\w.@$-]/g, "_").slice(0, 64)}`;
}
