/**
 * Wraps `work` so that it remembers its last result, since most calls repeat the path, the host and the headers of the
 * call before. The result is shared, so it must not be changed.
 */
export function keepingLast<Result>(work: (text: string) => Result): (text: string) => Result {
  let last: { text: string; result: Result } | undefined;
  return (text) => {
    if (last?.text !== text) last = { text, result: work(text) };
    return last.result;
  };
}
