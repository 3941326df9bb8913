/** Keeps the start and the end of a long text. Many causes, such as a Python traceback, have their point in the last line. */
export function shortened(text: string, most: number): string {
  if (text.length <= most) return text.toWellFormed();
  const mark = "\n[…]\n";
  const half = Math.floor((most - mark.length) / 2);
  return (text.slice(0, half) + mark + text.slice(-half)).toWellFormed();
}
