#!/bin/bash
# Runs inside the machine that scripts/systemd-test boots. The power is cut while events are accepted, and again while they are delivered.
set -eE
trap 'journalctl -n 60 --no-pager -u "restpipe*"; echo "FAIL at line $LINENO: $BASH_COMMAND"' ERR
echo

eventually() { for _ in $(seq 240); do "$@" >/dev/null 2>&1 && return; sleep 0.5; done; return 1; }
call() { curl -sS --fail-with-body "localhost:8234/client/web1/$1" "${@:2}"; }
answers() { [ "$(call "$1" -H 'X-Event-Timeout: 5')" = "$2" ]; }
show() { systemctl show --value -p "$2" "restpipe-$1"; }
runs() { restpipe clients | grep -q "^web1 *connected.* $1"; }
logged() { journalctl -u "restpipe-$1" -p "$2..$2" -o cat | grep -q "$3"; }

if [ -e /etc/restpipe/installed ]; then
  eventually curl -sf localhost:8234/_/health
  systemctl start restpipe-client
  if [ ! -e /var/lib/restpipe/held ]; then
    until [ -e /var/lib/restpipe/holding ]; do sleep 0.05; done
    echo "delivering"
    sleep 600
  fi
  drained() { curl -s localhost:8234/_/metrics | grep -qx 'restpipe_outbox_events 0'; }
  eventually drained
  curl -s localhost:8234/_/metrics | grep -qx 'restpipe_outbox_lost_total 0'
  eventually answers shop '"open"'
  runs '1.90.0 (over'
  [ "$(readlink "/proc/$(show client MainPID)/exe")" != /usr/bin/restpipe ]
  echo "ok the deployment runs after a power cut, and the installed binary has handed over to the upgrade"
  cat /var/lib/restpipe/notes
  echo "ok done"
  exit
fi

dpkg -i /root/restpipe.deb >/dev/null
restpipe service install server >/dev/null
systemctl enable -q --now restpipe-server
# Another program's directory, in which the client may make its socket.
install -d -m 1777 /run/php
touch /run/php/theirs
restpipe service install client --trust "$(restpipe keygen /root/ops.key)" --handler /etc/restpipe/handler.ts --http unix:/var/run/php/client.sock \
  --join "$(restpipe ca invite web1 --server localhost:1234)" >/dev/null
mkdir /etc/systemd/system/restpipe-client.service.d
printf '[Service]\nWatchdogSec=30\nMemoryMax=500M\n' >/etc/systemd/system/restpipe-client.service.d/test.conf
systemctl daemon-reload
systemctl start restpipe-client
eventually answers version 1
restpipe doctor client >/dev/null
echo "ok install"

pid=$(show client MainPID)
sed -i 's/() => 1/() => 2/' /etc/restpipe/handler.ts
systemctl reload restpipe-client
answers version 2
echo 'broken(' >>/etc/restpipe/handler.ts
systemctl reload restpipe-client 2>/dev/null && false
answers version 2
sed -i '$d' /etc/restpipe/handler.ts
call throw >/dev/null 2>&1 || true
eventually logged client err 'on purpose'
logged client info Reloaded
echo "ok reload, which fails aloud, and priorities in the journal"

[ "$(call glutton)" = 137 ]
answers version 2
[ "$(show client MainPID)" = "$pid" ]
echo "ok a subprocess that is killed for its memory leaves the service running"

call endless --no-buffer >/tmp/download 2>&1 &
eventually test -s /tmp/download
(while [ ! -e /tmp/stop ]; do call version >/dev/null && echo ok || echo failed; done) >/tmp/calls 2>&1 &
callers=$!
systemctl restart restpipe-client
eventually answers version 2
touch /tmp/stop
wait $callers
[ "$(sort -u /tmp/calls)" = ok ]
[ "$(show client MainPID)" != "$pid" ]
echo "ok a restart beside an endless download failed none of $(wc -l </tmp/calls) short calls"

pid=$(show client MainPID)
call spin -H 'X-Event-Timeout: 1' >/dev/null 2>&1 || true
restpipe doctor client >/tmp/doctor || true
grep -q 'FAIL  node' /tmp/doctor
eventually answers version 2
[ "$(show client MainPID)" != "$pid" ]
logged client err 'held for .* by get_spin'
echo "ok the watchdog restarts a handler that never returns"

echo 'Environment=RP_ISOLATE=true' >>/etc/systemd/system/restpipe-client.service.d/test.conf
systemctl daemon-reload
systemctl restart restpipe-client
eventually answers version 2
pid=$(show client MainPID)
[ "$(call pid)" != "$pid" ]
(call exit 2>/dev/null || true) | grep -q 'get_exit called process.exit'
eventually answers version 2
(call leak 2>/dev/null || true) | grep -q 'over --handler-memory (250 MiB)'
eventually answers version 2
systemctl reload restpipe-client
answers version 2
[ "$(show client MainPID)" = "$pid" ]
echo "ok an isolated handler exits, leaks and is reloaded, and the service goes on"

mkdir /root/shop
echo 'export const get_shop = async () => (await Bun.write("note", "open"), Bun.file("note").text());' >/root/shop/handler.ts
echo 'export default () => require("node:os").userInfo().username;' >/root/shop/who.ts
restpipe deploy shop /root/shop/handler.ts --to web1 --sign /root/ops.key --settle 1 >/dev/null
answers shop '"open"'
restpipe run /root/shop/who.ts --to web1 --sign /root/ops.key 2>/dev/null | grep -q '"data":"restpipe"'
echo "ok a deployment and a script run under the unit"

printf 'Environment=FLAW=exits\nMemoryMax=900M\n' >>/etc/systemd/system/restpipe-client.service.d/test.conf
systemctl daemon-reload
systemctl restart restpipe-client
eventually answers version 2
pid=$(show client MainPID)
restpipe upgrade /root/restpipe-1.91.0 --to web1 --sign /root/ops.key >/tmp/upgrade 2>&1 && false
grep -q 'exited with code 3' /tmp/upgrade
eventually answers shop '"open"'
runs "$(restpipe --version | cut -d' ' -f1)"
echo "ok a host falls back from a binary that exits"

restpipe upgrade /root/restpipe-1.90.0 --to web1 --sign /root/ops.key --settle 35 >/dev/null
runs '1.90.0 (over'
answers shop '"open"'
systemctl reload restpipe-client
restpipe doctor client | grep -q 'from an upgrade'
[ "$(show client MainPID)" = "$pid" ]
echo "ok an upgrade through the pipe outlasts the watchdog's interval, and systemd has restarted nothing"

pid=$(show server MainPID)
dpkg -i /root/restpipe.deb >/dev/null
[ "$(show server MainPID)" != "$pid" ]
eventually answers version 2
restpipe clients | grep -q '^web1 *connected'
echo "ok an upgrade of the package restarts the services, and keeps their state"

systemctl stop restpipe-client
[ -e /run/php/theirs ]
[ "$(stat -c %U /run/php)" = root ]
echo "ok another program's directory under /run is left as it was"

# The directory is gone after the boot, so the unit has to make it.
touch /etc/restpipe/installed
sync
for n in $(seq 100000); do
  call "note//$n" -X POST -H 'Prefer: respond-async' >/dev/null
  echo "accepted $n "
done
