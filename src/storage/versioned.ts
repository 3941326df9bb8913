const VERSION = 1;

/** Reads a JSON object that is stored with its format. Nothing for what is malformed, or from a newer restpipe. */
export function readVersioned<Value>(text: string | null): Value | undefined {
  try {
    const { version, ...value } = JSON.parse(text ?? "");
    return version === VERSION ? value : undefined;
  } catch {
    return undefined;
  }
}

export function versioned(value: object): string {
  return JSON.stringify({ version: VERSION, ...value });
}
