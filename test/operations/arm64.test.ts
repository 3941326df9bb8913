import { expect } from "bun:test";
import { chmodSync } from "node:fs";
import { join } from "node:path";
import { makeKey, operator, versioned } from "../harness/deploy.ts";
import { testAsRoot } from "../harness/hosts.ts";
import { startServer } from "../harness/nodes.ts";
import { mustExec, ROOT, spawn, tempDir, tool } from "../harness/process.ts";

/** The first 20 bytes of a 64-bit ELF file, of which only the machine's number matters beyond the first four. */
const ARM64 = String.raw`\x7fELF\x02${"\\x00".repeat(13)}\xb7\x00:\xff\xff\xff\xff\xff${"\\x00".repeat(13)}\xff\xff`;

testAsRoot(
  "the arm64 build joins, answers a call and runs a deployment, under qemu",
  async () => {
    const dir = tempDir({
      qemu: `#!/bin/sh\nexec ${tool("qemu-aarch64-static", "qemu-user-static")} -L /usr/aarch64-linux-gnu "$@"\n`,
    });
    chmodSync(join(dir, "qemu"), 0o755);
    const build =
      'source scripts/lib/setup.sh; source scripts/lib/compile.sh; compile_for linux-arm64 "$1" "$1/restpipe"';
    await mustExec(["bash", "-ec", build, "build", dir], { cwd: ROOT });
    const [server, key] = [await startServer(), await makeKey()];
    // A deployment's process is started by the kernel. In a user namespace, it is told of qemu for that namespace alone.
    const emulated = `mount -t binfmt_misc none /proc/sys/fs/binfmt_misc; printf %s "$1" >/proc/sys/fs/binfmt_misc/register; shift; exec "$@"`;
    const flags = [
      "--join",
      await server.invite("arm1"),
      "--dir",
      tempDir(),
      "--http",
      "off",
      "--statsd",
      "off",
      ...key.trust,
    ];
    const rule = `:arm64:M::${ARM64}:${join(dir, "qemu")}:`;
    const client = spawn([
      "unshare",
      "-Urm",
      "sh",
      "-ec",
      emulated,
      "sh",
      rule,
      join(dir, "restpipe"),
      "client",
      ...flags,
    ]);
    await client.logged("Connected to");
    expect(await server.json("/client/arm1/cat//a/b")).toEqual({ result_from_client: "ab" });
    const ops = operator(server, key);
    await ops.deploy("shop", versioned(1, "export const get_arch = () => process.arch;"), "--to", "@arch=arm64");
    expect(await server.json("/client/arm1/arch")).toBe("arm64");
  },
  300_000,
);
