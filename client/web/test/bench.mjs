// Measures the download, a return visit, and how long the main thread is blocked. It exits 1 if one misses its target.
// Usage, on a quiet machine: PARP_BIN=target/release node client/web/test/bench.mjs

import { freshAddress, startDevnet } from "./support/devnet.mjs";
import { build, install, launchWithProfile, openTab, serve } from "./support/site.mjs";

const VISITS = 9;
const LOGS = 8000;

const root = install();
const [devnet, bytes, context] = await Promise.all([startDevnet(), build(root), launchWithProfile()]);
const site = await serve(root);
const options = { network: devnet.network, key: (await devnet.fundedKey()).key };
// A timer that is late has waited for the main thread.
await context.addInitScript(() => {
  let last;
  window.longestGap = 0;
  window.longTasks = 0;
  new PerformanceObserver((list) => (window.longTasks += list.getEntries().length)).observe({ type: "longtask" });
  setInterval(() => {
    const now = performance.now();
    window.longestGap = Math.max(window.longestGap, now - (last ?? now));
    last = now;
  });
});

const visits = [];
let longestGap = 0;
let longTasks = 0;
for (let visit = 0; visit <= VISITS; visit++) {
  const parp = await openTab(context, site.url, options);
  if (visit === 0) await parp.ready();
  await parp("eth_getBalance", freshAddress(), "latest");
  visits.push(await parp.run(() => performance.now()));
  const block = await devnet.emitLogs(LOGS);
  await devnet.synced(parp);
  await parp.run(async (block) => {
    await window.parp.request({ method: "eth_getLogs", params: [{ fromBlock: block, toBlock: block }] });
    await window.parp.request({ method: "eth_getBlockReceipts", params: [block] });
  }, block);
  longestGap = Math.max(longestGap, await parp.run(() => window.longestGap));
  longTasks += await parp.run(() => window.longTasks);
  await parp.page.close();
}
await Promise.all([context.close(), site.stop(), devnet.stop()]);

const returns = visits.slice(1).sort((one, other) => one - other);
const figures = [
  ["download, gzipped, in bytes", bytes, 2e6],
  ["first visit until a verified read, ms", visits[0], Infinity],
  [`return visit until a verified read, median of ${VISITS}, ms`, returns[VISITS >> 1], 1000],
  ["the slowest of those, ms", returns.at(-1), 1000],
  ["tasks of over 50 ms on the main thread", longTasks, 1],
  [`longest gap on the main thread, with answers of ${LOGS} logs, ms`, longestGap, 50],
];
for (const [name, value, target] of figures) {
  console.log(`${name}: ${Math.round(value)}${value < target ? "" : `, MISSING the target of ${target}`}`);
  if (value >= target) process.exitCode = 1;
}
