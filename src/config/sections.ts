import { UsageError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { suggest } from "./suggest.ts";
import { entriesFor, settingsOf } from "./table.ts";

type Values = Record<string, unknown>;

const ROLES: readonly Role[] = ["server", "client"];

/**
 * Says whether a key is a role's section. If `server` holds text or a list, it is instead the client's setting of that
 * name.
 */
function isSection(key: string, value: unknown): value is Values | null {
  return ROLES.includes(key as Role) && typeof value === "object" && !Array.isArray(value);
}

function checkSection(role: Role, section: Values, shared: Values, path: string): void {
  const names: string[] = settingsOf(role).filter((name) => name !== "config");
  for (const key of Object.keys(section)) {
    const setting = entriesFor(role).find(([name]) => name === key)?.[1];
    if (setting?.only && setting.only !== role)
      throw new UsageError(
        `${path} has "${key}" in its [${role}] section, but only a ${setting.only} has that setting.`,
      );
    if (!names.includes(key))
      throw new UsageError(`${path} has the unknown key "${key}" in its [${role}] section.${suggest(key, names)}`);
    // Letting the section's list replace the one at the top would silently drop rules or mounts.
    if (setting?.kind.repeats && key in shared)
      throw new UsageError(`${path} has "${key}" both at its top and in its [${role}] section. Put the two together.`);
  }
}

/** Returns a file's values for one role: those at its top, overridden by those in the role's section. */
export function valuesFor(role: Role, values: Values): Values {
  const shared = Object.entries(values).filter(([key, value]) => !isSection(key, value));
  return { ...Object.fromEntries(shared), ...(isSection(role, values[role]) && values[role]) };
}

/** Both roles' sections are checked, so that a key in the wrong one is not passed over. Throws `UsageError`. */
export function checkSections(values: Values, path: string): void {
  const shared = Object.fromEntries(Object.entries(values).filter(([key, value]) => !isSection(key, value)));
  for (const role of ROLES) {
    const section = values[role];
    if (isSection(role, section)) checkSection(role, section ?? {}, shared, path);
    else if ([section].flat().some((item) => isSection(role, item)))
      throw new UsageError(`${path} has a list of [[${role}]] sections. Write one, as [${role}].`);
  }
}
