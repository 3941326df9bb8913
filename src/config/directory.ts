import { flag, type Kind, path, tableOf, ValueError } from "./kinds.ts";

/** What `--files` serves as a noun. */
export interface ServedDirectory {
  readonly dir: string;
  readonly list?: boolean;
  readonly writable?: boolean;
}

const table = tableOf({ dir: path("DIR"), list: flag, writable: flag });

/** A path, or in a config file a table with `dir` and more. */
export const servedDirectory: Kind<ServedDirectory> = {
  hint: "DIR",
  parse(raw, base): ServedDirectory {
    if (typeof raw !== "object" || raw === null) return { dir: path("DIR").parse(raw, base) };
    const { dir, ...more } = table.parse(raw, base);
    if (!dir) throw new ValueError('"dir" is missing');
    return { dir, ...more };
  },
};
