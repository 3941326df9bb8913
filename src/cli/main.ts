import { BUILD } from "../base/version.ts";

// Called by one of RestPipe 0.2's names, it is that command.
const args = [...(/(?<=^|\/)rp_(?:server|client)_\w+$/.exec(process.argv0) ?? []), ...process.argv.slice(2)];

// Everything else loads on demand, so that each command pays only for its own code.
if (args[0] === "--version" || args[0] === "-v") {
  console.log(BUILD);
  await (await import("./version.ts")).printUpgraded(args.slice(1));
} else if (args[0] === "upgrade-check") process.exit(await (await import("./upgrade-check.ts")).describeSelf(args[1]));
else if (args[0] === "handler-process")
  (await import("../handlers/isolate/child.ts")).runChild(JSON.parse(args[1] ?? ""));
else process.exit(await (await import("./run.ts")).run(args));
