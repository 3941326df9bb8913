import { DAY_MS, day } from "../../base/time.ts";
import { limited } from "../../telemetry/log.ts";
import type { Pipe } from "../pipe.ts";

const NOTICE_MS = 30 * DAY_MS;
const LOOK_MS = 3_600_000;
const logWarning = limited("warn", "peers near their expiry");

/** RestPipe 0.2 never renews a certificate, so its host would drop off unannounced. */
export function expiryWarning({ protocol, peer, certificate }: Pipe): string | undefined {
  if (protocol !== 1 || !certificate || certificate.expires - Date.now() > NOTICE_MS) return undefined;
  const issue = peer.role === "client" ? `${peer.name} --legacy` : "NAME --role server --legacy";
  return `The certificate of ${peer.name} expires on ${day(certificate.expires)}, and RestPipe 0.2 cannot renew it. Replace it there, from its CA or with \`restpipe ca issue ${issue} --out DIR\`.`;
}

/**
 * Logs the warning about a peer's expiry, now and then once a day. Returns the timer, for the pipe to clear when it
 * closes.
 */
export function watchExpiry(pipe: Pipe): Timer {
  let warnedOn = "";
  const look = (): void => {
    const warning = warnedOn === day(Date.now()) ? undefined : expiryWarning(pipe);
    if (!warning) return;
    warnedOn = day(Date.now());
    logWarning(warning);
  };
  look();
  return setInterval(look, LOOK_MS).unref();
}
