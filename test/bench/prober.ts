// Makes one small call after another. For each line on stdin, it prints the longest since the line before, in ms.
const [url] = process.argv.slice(2);
let [longest, started] = [0, performance.now()];

void (async () => {
  for (; ; await Bun.sleep(2)) {
    started = performance.now();
    const response = await fetch(url, { timeout: false });
    await response.text();
    if (!response.ok) throw new Error(`A small call answered ${response.status}`);
    longest = Math.max(longest, performance.now() - started);
  }
})();

for await (const _ of console) {
  console.log(Math.max(longest, performance.now() - started - 3));
  longest = 0;
}
