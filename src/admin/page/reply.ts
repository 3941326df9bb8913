import { ReadError, send } from "./requests.ts";

const SHOWN_BYTES = 64 * 1024;
/** A browser opens six connections to a front, and the page needs some for itself. */
const MOST_CALLS = 3;

const DELIVERIES: Record<string, string> = { "not-sent": "it did not run", unknown: "it may have run" };

const open = new Set<AbortController>();

export function stopCalls(): void {
  for (const call of open) call.abort();
}

async function showBody(output: HTMLElement, head: string, { body, headers }: Response): Promise<void> {
  const reader = body?.getReader();
  const decoder = new TextDecoder("utf-8", { fatal: true });
  let text = "";
  let bytes = 0;
  let binary = false;
  for (let piece = await reader?.read(); piece?.value; piece = await reader?.read()) {
    bytes += piece.value.length;
    try {
      text += decoder.decode(piece.value, { stream: true });
      binary ||= text.includes("\0");
    } catch {
      binary = true;
    }
    const size = headers.get("content-length") ?? headers.get("x-event-length") ?? `At least ${bytes}`;
    output.textContent =
      head +
      (binary ? `${size} bytes that are not text. Save them with restpipe call -o FILE.` : text.slice(0, SHOWN_BYTES));
    if (bytes <= SHOWN_BYTES) continue;
    if (!binary) output.append("\n… and more");
    return reader?.cancel();
  }
}

/** The browser's own words say neither what happened nor whether the call ran. */
function endingOf(error: unknown, wasStopped: boolean, wasAnswered: boolean): string {
  if (error instanceof ReadError) return error.message;
  if (wasAnswered)
    return `\n${wasStopped ? "Stopped." : "The reply broke off here."} The call has run, but perhaps not to its end.`;
  return `${wasStopped ? "Stopped before any answer came." : "The node did not answer."} The call may have run.`;
}

/** Shows the reply as it comes, so that an endless one can be seen too. */
export async function showReply(
  output: HTMLElement,
  path: string,
  init: RequestInit,
  call: AbortController,
): Promise<void> {
  const started = performance.now();
  output.textContent = open.size < MOST_CALLS ? "…" : `Not sent, since ${MOST_CALLS} calls are open. Stop one first.`;
  if (open.size >= MOST_CALLS) return;
  open.add(call);
  let wasAnswered = false;
  try {
    const response = await send(path, { ...init, redirect: "manual", signal: call.signal });
    wasAnswered = true;
    const [code, type] = ["x-event-return-code", "content-type"].map((name) => response.headers.get(name) ?? "");
    const facts = [
      response.status || "A redirect",
      code && `return code ${code}`,
      DELIVERIES[response.headers.get("x-event-delivery") ?? ""],
      type,
      `${Math.round(performance.now() - started)} ms`,
    ];
    output.textContent = `${facts.filter(Boolean).join(", ")}\n\n`;
    await showBody(output, output.textContent, response);
  } catch (error) {
    if (!wasAnswered) output.textContent = "";
    output.append(endingOf(error, call.signal.aborted, wasAnswered));
  } finally {
    open.delete(call);
  }
}
