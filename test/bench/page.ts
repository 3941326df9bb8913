import { openPage, rows } from "../harness/browser.ts";
import { startServer } from "../harness/nodes.ts";
import { openState } from "../harness/state.ts";
import { figure, goal } from "./measure.ts";

const NAMES = 10_000;
const DRAWINGS = [500, 5000, 10_000];

/** The part of the benchmark that is about the status page. */
export const PAGE = {
  async page() {
    const server = await startServer();
    const state = await openState(server.dir);
    state.names.merge(
      Array.from({ length: NAMES }, (_, n) => ({ name: `host${n}`, role: "client", generation: 0, granted: 0 })),
    );
    state.ledger.close();
    const { page } = await openPage(`${server.url}/_/health`);
    const started = performance.now();
    await page.goto(`${server.url}/_/`);
    await page.getByText("first 200 of 10,000").waitFor();
    await page.getByLabel("Filter the clients").fill("host9876");
    while ((await rows(page, "clients")).length !== 1);
    console.log(`\nThe page, with ${figure(NAMES)} clients`);
    goal("seconds until it has loaded and found one", (performance.now() - started) / 1000, "at most", 2);

    const devtools = await page.context().newCDPSession(page);
    await page.evaluate(() => {
      const wait = setTimeout;
      window.drawings = 0;
      window.setTimeout = (work) => {
        window.drawings++;
        return wait(work, 0);
      };
    });
    const heapAfter = async (drawings) => {
      await page.waitForFunction((wanted) => window.drawings >= wanted, drawings, { timeout: 300_000 });
      await devtools.send("HeapProfiler.collectGarbage");
      return (await devtools.send("Runtime.getHeapUsage")).usedSize / 1e6;
    };
    for (const drawings of DRAWINGS)
      console.log(`       its heap after ${figure(drawings)} drawings: ${figure(await heapAfter(drawings))} MB`);
  },
};
