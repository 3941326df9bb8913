import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, mustExec, spawn, tool } from "../harness/process.ts";
import { compare, each, goal } from "./measure.ts";

export const DATAGRAMS = {
  async udp() {
    const [service, port] = [freePort(), freePort()];
    const iperf = spawn([tool("iperf3"), "-s", "-B", "127.0.0.1", "-p", service, "--forceflush"]);
    const both = (make) => ["tcp", "udp"].flatMap(make);
    const server = await startServer(both((scheme) => ["--expose", `${scheme}://${port}=/client/web1/${scheme}`]));
    await startClient(
      server,
      "web1",
      both((scheme) => ["--forward", `${scheme}=${scheme}://127.0.0.1:${service}`]),
    );
    let runs = 0;
    const lost = async (to, ...more) => {
      await eventually(() => iperf.stdout.split("listening").length > runs + 1);
      runs++;
      const flags = [
        "-c",
        "127.0.0.1",
        "-p",
        to,
        "-u",
        "-b",
        20_000 * 1200 * 8,
        "-l",
        "1200",
        "-t",
        "3",
        "-w",
        "200K",
        "-J",
      ];
      const { sum_sent: sent, sum_received: received } = JSON.parse(
        await mustExec([tool("iperf3"), ...flags, ...more]),
      ).end;
      return 100 * Math.max(0, 1 - received.bytes / sent.bytes);
    };
    for (const [way, ...more] of [["to"], ["from", "-R"]]) {
      const title = `20,000 datagrams of 1,200 bytes a second ${way} a service, % lost`;
      const figures = await compare(
        title,
        each({ restpipe: port, direct: service }, (to) => lost(to, ...more)),
        5,
      );
      goal("% lost", figures.restpipe, "at most", 1);
    }
  },
};
