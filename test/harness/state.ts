import { fleetStateIn } from "../../src/app/fleet-state.ts";
import { Ledger } from "../../src/storage/ledger.ts";

/** Opens a server's state in this process, as another writer beside the server. */
export async function openState(dir) {
  return fleetStateIn(await Ledger.open(dir));
}
