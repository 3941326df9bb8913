import type { Readings } from "./metrics.ts";

/** The TCP connections and upgrades that end at this node, whichever side they entered by. */
export const connections = {
  open: 0,
  opened: 0,
  read: 0,
  written: 0,
  visitors: 0,
  refusedVisitors: 0,
  deniedVisitors: 0,
};

/** Further readings, which the parts of sites and ports that are loaded on first use add here. */
export const moreReadings = new Map<string, () => Readings>();

export function connectionReadings(): Readings {
  const { open, opened, read, written, visitors, refusedVisitors, deniedVisitors } = connections;
  return {
    tcp_connections: { help: "Open TCP connections and upgrades that end here.", value: open },
    tcp_connections_opened_total: { help: "TCP connections and upgrades that were opened.", value: opened },
    tcp_read_bytes_total: { help: "Bytes read from their sockets on this host.", value: read },
    tcp_written_bytes_total: { help: "Bytes written to their sockets on this host.", value: written },
    visitors: { help: "Open connections to this node's sites and ports.", value: visitors },
    visitors_refused_total: { help: "Connections to sites and ports that found no room.", value: refusedVisitors },
    visitors_denied_total: { help: "Visitors whose address `allow` kept out.", value: deniedVisitors },
    ...Object.assign({}, ...Array.from(moreReadings.values(), (read) => read())),
  };
}
