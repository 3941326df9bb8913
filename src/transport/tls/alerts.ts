// The runtime gives the cause of a failed handshake only as the TLS library's text. It is read here and nowhere else.

const EXPLANATIONS = [
  [
    "dialler",
    /ALERT_PROTOCOL_VERSION/,
    "the server did not take what it got for TLS. If a balancer sends it a PROXY header, it needs --proxy-protocol",
  ],
  [
    "dialler",
    /NO_APPLICATION_PROTOCOL/,
    "a web server answered, and not restpipe. Dial wss://HOST/PATH, or have it pass TLS through, whatever name is asked for",
  ],
  [
    "dialler",
    /DECODE_ERROR|CANNOT_PARSE_LEAF_CERT/,
    "TLS cannot read the server's certificate. Those that CaKit makes for RestPipe 0.2 are like that. Move the server first, or reissue its certificate with `restpipe ca issue NAME --role server --legacy --out DIR`",
  ],
  [
    "listener",
    /DECODE_ERROR|CANNOT_PARSE_LEAF_CERT/,
    "TLS cannot read the client's certificate. Those that CaKit makes for RestPipe 0.2 are like that. Reissue it with `restpipe ca issue NAME --legacy --out DIR`",
  ],
] as const;

/** Explains a failed handshake. Returns `undefined` for a failure with no known fix, such as a port scan. */
export function explainAlert(end: "dialler" | "listener", reason: string): string | undefined {
  return EXPLANATIONS.find(([at, pattern]) => at === end && pattern.test(reason))?.[2];
}
