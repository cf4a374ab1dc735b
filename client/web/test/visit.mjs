// Reads a balance in Chromium, and again on a return visit. The Rust tests call it for networks that they run.
// Usage: node visit.mjs OPTIONS_JSON ADDRESS

import { until } from "./support/process.mjs";
import { build, install, launch, openTab, serve } from "./support/site.mjs";

const [options, address] = process.argv.slice(2);
const root = install();
await build(root);
const [site, browser] = await Promise.all([serve(root), launch()]);
const context = await browser.newContext();
const seen = [];
while (seen.length < 2) {
  const parp = await openTab(context, site.url, JSON.parse(options));
  const balance = await until("a read works", () => parp("eth_getBalance", address, "latest"));
  seen.push({ trust: (await parp("parp_status")).network.trust, balance });
  await parp.page.close();
}
await Promise.all([browser.close(), site.stop()]);
console.log(JSON.stringify(seen));
