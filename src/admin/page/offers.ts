import type { MethodRow, Noun, PeerRow, Schema } from "./answers.ts";
import { byId, element, onClick } from "./dom.ts";
import { showReply, stopCalls } from "./reply.ts";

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

/** Under a directory it is a file's name. Under a service it is a URL, with its query. */
function pathUnder(kind: string, typed: string): string {
  const path = typed.replace(/^\//, "");
  return `/${kind === "files" ? path.split("/").map(encodeURIComponent).join("/") : path.replace(/[#\\]/g, encodeURIComponent)}`;
}

function formFor(base: string, { noun, kind, verbs }: Noun, verb: string, signature?: MethodRow): HTMLElement {
  const form = element("form");
  const choice = signature ? undefined : field(form, "Verb", element("select"));
  choice?.append(...verbs.filter((each) => each !== "TRACE").map((each) => element("option", each)));
  const inputs = (signature?.parameters ?? ["Path"]).map((name, at) =>
    field(form, name, Object.assign(element("input"), { required: at < (signature?.required ?? 0) })),
  );
  const query =
    signature?.query && field(form, "Query", Object.assign(element("input"), { placeholder: "name=value&…" }));
  const body = (signature ? [verb] : verbs).some((each) => !/GET|HEAD/.test(each))
    ? field(form, "Body (JSON)", element("textarea"))
    : undefined;
  if (body && signature?.body) body.value = JSON.stringify(sampleOf(signature.body), null, 2);
  const output = element("pre");
  const call = element("button", "Call");
  const stop = element("button", "Stop");
  form.append(call, " ", Object.assign(stop, { type: "button", hidden: true }), output);
  let running: AbortController | undefined;
  onClick(call, () => form.requestSubmit());
  onClick(stop, () => running?.abort());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (running) return;
    const values = inputs.map(({ value }) => value);
    const args = values.slice(0, values.findLastIndex(Boolean) + 1).map(encodeURIComponent);
    const rest = signature ? (args.length ? `//${args.join("/")}` : "") : pathUnder(kind, values.join(""));
    const search = query?.value ? `?${query.value.replace(/^\?/, "").replaceAll("#", "%23")}` : "";
    const method = choice?.value ?? verb;
    const content =
      body?.value.trim() && !/GET|HEAD/.test(method)
        ? { body: body.value, headers: { "content-type": "application/json" } }
        : {};
    running = new AbortController();
    stop.hidden = false;
    call.ariaDisabled = "true";
    await showReply(output, `${base}/${encodeURIComponent(noun)}${rest}${search}`, { method, ...content }, running);
    if (document.activeElement === stop) call.focus();
    stop.hidden = true;
    call.ariaDisabled = null;
    running = undefined;
  });
  return form;
}

/** `usable` is as much of the offer as may be called. */
function entryFor(
  base: string,
  offer: Noun,
  usable: Noun | undefined,
  verb: string,
  signature?: MethodRow,
): HTMLElement {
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
    const use = `${offer.kind === "udp" ? "--expose udp://PORT=" : "restpipe connect "}${base.slice(2)}/${offer.noun}`;
    if (!usable || (signature && !usable.methods?.[verb]))
      entry.append(element("p", "This token may not call it.", "muted"));
    else entry.append(offer.verbs.includes("CONNECT") ? element("pre", use) : formFor(base, usable, verb, signature));
    for (const part of ["query", "body", "returns"] as const)
      if (signature?.[part]) entry.append(element("pre", `${part}: ${JSON.stringify(signature[part])}`, "muted"));
  };
  entry.addEventListener("toggle", fill, { once: true });
  return entry;
}

let drawnOffers = "";

/** It draws the offers only when they have changed, so that what is being typed stays. */
export function drawOffers(base: string, { offers, callable }: PeerRow): void {
  const key = JSON.stringify([base, offers, callable]);
  if (key === drawnOffers) return;
  drawnOffers = key;
  stopCalls();
  const entries = (offers ?? []).flatMap((offer) => {
    const usable = callable ? callable.find(({ noun, kind }) => noun === offer.noun && kind === offer.kind) : offer;
    return offer.methods
      ? Object.entries(offer.methods).map(([verb, signature]) => entryFor(base, offer, usable, verb, signature))
      : entryFor(base, offer, usable, offer.kind);
  });
  const none = offers
    ? "Nothing that you may call."
    : "Not described: it has not connected yet, or runs an older restpipe.";
  byId("offers").replaceChildren(...(entries.length ? entries : [element("p", none, "muted")]));
}
