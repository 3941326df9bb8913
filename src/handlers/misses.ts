import { CONNECT, type Role, toNoun, VERBS } from "../base/names.ts";
import { suggest } from "../config/suggest.ts";
import { discard } from "../event/body.ts";
import { CODE, failure, refuse } from "../event/failure.ts";
import type { Mount } from "../event/mount.ts";
import type { PipeEvent, Reply } from "../event/types.ts";

export function answer(event: PipeEvent, status: number, code: number, kind: string, message: string): Reply {
  discard(event.body);
  return failure(status, code, kind, message);
}

export function schemeOf(event: PipeEvent): "tcp" | "udp" | undefined {
  return event.verb !== CONNECT ? undefined : event.upgrade ? "udp" : "tcp";
}

/** Neither a restricted caller nor a site's visitor is told what else there is. */
function mayLearnNouns({ caller }: PipeEvent): boolean {
  return caller.permit === "all" && caller.kind !== "visitor";
}

/** The answers to events that find nothing to run. Each says what the caller may have meant. */
export class Misses {
  /** `nouns` has the methods by noun, and then by verb. */
  constructor(
    private readonly role: Role,
    private readonly nouns: ReadonlyMap<string, ReadonlyMap<string, unknown>> = new Map(),
    private readonly mounts: ReadonlyMap<string, Mount> = new Map(),
    private readonly apps: ReadonlyMap<string, unknown> = new Map(),
  ) {}

  noMethod(event: PipeEvent, name: string, noun: string): Reply {
    const { verb } = event;
    const verbs = this.nouns.get(noun);
    if (verb === CONNECT) return this.wrongKind(event, noun);
    if (!VERBS.includes(verb)) {
      const message = `Only a forwarded service takes ${verb.toUpperCase()}. Handlers take ${VERBS.join(", ").toUpperCase()}.`;
      return refuse(event, "NotImplemented", message + (verbs ? "" : this.nearMount(event)));
    }
    if (!verbs) return answer(event, 404, CODE.noHandler, "NoHandler", this.unknown(event, name, noun));
    return this.missing(
      event,
      name,
      VERBS.filter((each) => verbs.has(each)),
    );
  }

  wrongKind(event: PipeEvent, noun: string, kind?: Mount["kind"]): Reply {
    const name = noun.slice(0, 200);
    const asked = schemeOf(event);
    const message =
      kind === "tcp" || kind === "udp"
        ? `${name} is a ${kind.toUpperCase()} service. Reach it with --expose ${kind}://PORT=PATH${kind === "tcp" ? ", or `restpipe connect PATH`" : ""}.`
        : `The ${this.role} offers no ${asked?.toUpperCase()} service ${name}. That takes --forward ${name}=${asked}://HOST:PORT there.`;
    return answer(event, 404, CODE.noHandler, "NoHandler", message);
  }

  /** A caller whom rules or a scope bind is told of no other noun, since it may be one that it is not to know. */
  private unknown(event: PipeEvent, name: string, noun: string): string {
    const { role } = this;
    const nouns = mayLearnNouns(event)
      ? [...new Set([...this.mounts.keys(), ...this.apps.keys(), ...this.nouns.keys()])].sort()
      : [];
    const more = `\`restpipe describe ${role === "server" ? role : "CLIENT"}\` lists what it offers`;
    if (!noun)
      return `The path names no noun. ${more}${nouns.length ? `: ${nouns.slice(0, 20).join(", ")}${nouns.length > 20 ? ", …" : ""}` : ""}.`;
    const [first = "", ...rest] = event.path.split("//")[0]?.split("/") ?? [];
    const meant =
      rest.length && nouns.includes(toNoun(first))
        ? ` Arguments follow two slashes: ${first}//${rest.join("/").slice(0, 100)}`
        : "";
    const near = suggest(noun, nouns) || (rest.length ? suggest(first, nouns) : "");
    return `The ${role} has no handler ${name.slice(0, 200)}.${meant || near || ` ${more}.`}`;
  }

  private nearMount(event: PipeEvent): string {
    const [first = ""] = event.path.split("/");
    const others = [...this.mounts.keys()].filter((each) => each !== toNoun(first));
    return mayLearnNouns(event) ? suggest(first, others) : "";
  }

  missing(event: PipeEvent, name: string, verbs: readonly string[]): Reply {
    const allow = verbs.join(", ").toUpperCase();
    const message = `The ${this.role} has no handler ${name.slice(0, 200)}.`;
    return {
      ...answer(event, 405, CODE.noHandler, "NoHandler", `${message} That noun takes ${allow}.`),
      headers: `allow:${allow}\n`,
    };
  }
}
