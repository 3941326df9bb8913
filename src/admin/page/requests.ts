// The token is kept in memory only. Anything stored could be read by another page of this origin.
export const session = { token: "" };

/** The node's refusal, or with the status 0, the page's own. */
export class ReadError extends Error {
  constructor(
    readonly status: number,
    readonly exception: { message?: string; reason?: string } = {},
  ) {
    super(exception.message);
  }
}

/** A browser drops these segments from a path, however they are escaped, so the request would go somewhere else. */
function checkPath(path: string): void {
  const segments = path
    .replace(/^\.\.\//, "")
    .split("?", 1)
    .join()
    .split("/");
  const dots = segments.find((segment) => /^(\.|%2e){1,2}$/i.test(segment));
  if (dots)
    throw new ReadError(0, {
      message: `Not sent, since a browser takes "${dots}" for a step in the path, and not for a name.`,
    });
}

export async function send(path: string, init: RequestInit = {}): Promise<Response> {
  checkPath(path);
  const headers = { ...init.headers, ...(session.token && { "x-restpipe-token": session.token }) };
  return fetch(path, { ...init, headers, cache: "no-store" });
}

/** Throws `ReadError` unless the node has agreed. */
export async function accepted(response: Response): Promise<Response> {
  if (response.ok) return response;
  // With no exception, the answer is a proxy's, which says nothing of what the node has done.
  const { exception } = await response.json();
  throw exception ? new ReadError(response.status, exception) : new Error(`status ${response.status}`);
}

export async function read<Answer>(path: string, method = "GET", body?: object): Promise<Answer> {
  const signal = AbortSignal.timeout(method === "GET" ? 5000 : 120_000);
  const content = body && { body: JSON.stringify(body), headers: { "content-type": "application/json" } };
  return (await accepted(await send(path, { method, signal, ...content }))).json();
}

/** The lines of JSON in an answer, in the batches in which they come. */
export async function* linesOf<Line>({ body }: Response): AsyncGenerator<Line[]> {
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece = await reader?.read(); piece && !piece.done; piece = await reader?.read()) {
    const lines = (rest + piece.value).split("\n");
    rest = lines.pop() ?? "";
    yield lines.filter((line) => line.trim()).map((line) => JSON.parse(line));
  }
}

/** An answer that costs the node or its hosts too much to be read for every drawing. */
export class Remembered<Answer> {
  readAt = 0;
  private last: { readonly key: string; readonly answer: Promise<Answer> } | undefined;

  constructor(private readonly lifeMs: number) {
    addEventListener("hashchange", () => this.forget());
    addEventListener("changed", () => this.forget());
  }

  /** It is read anew when the `key` has changed. */
  read(path: string, key = path): Promise<Answer> {
    if (this.last?.key !== key || Date.now() - this.readAt > this.lifeMs) {
      this.readAt = Date.now();
      this.last = { key, answer: read<Answer>(path) };
      this.last.answer.catch(() => this.forget());
    }
    return this.last.answer;
  }

  forget(): void {
    this.last = undefined;
  }
}
