import { join } from "node:path";
import { eventually, spawn, tempDir, tool } from "./process.ts";

/** A datagram socket that prints what it gets, one message to a line. Bun cannot make one; Perl is always there. */
export async function notifySocket() {
  const path = join(tempDir(), "notify");
  const script = `use Socket; $| = 1; socket(S, AF_UNIX, SOCK_DGRAM, 0); bind(S, pack_sockaddr_un($ARGV[0])) or die;
    chmod 0666, $ARGV[0]; print "bound\\n"; while (defined recv(S, $m, 4096, 0)) { print "$m\\n" }`;
  const reader = spawn([tool("perl"), "-e", script, path]);
  await eventually(() => reader.stdout);
  return { path, messages: () => reader.stdout.trim().split("\n").slice(1) };
}
