import type { Access } from "../access/access.ts";
import { selectorOf } from "../access/selection.ts";
import type { Labels } from "../base/selector.ts";
import { mapInSlices } from "../base/slices.ts";
import { Refused } from "../event/failure.ts";
import { headerOf } from "../event/headers.ts";
import { largeJsonReply } from "../event/large-json.ts";
import { type AdminRoute, adminRoute, SELECTOR, TEXT } from "./table.ts";

const USAGE = "/_/targets?noun=NAME[&path=/metrics][&clients=SELECTOR]";

/** Prometheus allows neither "." nor "-" in a label's name. */
function prometheusLabels(labels: Labels): Labels {
  return Object.fromEntries(Object.entries(labels).map(([key, value]) => [key.replace(/\W/g, "_"), value]));
}

/** `/_/targets`: Prometheus's HTTP service discovery. Every scrape goes through the front that was asked. */
export function targetsRoute(viewOf: Access["viewOf"]): AdminRoute {
  const parameters = { noun: TEXT, path: TEXT, clients: SELECTOR };
  return adminRoute(
    "GET targets",
    "scoped",
    parameters,
    async ({ query, headers, caller }, _, { noun = "", clients }) => {
      const given = new URLSearchParams(query);
      const rest = given.get("path") ?? "/metrics";
      const host = headerOf(headers, "host");
      const stray = [...given.keys()].find((key) => !Object.hasOwn(parameters, key));
      if (stray) throw new Refused("BadRequest", `There is no parameter ${stray.slice(0, 50)} here: ${USAGE}`);
      if (!/^\w[\w./-]*$/.test(noun)) throw new Refused("BadRequest", `Say which noun to scrape: ${USAGE}`);
      if (/[?#]/.test(rest))
        throw new Refused("BadRequest", "`path` takes no query. Give that as `params` in the scrape's configuration.");
      if (!host)
        throw new Refused("BadRequest", "The request has no Host, which is the address that Prometheus is to scrape.");
      const path = noun + rest.replace(/^(?=[^/])/, "/");
      const view = viewOf(caller, { verb: "get", path });
      const labelsOf = (name: string): Labels => ({
        ...prometheusLabels(view.labelsOf(name)),
        instance: name,
        __metrics_path__: `/client/${name}/${path}`,
        __param_restpipe_wait: "0",
      });
      return largeJsonReply(
        await mapInSlices(
          await view.matches(clients ?? selectorOf("*")),
          (name) => ({ targets: [host], labels: labelsOf(name) }),
          50,
        ),
      );
    },
  );
}
