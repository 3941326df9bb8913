import type { Access } from "../access/access.ts";
import type { KnownNames } from "../access/known-names.ts";
import { knownMatches, selectorOf } from "../access/selection.ts";
import type { Labels } from "../base/selector.ts";
import { jsonReply, Refused } from "../event/failure.ts";
import { headerOf } from "../event/headers.ts";
import { readOnly } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";

const USAGE = "/_/targets?noun=NAME[&path=/metrics][&clients=SELECTOR]";

/** Prometheus allows neither "." nor "-" in a label's name. */
function prometheusLabels(labels: Labels): Labels {
  return Object.fromEntries(Object.entries(labels).map(([key, value]) => [key.replace(/\W/g, "_"), value]));
}

/** `/_/targets`: Prometheus's HTTP service discovery. Every scrape goes through the front that was asked. */
export function targetsRoute(known: KnownNames, access: Access): Route {
  return readOnly(async (event) => {
    const query = new URLSearchParams(event.query);
    const [noun, rest, host] = [
      query.get("noun") ?? "",
      query.get("path") ?? "/metrics",
      headerOf(event.headers, "host"),
    ];
    const stray = [...query.keys()].find((key) => !["noun", "path", "clients"].includes(key));
    if (stray) throw new Refused("BadRequest", `There is no parameter ${stray.slice(0, 50)} here: ${USAGE}`);
    if (!/^\w[\w./-]*$/.test(noun)) throw new Refused("BadRequest", `Say which noun to scrape: ${USAGE}`);
    if (/[?#]/.test(rest))
      throw new Refused("BadRequest", "`path` takes no query. Give that as `params` in the scrape's configuration.");
    if (!host)
      throw new Refused("BadRequest", "The request has no Host, which is the address that Prometheus is to scrape.");
    const path = noun + rest.replace(/^(?=[^/])/, "/");
    const names = knownMatches(selectorOf(query.get("clients") || "*"), known);
    return jsonReply(
      names
        .filter((name) => access.toClient(name, { ...event, verb: "get", path })?.length !== 0)
        .map((name) => ({
          targets: [host],
          labels: {
            ...prometheusLabels(known.labels.of(name)),
            instance: name,
            __metrics_path__: `/client/${name}/${path}`,
            __param_restpipe_wait: "0",
          },
        })),
    );
  });
}
