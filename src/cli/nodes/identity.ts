import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { maskCredentials } from "../../base/credentials.ts";
import { UserError } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import { day } from "../../base/time.ts";
import { flag } from "../../config/kinds.ts";
import type { Settings } from "../../config/table.ts";
import { fingerprintOfFleet, fleetOf } from "../../deploy/statement.ts";
import { pathsOf, readIdentity, readProfile } from "../../identity/identity.ts";
import { installIdentity } from "../../identity/install.ts";
import { hostNamesOf } from "../../transport/tls/certificate.ts";
import { type Command, type Input, roleOf, settingOptions } from "../command.ts";
import { out, printJson } from "../output.ts";

const WHERE = settingOptions("client", ["dir", "keyPassphrase", "config"]);

export function installFiles(settings: Settings, given: Record<"key" | "crt" | "ca", string>, replace: boolean): void {
  const to = pathsOf(settings);
  const from = { ...to, key: resolve(given.key), crt: resolve(given.crt), ca: resolve(given.ca) };
  if (!existsSync(from.ca)) throw new UserError(`Cannot read the CA certificate ${from.ca}: there is no such file.`);
  const { name, certificate } = installIdentity(from, to, { passphrase: settings.keyPassphrase, replace });
  out.log(`Installed the ${to.role} identity ${name} in ${to.dir}. It expires on ${day(certificate.validToDate)}.`);
  out.result({ role: to.role, name, dir: to.dir, expires: certificate.validToDate });
}

export const set: Command = {
  description: "Check a key and certificate made elsewhere, and install them",
  positionals: {
    ROLE: "server or client",
    KEY: "The private key",
    CRT: "Its certificate, with any intermediates",
    "[CA]": "The CAs to trust for the other side; default: those already installed",
  },
  options: WHERE,
  examples: [
    "restpipe identity set client web1.key web1.crt company-ca.crt",
    "RP_KEY_PASSPHRASE=… restpipe identity set server hub.key hub.crt clients-ca.crt",
  ],
  async run(input): Promise<void> {
    const [role, key = "", crt = "", ca] = input.positionals;
    const settings = await input.settings(roleOf(role));
    const to = pathsOf(settings);
    if (!ca && !existsSync(to.ca))
      throw new UserError(
        `${to.dir} has no CA certificate yet, and the other side cannot be verified without one.\nGive it as the last argument: restpipe identity set ${role} KEY CRT CA`,
      );
    installFiles(settings, { key, crt, ca: ca ?? to.ca }, false);
  },
};

async function describe(input: Input, role: Role): Promise<Record<string, unknown>[]> {
  const settings = await input.settings(role);
  const paths = pathsOf(settings);
  if (!existsSync(paths.crt)) return [];
  const { name, certificate, authorities, builtIn, key } = readIdentity(paths, settings.keyPassphrase);
  const { namedCurve, modulusLength } = key.asymmetricKeyDetails ?? {};
  const line = (distinguished: string): string => distinguished.replaceAll("\n", ", ");
  return [
    {
      role,
      name,
      dir: paths.dir,
      hostNames: hostNamesOf(certificate),
      issuer: line(certificate.issuer),
      key: `${key.asymmetricKeyType?.toUpperCase()} ${namedCurve ?? modulusLength ?? ""}`.trim(),
      expires: certificate.validToDate.toISOString(),
      expired: certificate.validToDate.getTime() < Date.now(),
      renewsItself: builtIn,
      fingerprint: certificate.fingerprint256,
      ...(role === "server" && { fleet: fingerprintOfFleet(fleetOf(authorities)) }),
      trusts: authorities.map(({ subject }) => line(subject)),
      ...(role === "client" && { servers: readProfile(paths.dir).servers?.map(maskCredentials) ?? [] }),
    },
  ];
}

export const show: Command = {
  description: "Show the identities in --dir",
  options: WHERE,
  examples: ["restpipe identity show"],
  async run(input): Promise<void> {
    const identities = [...(await describe(input, "server")), ...(await describe(input, "client"))];
    if (!identities.length)
      throw new UserError(
        `There is no identity in ${(await input.settings("client")).dir}.\nName its directory with --dir.`,
      );
    if (input.get("json", flag)) return printJson(identities);
    const block = (identity: object): string =>
      Object.entries(identity)
        .map(([key, value]) => `${key.padEnd(13)}${[value].flat().join("; ") || "-"}`)
        .join("\n");
    out.log(identities.map(block).join("\n\n"));
  },
};
