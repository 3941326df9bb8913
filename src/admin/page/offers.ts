import type { MethodRow, Noun, PeerRow, Schema } from "./answers.ts";
import { byId, element, send } from "./dom.ts";

const SHOWN_BYTES = 64 * 1024;

/** A body to start from. */
function sampleOf(schema: Schema | undefined, depth = 0): unknown {
  if (depth > 4 || typeof schema !== "object" || schema === null) return null;
  const given = schema.default ?? schema.const ?? schema.enum?.[0];
  if (given !== undefined) return given;
  if (Array.isArray(schema.anyOf)) return sampleOf(schema.anyOf[0], depth + 1);
  const fields = Object.entries(schema.properties ?? {}).map(([name, each]) => [name, sampleOf(each, depth + 1)]);
  if (schema.type === "object") return Object.fromEntries(fields);
  return { string: "", number: 0, integer: 0, boolean: false, array: [] }[String(schema.type)] ?? null;
}

function field<Control extends Node>(form: Node, label: string, control: Control): Control {
  form.appendChild(element("label", `${label} `)).append(control);
  return control;
}

/** Shows the reply as it comes, so that an endless one can be seen too. */
async function showReply(output: HTMLElement, path: string, init: RequestInit): Promise<void> {
  const started = performance.now();
  output.textContent = "…";
  const response = await send(path, { ...init, redirect: "manual" });
  const [code, type] = ["x-event-return-code", "content-type"].map((name) => response.headers.get(name) ?? "");
  const facts = [
    response.status || "A redirect",
    code && `return code ${code}`,
    type,
    `${Math.round(performance.now() - started)} ms`,
  ];
  const head = `${facts.filter(Boolean).join(", ")}\n\n`;
  const [reader, decoder] = [response.body?.getReader(), new TextDecoder()];
  let text = "";
  output.textContent = head;
  for (let piece = await reader?.read(); piece?.value; piece = await reader?.read()) {
    text += decoder.decode(piece.value, { stream: true });
    output.textContent = head + text.slice(0, SHOWN_BYTES);
    if (text.length <= SHOWN_BYTES) continue;
    output.append("\n… and more");
    return reader?.cancel();
  }
}

function formFor(base: string, { noun, verbs }: Noun, verb: string, signature?: MethodRow): HTMLElement {
  const form = element("form");
  const choice = signature ? undefined : field(form, "Verb", element("select"));
  choice?.append(...verbs.filter((each) => each !== "TRACE").map((each) => element("option", each)));
  const inputs = (signature?.parameters ?? ["Path"]).map((name, at) =>
    field(form, name, Object.assign(element("input"), { required: at < (signature?.required ?? 0) })),
  );
  const body = (signature ? [verb] : verbs).some((each) => !/GET|HEAD/.test(each))
    ? field(form, "Body (JSON)", element("textarea"))
    : undefined;
  if (body && signature?.body) body.value = JSON.stringify(sampleOf(signature.body), null, 2);
  const output = element("pre");
  form.append(element("button", "Call"), output);
  let running: AbortController | undefined;
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    running?.abort();
    running = new AbortController();
    const values = inputs.map(({ value }) => value);
    const args = values.slice(0, values.findLastIndex(Boolean) + 1).map(encodeURIComponent);
    const rest = signature ? (args.length ? `//${args.join("/")}` : "") : `/${values.join("").replace(/^\//, "")}`;
    const method = choice?.value ?? verb;
    const content =
      body?.value.trim() && !/GET|HEAD/.test(method)
        ? { body: body.value, headers: { "content-type": "application/json" } }
        : {};
    showReply(output, `${base}/${encodeURIComponent(noun)}${rest}`, {
      method,
      signal: running.signal,
      ...content,
    }).catch((error) => {
      if (error.name !== "AbortError") output.append(`\nThe call was cut short: ${error.message}`);
    });
  });
  return form;
}

function entryFor(base: string, offer: Noun, verb: string, signature?: MethodRow): HTMLElement {
  const entry = element("details");
  const title = entry.appendChild(element("summary"));
  const path =
    offer.noun + (signature ? signature.parameters.map((name, at) => `${at ? "/" : "//"}{${name}}`).join("") : "");
  title.append(
    element("code", verb, "first"),
    element("code", path),
    element("span", signature?.summary ?? "", "muted"),
  );
  const fill = (): void => {
    entry.append(
      verb === "CONNECT"
        ? element(
            "pre",
            `${offer.kind === "udp" ? "--expose udp://PORT=" : "restpipe connect "}${base.slice(2)}/${offer.noun}`,
          )
        : formFor(base, offer, verb, signature),
    );
    for (const part of ["body", "returns"] as const)
      if (signature?.[part]) entry.append(element("pre", `${part}: ${JSON.stringify(signature[part])}`, "muted"));
  };
  entry.addEventListener("toggle", fill, { once: true });
  return entry;
}

let drawnOffers = "";

/** Only when they have changed, so that what is being typed stays. */
export function drawOffers(base: string, offers: PeerRow["offers"]): void {
  const key = JSON.stringify([base, offers]);
  if (key === drawnOffers) return;
  drawnOffers = key;
  const entries = (offers ?? []).flatMap((offer) =>
    offer.methods
      ? Object.entries(offer.methods).map(([verb, signature]) => entryFor(base, offer, verb, signature))
      : entryFor(base, offer, offer.kind),
  );
  const none = offers
    ? "Nothing that you may call."
    : "Not described: it has not connected yet, or runs an older restpipe.";
  byId("offers").replaceChildren(...(entries.length ? entries : [element("p", none, "muted")]));
}
