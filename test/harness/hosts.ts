import { test } from "bun:test";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { BINARY, exec, mustExec, spawn, tool } from "./process.ts";

/** Outside CI, a test that needs root is skipped for other users. */
export const testAsRoot = test.skipIf(process.getuid() !== 0 && !process.env.CI);

const ENV = { PATH: "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", HOME: "/root", RP_STATSD: "off" };
const PRIVATE = "/tmp /var/lib /var/log /run /root /etc/nginx";

/**
 * A host with the binary on its PATH, and its own processes, /tmp, /var and network, so that commands can run on it
 * as they are printed. With `beside` it shares that host's network. A `bare` one has no restpipe, and packages can be
 * installed on it. Everything on it ends with the test.
 */
export async function startHost({ beside, hosts = "", bare = false } = {}) {
  const overlays = `mount -t tmpfs none /mnt; cd /mnt; mkdir upper work usr dpkg; cp -a /var/lib/dpkg/{status,info,triggers,updates} dpkg
    mount -t overlay -o lowerdir=/usr,upperdir=upper,workdir=work none /usr; mount -t tmpfs none /etc/dpkg/dpkg.cfg.d`;
  const setUp = `${bare ? overlays : ""}
    mount -t tmpfs -o mode=755 none /usr/local/bin; cd /usr/local/bin; ${bare ? "" : 'touch restpipe; mount --bind "$0" restpipe'}
    for dir in ${PRIVATE}; do mount -t tmpfs -o mode=755 none $dir; done; chmod 1777 /tmp; mkdir /var/lib/nginx
    echo "127.0.0.1 localhost ${hosts}" >/run/hosts; mount --bind /run/hosts /etc/hosts
    ${bare ? "mv /mnt/dpkg /var/lib" : ":"}; ip link set lo up; echo ready >&2; while :; do sleep 1000 & wait; done`;
  const network = beside ? [tool("nsenter", "util-linux"), `--net=/proc/${beside.pid}/ns/net`] : [];
  const isolate = [tool("unshare", "util-linux"), "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];
  tool("ip", "iproute2");
  const init = spawn([...network, ...isolate, ...(beside ? [] : ["--net"]), "bash", "-ec", setUp, BINARY], {
    bare: true,
    env: ENV,
  });
  await init.logged("^ready");
  const pid = Number(readFileSync(`/proc/${init.pid}/task/${init.pid}/children`, "utf8"));
  const enter = (script) => [
    tool("nsenter", "util-linux"),
    "-t",
    pid,
    "-m",
    "-n",
    "-p",
    "bash",
    "-ec",
    `cd; ${script}`,
  ];
  const host = {
    pid,
    /** One of its paths, as this process reaches it. */
    path: (path) => `/proc/${pid}/root${path}`,
    write(files) {
      for (const [path, content] of Object.entries(files)) {
        mkdirSync(dirname(host.path(path)), { recursive: true });
        writeFileSync(host.path(path), content);
      }
    },
    run: (script) => mustExec(enter(script), { bare: true, env: ENV }),
    exec: (script) => exec(enter(script), { bare: true, env: ENV }),
    spawn: (script) => spawn(enter(script), { bare: true, env: ENV }),
  };
  return host;
}
