/**
 * Rewrites the head of a response that the strict parser refused, where RFC 9112 lets a recipient and the meaning is
 * beyond doubt. Printers and routers send all of these. The result goes through the strict parser again.
 */
export function tidyHead(head: string): string {
  const lengths = new Set<string>();
  const oneLength = (_: string, list: string): string => {
    const fresh = list.split(",").filter((each) => !lengths.has(each.trim()) && lengths.add(each.trim()));
    return fresh.map((length) => `\r\nContent-Length:${length}`).join("");
  };
  return (
    head
      // Section 2.2: a line may end in a bare LF.
      .replace(/\r?\n/g, "\r\n")
      // Section 4: any white space may part the words of the status line.
      .replace(/^\s*(HTTP\/1\.\d)[ \t]+(\d{3})(?:[ \t][^\r\n]*)?/, "$1 $2 ")
      // Section 5.2: a folded line continues the one before.
      .replace(/\r\n[ \t]+(?=[^\r \t])/g, " ")
      // Section 5.1: a proxy removes white space before the colon.
      .replace(/^([^\s:]+)[ \t]+:/gm, "$1:")
      // RFC 9110 section 5.5: a control character may become a space.
      // biome-ignore lint/suspicious/noControlCharactersInRegex: they are what it looks for
      .replace(/[\x01-\x08\x0b\x0c\x0e-\x1f\x7f]/g, " ")
      // Section 6.3: one length, given several times.
      .replace(/\r\ncontent-length:([^\r]*)/gi, oneLength)
  );
}
