import type { Ledger } from "../storage/ledger.ts";
import { BY_CLIENT, type Register } from "../storage/register.ts";

/** What a server stores of deployments. It declares these at its start, and loads the rest of the code only when one has a value. */
export interface DeployRegisters {
  readonly deployments: Register;
  /** By client: what it last said of its deployments. */
  readonly holdings: Register;
  /** The rollouts of settings. They are apart from the deployments, so that a 1.1.0 server in a cluster leaves them alone. */
  readonly settings: Register;
  /** By client: its `SealingClaim`. */
  readonly claims: Register;
}

export function declareDeployRegisters(ledger: Ledger): DeployRegisters {
  return {
    deployments: ledger.declare("deployment"),
    holdings: ledger.declare("holding", BY_CLIENT),
    settings: ledger.declare("settings"),
    claims: ledger.declare("sealing", { ...BY_CLIENT, large: true }),
  };
}
