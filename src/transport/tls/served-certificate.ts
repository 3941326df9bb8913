import { messageOf, UserError } from "../../base/errors.ts";
import { watchFiles } from "../../config/watch.ts";
import { log } from "../../telemetry/log.ts";
import { chainPem, keyPem, readCertificates, readKey } from "./pem.ts";

const WATCH_MS = 400;

export interface KeyPair {
  readonly key: string;
  readonly cert: string;
}

/** Throws `UserError`. */
export function readKeyPair(crt: string, keyFile: string): KeyPair {
  const key = readKey(keyFile);
  const chain = readCertificates(crt, "the certificate");
  const own = chain.find((each) => each.checkPrivateKey(key));
  if (!own)
    throw new UserError(
      `The key ${keyFile} does not match the certificate ${crt}.\nUse the key that it was issued for.`,
    );
  return { key: keyPem(key), cert: chainPem([own, ...chain.filter((each) => each !== own)]) };
}

/** Hands over the pair whenever its files have changed and are sound. Returns the timer to clear. */
export function watchKeyPair(crt: string, key: string, use: (pair: KeyPair) => void): Timer {
  return watchFiles(
    () => [crt, key],
    WATCH_MS,
    () => {
      try {
        use(readKeyPair(crt, key));
        log.info(`Loaded the new ${crt}`);
      } catch (error) {
        log.warn(`Keeping the certificate in use, because ${crt} cannot be loaded`, { detail: messageOf(error) });
      }
    },
  );
}
