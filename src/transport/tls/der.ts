// Just enough DER to find a field. The X.509 library builds an object for each field, and refuses a list of any real
// size.

export interface DerElement {
  readonly tag: number;
  readonly content: Buffer;
  /** The element's size, including its tag and length. */
  readonly size: number;
}

/**
 * Reads one element. If the bytes are cut short, so is the content, and `size` says how large the element should have
 * been.
 */
export function elementAt(der: Buffer, at = 0): DerElement {
  const first = der[at + 1] ?? 0;
  const extra = first > 0x80 ? first - 0x80 : 0;
  const start = at + 2 + extra;
  const length = extra && extra <= 4 && start <= der.length ? der.readUIntBE(at + 2, extra) : first;
  return { tag: der[at] ?? 0, content: der.subarray(start, start + length), size: start + length - at };
}

export function childrenOf({ content }: DerElement): DerElement[] {
  const children: DerElement[] = [];
  for (let at = 0; at < content.length; at += children.at(-1)?.size ?? 0) children.push(elementAt(content, at));
  return children;
}
