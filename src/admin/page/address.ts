// The address after the # names the view and has its filters, so that both survive a reload.

export interface PageAddress {
  readonly kind: string;
  readonly name: string;
  readonly filters: URLSearchParams;
}

type FilterControl = HTMLInputElement | HTMLSelectElement;

export function address(): PageAddress {
  const [, kind = "", name = "", query = ""] = /^#(\w*)\/?([^?]*)\??(.*)/s.exec(location.hash) ?? [];
  const filters = new URLSearchParams(query);
  try {
    return { kind, name: decodeURIComponent(name), filters };
  } catch {
    return { kind: "", name: "", filters };
  }
}

/** The address without its filters. */
export const place = (): string => location.hash.split("?", 1).join();

export const filter = (name: string): string => address().filters.get(name)?.trim() ?? "";

/** The query that asks a route for the same filters. */
export function queryOf(names: readonly string[], more: Record<string, string> = {}): URLSearchParams {
  return new URLSearchParams({ ...Object.fromEntries(names.map((name) => [name, filter(name)])), ...more });
}

/** The present address with these filters changed, and without its #. */
export function withFilters(changes: Record<string, string>): string {
  const all = Object.entries({ ...Object.fromEntries(address().filters), ...changes });
  const query = String(new URLSearchParams(all.filter(([, value]) => value)));
  return (place().slice(1) || "/") + (query && `?${query}`);
}

function controls(): FilterControl[] {
  return [...document.querySelectorAll<FilterControl>("[data-filter]")];
}

export function fillFilters(): void {
  const { filters } = address();
  for (const control of controls()) control.value = filters.get(control.dataset.filter ?? "") ?? "";
}

/** A new filter starts from the newest page again. */
export function onFilter(changed: () => void): void {
  for (const control of controls())
    control.addEventListener("input", () => {
      history.replaceState(null, "", `#${withFilters({ [control.dataset.filter ?? ""]: control.value, before: "" })}`);
      changed();
    });
}
